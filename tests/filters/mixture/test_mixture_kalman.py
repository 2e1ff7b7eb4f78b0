"""The mixture Kalman filter and its smoother, against sums over all regimes and against fine grids."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.beliefs.conditional_mixture import ConditionalMixture
from jaxfilter.filters.mixture.mixture_kalman import MixtureKalman
from tests.mixture_models import SkewedShocks, Switching
from tests.reference import assert_mean_close, central_score, keys

Y = np.array([0.3, -0.8, np.nan, 2.9, 2.2, 4.0])
# The error of the reference grid, whose densities have kinks, and of its central differences.
GRID_ERROR = 2e-3


def over_keys(function, count):
    return eqx.filter_jit(jax.vmap(function))(keys(count))


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (Switching(), MixtureKalman(8)),
        (SkewedShocks(), MixtureKalman(8)),
        (SkewedShocks(), MixtureKalman(8, sampling="independent", ess_threshold=1)),
        (SkewedShocks(), MixtureKalman(8, sampling="beta")),
    ],
    ids=["markov", "stratified", "independent", "beta"],
)
def test_the_likelihood_and_its_gradient_are_unbiased_with_eight_particles(model, method):
    y = Y if method.unbiased else np.nan_to_num(Y)
    exact = model.exact(y)[0]

    def ratio(key):
        value, score = jax.value_and_grad(jf.log_likelihood)(model, y, method, key=key)
        return jnp.exp(value - exact) * jnp.array([1, *score.params.values()])

    expected = [1, *central_score(lambda m: m.exact(y)[0], model)]
    draws = over_keys(ratio, 20_000)
    assert np.all(draws.std(axis=0) / np.sqrt(len(draws)) < 0.15)
    assert_mean_close(draws, expected, slack=GRID_ERROR)


def test_midpoints_are_consistent_and_say_that_they_are_biased():
    model, method = SkewedShocks(), MixtureKalman(2048, sampling="beta", jitter=False)
    draws = over_keys(lambda key: jf.log_likelihood(model, Y, method, key=key), 16)
    assert draws.std() < 0.1
    assert_mean_close(draws, model.exact(Y)[0], slack=GRID_ERROR + draws.var())
    assert not method.unbiased


@pytest.mark.parametrize("model", [Switching(), SkewedShocks()], ids=["markov", "mixing"])
def test_filtered_and_smoothed_moments_and_paths(model):
    def estimates(key):
        filtered = jf.filter(model, Y, MixtureKalman(512), key=key)
        smoothed = jf.smooth(model, Y, MixtureKalman(512), key=key, num_paths=750)
        paths = smoothed.paths
        return (
            filtered.mean[3],
            filtered.variance[3],
            smoothed.mean,
            smoothed.variance,
            paths.mean(0),
            paths.var(0),
        )

    (_, mean, variance), (_, so_far, spread) = model.exact(Y), model.exact(Y[:4])
    expected = (so_far[-1], spread[-1], mean, variance, mean, variance)
    for draws, exact in zip(over_keys(estimates, 24), expected, strict=True):
        assert np.all(draws.std(axis=0) < 0.2)
        assert_mean_close(draws, exact, slack=draws.std(axis=0) / 2 + GRID_ERROR)


@pytest.mark.slow
def test_smoothing_a_linear_model_with_a_flat_prior_and_no_noise_in_its_slope_is_exact():
    model = jf.models.LinearGaussian([[1, 1], [0, 1]], np.diag([0.3, 0]), [1, 0], 0.5)
    y = np.append(np.nan, Y)
    found = jf.smooth(model, y, MixtureKalman(16), key=keys(1)[0], num_paths=4000)
    exact = jf.smooth(model, y)
    np.testing.assert_allclose(found.mean, exact.mean, atol=1e-9)
    np.testing.assert_allclose(found.variance, exact.variance, atol=1e-9)
    assert_mean_close(found.paths, exact.mean)
    assert_mean_close((found.paths - exact.mean[None]) ** 2, exact.variance)
    np.testing.assert_allclose(np.ptp(found.paths[:, :, 1], axis=1), 0, atol=1e-6)


def test_a_model_that_opts_in_still_runs_under_another_filter():
    model = Switching()
    result = over_keys(lambda key: jf.filter(model, Y, jf.filters.Bootstrap(2048), key=key), 16)
    value, mean, _ = model.exact(Y)
    assert_mean_close(np.exp(result.log_likelihood - value), 1)
    assert_mean_close(result.mean[:, -1], mean[-1], slack=1e-2)


def test_the_belief_gives_the_same_moments_in_every_way():
    covariances = jnp.array([[[1.0, 0.5], [0.5, 2.0]], [[0.3, 0.0], [0.0, 0.1]]])
    locs, latent = jnp.array([[0.0, 1.0], [4.0, -1.0]]), jnp.array([2.0, -2.0])
    belief = ConditionalMixture(jnp.log(jnp.array([0.25, 0.75])), locs, covariances, None, latent)
    mean, variance = np.array([3.0, -0.5, -1.0]), np.array([3.475, 1.325, 3.0])

    @eqx.filter_jit
    def ways(belief):
        moments = [(form.mean(), form.variance()) for form in (belief, belief._as_mixture())]
        return moments, belief.expectation(lambda x: (x - mean) ** 2), belief.sample(keys(1)[0], 4000)

    moments, squares, draws = jax.device_get(ways(belief))
    np.testing.assert_allclose(moments, 2 * [[mean, variance]])
    np.testing.assert_allclose(squares, variance, rtol=1e-3)
    assert_mean_close(np.column_stack([draws, draws[:, 0] * draws[:, 2]]), [*mean, -6.0])


class Curved(Switching):
    def observation_given(self, x, z, u):
        return dist.Normal(x**2, 1.0)


class Heavy(Switching):
    def transition_given(self, x, z, u):
        return dist.Laplace(x, 1.0)


class FlatAndSwitching(Switching):
    def linear_initial(self):
        return dist.Diffuse()

    def observation_given(self, x, z, u):
        return dist.Normal((1 + z) * x, 1.0)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Curved(), "observation_given must have a mean linear in x"),
        (Heavy(), "transition_given must be Gaussian, but is Laplace"),
        (FlatAndSwitching(), "flat prior"),
        (jf.models.StochasticVolatility(0.9, 0.3, 1.0), r"not a jf\.ConditionallyGaussian.*Filters that can"),
    ],
)
def test_models_that_are_not_conditionally_gaussian_are_refused(model, message):
    with pytest.raises(ValueError, match=message):
        jf.log_likelihood(model, Y, MixtureKalman(8), key=keys(1)[0])


@pytest.mark.parametrize("settings", [{"num_particles": 1}, {"sampling": "sobol"}, {"ess_threshold": 2}])
def test_bad_settings(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        MixtureKalman(**settings)
