import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxfilter.beliefs.gaussian import GaussianBelief, GaussianMixture
from jaxfilter.beliefs.grid import GridBelief
from jaxfilter.beliefs.particles import Particles
from tests.reference import assert_mean_close, keys

NODES = jnp.linspace(-7, 9, 100)
BELIEFS = {
    "gaussian": GaussianBelief(jnp.array([1.0, 2.0]), jnp.array([[1.0, 0.5], [0.5, 2.0]])),
    "particles": Particles(jnp.log(jnp.array([0.2, 0.5, 0.3])), jnp.array([3.0, 1.0, 2.0])),
    "grid": GridBelief(jnp.log(stats.norm.pdf(NODES, 1) * 16 / 99), NODES),
    "mixture": GaussianMixture(
        jnp.log(jnp.array([0.3, 0.7])), GaussianBelief(jnp.array([-2.0, 1.0]), jnp.array([[[1.0]], [[4.0]]]))
    ),
}


@pytest.mark.parametrize("name", BELIEFS)
def test_draws_have_the_stated_moments(name):
    belief = BELIEFS[name]
    draws = np.asarray(eqx.filter_jit(belief.sample)(keys(1)[0], 20_000))
    assert_mean_close(draws, belief.mean())
    assert_mean_close((draws - np.asarray(belief.mean())) ** 2, belief.variance())


def test_mixture_quantiles_invert_its_distribution_function():
    found = BELIEFS["mixture"].quantile(jnp.array([0.001, 0.4, 0.95]))
    np.testing.assert_allclose(
        0.3 * stats.norm.cdf(found, -2) + 0.7 * stats.norm.cdf(found, 1, 2), [0.001, 0.4, 0.95]
    )


def test_particle_quantiles_interpolate_and_are_infinite_beyond_the_end_particles():
    found = BELIEFS["particles"].quantile(jnp.array([0.2, 0.45, 0.65, 0.95]))
    np.testing.assert_allclose(found, [-np.inf, 1.5, 2.0, np.inf])
