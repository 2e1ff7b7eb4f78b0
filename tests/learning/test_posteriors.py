"""Every learner against brute-force integration over a grid of parameters."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter import errors
from jaxfilter.learning.learners import SMC2, ParticleLearning, RelativeNormal, Storvik
from jaxfilter.models import QuantileAutoregression, ScalarLinear
from tests.reference import assert_mean_close, fine_grid, keys, textbook_kalman

Y = np.array([0.9, 2.1, -0.3, np.nan, 1.4, 3.6, 0.8, -1.2, 0.1, 0.6, -0.7, 1.1])
NODES = np.linspace(-12, 12, 481)
LEVELS = np.array([0.1, 0.5, 0.9])
COUNT = 3000
slow = pytest.mark.slow


def check_density(tau):
    return lambda z: 2 * tau * (1 - tau) * np.exp(-np.abs(z) - (2 * tau - 1) * z)


def root_inverse_gamma(scale, a=5, b=4):
    return stats.invgamma.pdf(scale**2, a, scale=b) * 2 * scale


def midpoints(low, high, count):
    return low + (np.arange(count) + 0.5) * (high - low) / count


@eqx.filter_jit
def learn_each_key(model, y, method, priors, inputs=None):
    fixed = [name for name in model.params if name not in priors]

    def one(key):
        result = jf.learn(model, y, method, key=key, inputs=inputs, priors=priors, fixed=fixed)
        return result, {name: path.quantile(LEVELS)[-1] for name, path in result.params.items()}

    return jax.vmap(one)(keys(16))


def assert_exact(found, grid, prior, increments, state_means=None, slack=3e-3):
    """`prior` and the rows of `increments` belong to the points of `grid`, in row-major order.

    The slack covers the grid's error and the particles' bias, of order 1 / N.
    """
    result, quantiles = found
    assert np.all(result.status.ok)
    joint = np.ravel(prior)[:, None] / np.sum(prior) * np.exp(np.cumsum(increments, axis=1))
    evidence = joint.sum(axis=0)
    ratios = np.exp(result.running_log_marginal_likelihood) / evidence[None]
    assert np.all(ratios.std(axis=0) < 0.25)
    assert_mean_close(ratios, 1.0, slack)
    weights = joint / evidence
    for axis, (name, points) in enumerate(zip(grid, np.meshgrid(*grid.values(), indexing="ij"), strict=True)):
        mean = points.ravel() @ weights
        deviation = np.sqrt(points.ravel() ** 2 @ weights - mean**2)
        assert np.all(np.std(result.params[name].mean, axis=0) < 0.15 * deviation)
        assert_mean_close(result.params[name].mean, mean, slack)
        assert_mean_close(np.sqrt(result.params[name].variance[:, -1]), deviation[-1], slack)
        masses = (
            np.moveaxis(weights[:, -1].reshape(points.shape), axis, 0).reshape(len(grid[name]), -1).sum(1)
        )
        step = grid[name][1] - grid[name][0]
        exact = np.interp(LEVELS, np.cumsum(masses), grid[name] + step / 2)
        assert_mean_close(quantiles[name], exact, slack + step**2 / deviation[-1] / 4)
    if state_means is not None:
        assert_mean_close(result.state.mean, np.sum(weights * state_means, axis=0), slack)


def stacked(runs):
    return np.array([run.increments for run in runs]), np.array([np.ravel(run.mean) for run in runs])


@pytest.mark.parametrize(
    ("law", "density", "method"),
    [
        (errors.Normal(), stats.norm.pdf, Storvik(COUNT)),
        (errors.Laplace(), stats.laplace.pdf, Storvik(COUNT, look_ahead=True, refresh=True)),
        *(
            (errors.AsymmetricLaplace(tau), check_density(tau), ParticleLearning(COUNT))
            for tau in (0.2, 0.5, 0.8)
        ),
        pytest.param(errors.Normal(), stats.norm.pdf, ParticleLearning(COUNT), marks=slow),
        pytest.param(errors.Cauchy(), stats.cauchy.pdf, ParticleLearning(COUNT, refresh=True), marks=slow),
        pytest.param(
            errors.ExponentialPower(1.2),
            stats.gennorm(1.2).pdf,
            ParticleLearning(COUNT, refresh=True),
            marks=slow,
        ),
        pytest.param(
            errors.AsymmetricLaplace(0.2), check_density(0.2), Storvik(COUNT, look_ahead=True), marks=slow
        ),
    ],
    ids=lambda value: repr(value) if isinstance(value, eqx.Module) else "",
)
def test_unknown_noise_scale(law, density, method):
    scales = midpoints(0.15, 4.15, 100)
    kernel = stats.norm.pdf(NODES[:, None], 0.1 + 0.8 * NODES[None, :], 0.6)
    runs = [
        fine_grid(
            Y, NODES, stats.norm(0.5, 1).pdf, lambda *_: kernel, lambda y, x, s=s: density((y - x) / s) / s
        )
        for s in scales
    ]
    found = learn_each_key(
        ScalarLinear(0.1, 0.8, 0.6, 9.0, noise=law), Y, method, {"noise_scale": dist.SqrtInverseGamma(5, 4)}
    )
    assert_exact(found, {"noise_scale": scales}, root_inverse_gamma(scales), *stacked(runs))
    assert np.all(found[0].increments[:, 3] == 0)
    np.testing.assert_allclose(found[0].ess[:, 3], COUNT)


@pytest.mark.slow
def test_skewed_shocks_with_a_stationary_start_and_priors_that_are_not_conjugate():
    grid, nodes = {"phi": midpoints(-0.2, 0.8, 16), "state_scale": midpoints(0.1, 2.1, 30)}, NODES[::2]
    shock, mean, variance = check_density(0.3), 0.4 / 0.42, (1 / 0.09 + 1 / 0.49) / 4
    runs = [
        fine_grid(
            Y,
            nodes,
            stats.norm(s * mean / (1 - phi), s * np.sqrt(variance / (1 - phi**2))).pdf,
            lambda new, old, phi=phi, s=s: shock((new - phi * old) / s) / s,
            lambda y, x: np.exp(-((y - x) ** 2) / 2) / np.sqrt(2 * np.pi),
        )
        for phi, s in itertools.product(*grid.values())
    ]
    model = ScalarLinear(None, 0.0, 1.0, 1.0, shock=errors.AsymmetricLaplace(0.3))
    priors = {"phi": dist.Uniform(-0.2, 0.8), "state_scale": dist.LogNormal(-0.4, 0.3)}
    prior = np.outer(np.ones(16), stats.lognorm.pdf(grid["state_scale"], 0.3, scale=np.exp(-0.4)))
    found = learn_each_key(model, Y, ParticleLearning(COUNT, refresh=True, adapt=True), priors)
    assert_exact(found, grid, prior, *stacked(runs), slack=6e-3)


def test_quantile_autoregression_in_float32_under_a_normal_inverse_gamma_prior(float32):
    y, lags = QuantileAutoregression.lagged(Y)
    grid = {
        "intercept": midpoints(-4, 4, 80),
        "slope": midpoints(-2.4, 3, 72),
        "noise_scale": midpoints(0.3, 3.5, 64),
    }
    a, b, s = (points.reshape(-1, 1) for points in np.meshgrid(*grid.values(), indexing="ij"))
    prior = stats.norm.pdf(a, 0, 0.7 * s) * stats.norm.pdf(b, 0.3, 0.5 * s) * root_inverse_gamma(s)
    increments = np.nan_to_num(np.log(check_density(0.25)((y - a - b * lags) / s) / s))
    priors = {
        "intercept": RelativeNormal(0, 0.7, to="noise_scale"),
        "slope": RelativeNormal(0.3, 0.5, to="noise_scale"),
        "noise_scale": dist.SqrtInverseGamma(5, 4),
    }
    found = learn_each_key(
        QuantileAutoregression(0, 0, 1, tau=0.25), y, ParticleLearning(COUNT), priors, lags
    )
    assert found[0].increments.dtype == jnp.float32
    assert_exact(found, grid, prior, increments)


@pytest.mark.parametrize(
    "method",
    [
        ParticleLearning(COUNT),
        pytest.param(SMC2(COUNT // 2, ess_threshold=0.9), marks=slow),
        pytest.param(SMC2(400, filter=jf.filters.Bootstrap(64), ess_threshold=0.9), marks=slow),
    ],
    ids=repr,
)
@pytest.mark.slow
def test_flat_start_with_an_unknown_loading_and_a_prior_cut_off_at_the_constraint(method):
    grid, y = {"phi": midpoints(-0.5, 1, 30), "loading": midpoints(0.05, 2.95, 29)}, np.r_[np.nan, Y[:8]]
    rest = np.r_[np.nan, y[2:]]
    increments = [
        np.r_[0, textbook_kalman(rest, y[1] / f, 0.81 / f**2, phi, 1.0, f, 0.81).increments]
        for phi, f in itertools.product(*grid.values())
    ]
    prior = np.outer(stats.norm.pdf(grid["phi"], 0.8, 0.3), stats.norm.pdf(grid["loading"], 1.5, 0.35))
    model = ScalarLinear(None, 1.0, 1.0, 0.9, 1.0, start=dist.Diffuse())
    found = learn_each_key(
        model, y, method, {"phi": dist.Normal(0.8, 0.3), "loading": dist.Normal(1.5, 0.35)}
    )
    assert_exact(found, grid, prior, np.array(increments))
    state = found[0].state
    assert np.all(state.variance[:, 0] == np.inf)
    assert np.all(state.quantile(0.9)[:, 0] == np.inf)
    assert_mean_close(state.mean[:, 1], y[1] * np.sum(prior / grid["loading"]) / prior.sum(), 3e-3)


def test_smc2_is_exact_for_a_model_with_no_conjugate_form():
    scales, kernel = midpoints(0.1, 4.1, 80), stats.norm.pdf(NODES[:, None], 0.8 * NODES[None, :], 0.6)
    runs = [
        fine_grid(
            Y,
            NODES,
            stats.norm.pdf,
            lambda *_: kernel,
            lambda y, x, s=s: stats.norm.pdf(y, 0, s * np.exp(x / 2)),
        )
        for s in scales
    ]
    model, priors = jf.models.StochasticVolatility(0.8, 0.6, 1.0), {"beta": dist.LogNormal(-0.2, 0.4)}
    found = learn_each_key(model, Y, SMC2(400, filter=jf.filters.Bootstrap(16), ess_threshold=0.8), priors)
    assert_exact(found, {"beta": scales}, stats.lognorm.pdf(scales, 0.4, scale=np.exp(-0.2)), *stacked(runs))
    assert np.any(found[0].ess < 0.8 * 400)


@slow
def test_adapted_variances_survive_a_far_outlier():
    y, nodes, scales = np.r_[Y[:5], 22.0, Y[5:7]], np.linspace(-15, 35, 1001), midpoints(0.6, 2.0, 40)
    kernel, density = stats.laplace.pdf(nodes[:, None], 0.8 * nodes[None, :], 0.6), check_density(0.4)
    runs = [
        fine_grid(y, nodes, stats.norm.pdf, lambda *_: kernel, lambda y, x, s=s: density((y - x) / s) / s)
        for s in scales
    ]
    laws = {"noise": errors.AsymmetricLaplace(0.4), "shock": errors.Laplace()}
    model = ScalarLinear(None, 0.8, 0.6, 1.0, start=dist.Normal(0, 1), **laws)
    priors = {"noise_scale": dist.SqrtInverseGamma(60, 60)}
    found = learn_each_key(model, y, ParticleLearning(4 * COUNT, adapt=True), priors)
    assert_exact(found, {"noise_scale": scales}, root_inverse_gamma(scales, 60, 60), *stacked(runs))
