"""The outlier, growth and bearings models, and the wrapped Cauchy distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter.distributions.circular import WrappedCauchy
from jaxfilter.models.bearings import BearingsOnly
from jaxfilter.models.growth import StochasticGrowth
from jaxfilter.models.outliers import NonlinearOutliers
from tests.reference import assert_mean_close

KEY = jax.random.key(0)


def test_wrapped_cauchy_agrees_with_scipy():
    law, angles = WrappedCauchy(6.0, 0.4), np.linspace(0.01, 6.28, 50)
    density, cdf, back, draws = jax.jit(
        lambda: (law.prob(angles), law.cdf(angles), law.quantile(law.cdf(angles)), law.sample(4000, KEY))
    )()
    reference = stats.wrapcauchy(np.exp(-0.4))
    np.testing.assert_allclose(density, reference.pdf((angles - 6.0) % (2 * np.pi)))
    turns = reference.cdf((angles - 6.0) % (2 * np.pi)) - reference.cdf(2 * np.pi - 6.0)
    np.testing.assert_allclose(cdf, turns % 1)
    np.testing.assert_allclose(back, angles)
    assert_mean_close(np.asarray(draws)[:, None] < angles[5:-5], np.asarray(cdf[5:-5]))


def test_a_very_sharp_wrapped_cauchy_in_float32(float32):
    np.testing.assert_allclose(
        WrappedCauchy(0.0, 2.5e-5).prob(1e-5), stats.cauchy.pdf(1e-5, 0, 2.5e-5), rtol=1e-5
    )


def test_growth_keeps_its_identity_and_starts_stationary():
    model = StochasticGrowth()
    simulation = jf.simulate(model, 40_000, key=KEY)
    z, output = np.asarray(simulation.states).T
    np.testing.assert_allclose(output[1:], np.exp(z[1:]) * (0.33 * 0.96 * output[:-1]) ** 0.33)
    errors = np.asarray(simulation.states - model.initial().mean()[None]).reshape(100, 400, 2)
    assert_mean_close(errors.mean(axis=1), 0.0)
    assert_mean_close(
        np.einsum("bti,btj->bij", errors, errors) / 400, np.asarray(model.initial().covariance())
    )
    start = StochasticGrowth.from_data(simulation.observations)
    np.testing.assert_allclose([start.alpha, start.beta], [0.33, 0.96], rtol=0.02)
    with pytest.raises(ValueError, match="Rescale"):
        StochasticGrowth.from_data(100 * simulation.observations)


def test_growth_runs_under_the_gaussian_filters():
    model = StochasticGrowth()
    y = jf.simulate(model, 20, key=KEY).observations
    particles = jf.filter(model, y, jf.filters.Bootstrap(20_000), key=KEY)
    for method in (jf.filters.ExtendedKalman(), jf.filters.UnscentedKalman()):
        assert (
            np.abs((jf.filter(model, y, method).mean - particles.mean) / particles.variance**0.5).max() < 0.2
        )


def test_several_steps_of_the_ship_compose():
    model, move = BearingsOnly(), np.kron([[1.0, 1.0], [0.0, 1.0]], np.eye(2))
    shock, x = 0.001 * np.kron([[0.5], [1.0]], np.eye(2)), np.arange(4.0)
    roots = [np.linalg.matrix_power(move, k) @ shock for k in range(3)]
    law = model.transition(jnp.asarray(x), jnp.asarray(3))
    np.testing.assert_allclose(law.mean(), np.linalg.matrix_power(move, 3) @ x)
    np.testing.assert_allclose(law.covariance(), sum(root @ root.T for root in roots))
    np.testing.assert_allclose(model.transition(jnp.asarray(x), None).covariance(), shock @ shock.T)


def test_bad_settings_of_the_ship_are_named():
    with pytest.raises(ValueError, match="initial_mean needs four"):
        BearingsOnly(initial_mean=(0.0, 1.0))
    with pytest.raises(ValueError, match="initial_scale must be positive"):
        BearingsOnly(initial_scale=(1.0, 1.0, 0.0, 1.0))
    with pytest.raises(ValueError, match="one number for each time"):
        jf.simulate(BearingsOnly(), 3, key=KEY, inputs=np.ones((3, 2)))


def test_outlier_starting_values_ignore_the_outliers():
    y = np.random.default_rng(0).normal(2.0, 3.0, 4000)
    y[:10] = 1e6
    start = NonlinearOutliers.from_data(y)
    np.testing.assert_allclose([start.alpha, start.sigma], [2.0, np.sqrt(9 - 1.2)], atol=0.25)
