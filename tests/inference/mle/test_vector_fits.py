"""Particle gradient fits of linear Gaussian models with vector states land on the Kalman estimate."""

import warnings

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.filters import Auxiliary, Bootstrap, Continuous
from tests.reference import NoisyAR, keys


class Ring(jf.Model):
    """Autoregressions that each feel their neighbour."""

    phi: jnp.ndarray = jf.param(jf.interval(-1, 1))
    sigma: float = jf.param(jf.positive)
    noise: float = jf.param(jf.positive)

    def initial(self):
        return dist.Normal(jnp.zeros(self.phi.shape), 1.0)

    def transition(self, x, u):
        return dist.Normal(self.phi * x + 0.1 * jnp.roll(x, 1), self.sigma)

    def observation(self, x, u):
        return dist.Normal(x, self.noise)


def flat(values):
    return np.concatenate([np.ravel(value) for value in values.values()])


def quiet_fit(*args, **kwargs):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Monte Carlo error", jf.FitWarning)
        return jf.fit(*args, key=keys(1)[0], **kwargs)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(("size", "method"), [(2, Auxiliary(256)), (4, Continuous(256))], ids=repr)
# At 256 particles the log-likelihood is off by up to 1, and says so. The estimates are what is tested.
@pytest.mark.filterwarnings("ignore:By index .* (continuous resampling|Monte Carlo error)")
def test_within_three_tenths_of_a_standard_error(size, method):
    y = jf.simulate(Ring([0.7, 0.5, 0.6, 0.8][:size], 0.6, 0.8), 500, key=keys(2)[1]).observations
    start = Ring(np.full(size, 0.3), 1.0, 1.0)
    exact, fit = jf.fit(start, y), quiet_fit(start, y, method)
    assert fit.converged
    np.testing.assert_array_less(np.abs(flat(fit.params) - flat(exact.params)), 0.3 * flat(exact.std_errors))
    np.testing.assert_allclose(flat(fit.std_errors), flat(exact.std_errors), rtol=0.25)


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.05)], ids=["scoring", "adam"])
@pytest.mark.filterwarnings("ignore:.*Monte Carlo error that nears or passes 1")
def test_a_stochastic_fit_is_within_its_own_monte_carlo_error(optimizer):
    y, start = NoisyAR().draw(60), NoisyAR(0.3, 1.0)
    exact = jf.fit(start, y, fixed="noise")
    fit = quiet_fit(start, y, Bootstrap(128), fixed="noise", optimizer=optimizer, max_steps=300)
    assert fit.converged
    for name in ("phi", "sigma"):
        assert abs(fit.params[name] - exact.params[name]) < 4.5 * fit.monte_carlo_errors[name]


def test_a_stochastic_fit_reports_a_boundary():
    y = np.resize([1.0, -1.0, 0.5, -0.5], 60)
    with pytest.warns(jf.FitWarning, match="boundary of its range: sigma"):
        quiet_fit(NoisyAR(0.8, 0.3), y, Bootstrap(128, score="path"), fixed="phi")
