"""What `smooth` must do after every family of filters."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter import filters, smooth
from jaxfilter.beliefs.particles import Particles
from jaxfilter.filters.kalman.approximate import ExtendedKalman, UnscentedKalman
from jaxfilter.filters.mixture.gaussian_sum import GaussianSum
from jaxfilter.filters.particle.predecessors import draw_ancestors
from tests.reference import NoisyAR, assert_mean_close, central_score, keys, two_gauges

LENGTH, KEY = 12, jax.random.key(0)
INPUTS = dict(
    zip(("state", "observation"), np.random.default_rng(1).standard_normal((2, LENGTH)), strict=True)
)


def series(gaps=(0, 1, 6, LENGTH - 1)):
    y = NoisyAR().draw(LENGTH)
    y[list(gaps)] = np.nan
    return y


def exact_posterior(y, phi, sigma, noise, first_precision, push=0.0):
    """The mean and the covariance of the whole path, from its precision matrix."""
    steps = (np.eye(len(y)) - phi * np.eye(len(y), k=-1))[1:] / sigma
    precision = steps.T @ steps + np.diag(~np.isnan(y) / noise**2)
    precision[0, 0] += first_precision
    covariance = np.linalg.inv(precision)
    pull = steps.T @ (np.broadcast_to(push, len(y))[1:] / sigma) + np.nan_to_num(y) / noise**2
    return covariance @ pull, covariance


class FlatAR(NoisyAR):
    def initial(self):
        return dist.Diffuse()


def problem(flat):
    # Data that the model itself could have produced, so that particles cover them.
    response = NoisyAR().exact(np.full(LENGTH, np.nan), INPUTS).mean
    y = series() + response
    exact = exact_posterior(y, 0.8, 0.6, 0.9, 0.0 if flat else 1.0, INPUTS["state"])
    return (FlatAR if flat else NoisyAR)(), y + INPUTS["observation"], *exact


@pytest.mark.parametrize(
    ("method", "flat"),
    [
        (filters.Kalman(), True),
        pytest.param(ExtendedKalman(), False, marks=pytest.mark.slow),
        pytest.param(UnscentedKalman(), True, marks=pytest.mark.slow),
        (GaussianSum(2), True),
        pytest.param(filters.Grid(), False, marks=pytest.mark.slow),
        (filters.Grid(), True),
    ],
    ids=repr,
)
def test_deterministic_smoothers_are_exact(method, flat):
    model, y, mean, covariance = problem(flat)
    result = smooth(model, y, method, inputs=INPUTS, num_paths=4000, key=KEY)
    np.testing.assert_allclose(result.mean, mean, atol=1e-7)
    np.testing.assert_allclose(result.variance, np.diag(covariance), atol=1e-7)
    np.testing.assert_allclose(
        result.quantile(0.9), stats.norm.ppf(0.9, mean, np.diag(covariance) ** 0.5), atol=1e-3
    )
    deviations = np.asarray(result.paths) - mean
    assert_mean_close(deviations, 0.0)
    assert_mean_close(deviations[:, :, None] * deviations[:, None, :], covariance)


@eqx.filter_jit
def smooth_each_key(model, y, method, inputs=None):
    return jax.lax.map(lambda key: smooth(model, y, method, key=key, inputs=inputs, num_paths=200), keys(24))


@pytest.mark.parametrize(
    ("method", "flat"),
    [(filters.Bootstrap(1000), True), pytest.param(filters.Continuous(512), False, marks=pytest.mark.slow)],
    ids=repr,
)
def test_backward_simulation(method, flat):
    model, y, mean, covariance = problem(flat)
    result = smooth_each_key(model, y, method, INPUTS)
    assert np.all(result.status.ok)
    assert np.all(result.mean.std(axis=0) < 0.15 * np.diag(covariance) ** 0.5)
    assert_mean_close(result.mean, mean)
    assert_mean_close(result.variance, np.diag(covariance))
    deviations = np.asarray(result.paths) - mean
    assert_mean_close(np.einsum("kps,kpt->kst", deviations, deviations) / 200, covariance)


def test_backward_simulation_of_vectors():
    model, y = two_gauges(2)[0], np.random.default_rng(3).standard_normal((LENGTH, 2))
    y[[0, 4], 0] = y[[4, 9], 1] = np.nan
    result, exact = smooth_each_key(model, y, filters.Auxiliary(512)), smooth(model, y)
    assert_mean_close(result.mean, exact.mean)
    assert_mean_close(result.variance, exact.variance)


@pytest.mark.parametrize("excess", [0.0, 4.0, 30.0], ids=["by rejection", "mixed", "by weighing"])
def test_ancestors_have_the_exact_backward_probabilities(excess):
    points, weights = np.linspace(-2, 2, 50), np.random.default_rng(0).dirichlet(np.full(50, 3.0))
    targets = np.tile([-0.5, 1.0], 100)

    @jax.jit
    def draw(key, bound):
        belief = Particles(jnp.log(weights), jnp.asarray(points))
        return draw_ancestors(lambda x, z: -((x - z) ** 2), bound, belief, jnp.asarray(targets), key)

    chosen = np.array([draw(key, excess) for key in keys(100)])
    for column, target in enumerate(targets[:2]):
        chances = weights * np.exp(-((points - target) ** 2))
        found = points[chosen[:, column::2]]
        assert_mean_close(found.mean(axis=1), chances @ points / chances.sum())
        assert_mean_close((found**2).mean(axis=1), chances @ points**2 / chances.sum())


class Regimes(jf.Model):
    def initial(self):
        return dist.Bernoulli(probs=0.5)

    def transition(self, x, u):
        return dist.Bernoulli(probs=0.1 + 0.6 * x)

    def observation(self, x, u):
        return dist.Normal(1.0 * x, 1.0)


def test_discrete_states_match_an_enumeration():
    y = series(gaps=[])[:6]
    paths = np.indices((2,) * 6).reshape(6, -1).T
    moves = np.array([[0.9, 0.1], [0.3, 0.7]])[paths[:, :-1], paths[:, 1:]]
    chances = moves.prod(axis=1) * stats.norm.pdf(y, paths).prod(axis=1)
    assert_mean_close(
        smooth_each_key(Regimes(), y, filters.Bootstrap(256)).mean, chances @ paths / chances.sum()
    )


def test_a_transition_with_no_density_is_refused():
    model, method = jf.models.LocalLevel(1.0, 0.0), filters.Bootstrap(64)
    with pytest.raises(jf.FilterError, match="index 1 has no density"):
        smooth(model, series(gaps=[]), method, key=KEY)
    result = jax.jit(lambda m: smooth(m, series(gaps=[]), method, key=KEY))(model)
    assert not result.status.ok and np.isnan(result.mean).all()


@pytest.mark.parametrize("method", [filters.Grid(48), GaussianSum(2), filters.Bootstrap(512)], ids=repr)
def test_gradients_in_float32(method, float32):
    model, y = NoisyAR(), series()

    def exact(m):
        return np.sum(exact_posterior(y, m.phi, m.sigma, m.noise, (1 - m.phi**2) / m.sigma**2)[0][2:5])

    score = jax.grad(lambda m, key: jnp.sum(smooth(m, y, method, key=key).mean[2:5]))
    found = jax.jit(jax.vmap(score, (None, 0)))(model, keys(50 if method.random else 2))
    assert found.phi.dtype == jnp.float32
    assert_mean_close(np.stack(list(found.params.values()), 1), central_score(exact, model), slack=1e-3)


@pytest.mark.parametrize(
    "method", [filters.Kalman(), filters.Grid(), GaussianSum(2), filters.Bootstrap(16)], ids=repr
)
def test_one_observation_is_just_filtered(method):
    result = smooth(NoisyAR(), [0.7], method, key=KEY, num_paths=3, keep_beliefs=False)
    assert result.paths.shape == (3, 1) and result.beliefs is None
    np.testing.assert_allclose(result.mean, NoisyAR().exact([0.7]).mean, atol=1.0 if method.random else 1e-8)


def test_a_failure_leaves_no_estimate():
    y = jnp.asarray(series()).at[7].set(jnp.inf)
    result = jax.jit(lambda y: smooth(NoisyAR(), y))(y)
    assert result.status.time == 7 and result.log_likelihood == -np.inf
    assert np.isnan(result.mean).all()


def test_bad_arguments():
    model, y = NoisyAR(), series()
    with pytest.raises(ValueError, match="Drawing paths is random and needs a key"):
        smooth(model, y, num_paths=1)
    with pytest.raises(ValueError, match="num_paths must be at least 0"):
        smooth(model, y, num_paths=-1)
    with pytest.raises(ValueError, match="smoother must be one of 'rts'"):
        smooth(model, y, smoother="kalman")
    with pytest.raises(ValueError, match=r"'rts' cannot follow Grid.*Smoothers that can: 'grid'"):
        smooth(model, y, filters.Grid(), smoother="rts")
