import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxfilter as jf
from jaxfilter import distributions as dist
from tests.reference import NoisyAR, assert_mean_close, central_score, fine_grid, keys, two_gauges

NILE = jf.models.LocalLevel(120.0, 40.0)
MONTHS = pd.Series(
    [1120, 1160, np.nan, 1210, 1160, np.nan], pd.date_range("2020-01-31", periods=6, freq="ME"), name="flow"
)


@pytest.fixture(scope="module")
def level():
    return jf.forecast(NILE, MONTHS, horizon=3)


def test_a_local_level_matches_statsmodels(level):
    peer = UnobservedComponents(MONTHS, "llevel", use_exact_diffuse=True).filter([120.0**2, 40.0**2])
    expected, table = peer.get_forecast(3), level.to_frame(0.9)
    assert list(table.index) == list(expected.predicted_mean.index)
    np.testing.assert_allclose(
        table[["mean", "variance"]].T, [expected.predicted_mean, expected.var_pred_mean]
    )
    np.testing.assert_allclose(table[["lower", "upper"]], expected.conf_int(alpha=0.1))
    original = level.exp(0.001)
    exact = stats.lognorm(
        np.sqrt(expected.var_pred_mean) / 1000, scale=np.exp(expected.predicted_mean / 1000)
    )
    np.testing.assert_allclose([original.mean, original.variance], exact.stats())
    np.testing.assert_allclose(original.log_prob([3.0, -1.0, np.nan]), exact.logpdf([3.0, -1.0, np.nan]))


def test_vectors_match_statsmodels():
    (model, (mean, cov, a, q, c, r)), y = two_gauges(2), np.random.default_rng(0).standard_normal((8, 2))
    y[-1, 0] = np.nan
    peer = MLEModel(y, 2, initialization="known", initial_state=mean, initial_state_cov=cov)
    for name, matrix in {
        "transition": a,
        "state_cov": q,
        "design": c,
        "obs_cov": r,
        "selection": np.eye(2),
    }.items():
        peer[name] = matrix
    expected = peer.ssm.filter().predict(8, 11)
    centres, spreads = expected.forecasts.T, expected.forecasts_error_cov.T
    marginals = stats.norm(centres, np.sqrt(np.diagonal(spreads, axis1=1, axis2=2)))
    outcomes = np.array([[0.5, -1.0], [np.nan, 2.0], [np.inf, 0.0]])

    @jax.jit
    def predict(y):
        found = jf.forecast(model, y, horizon=3)
        return found.states.mean, found.log_prob(outcomes), found.cdf(outcomes), found.quantile(0.1)

    states, log_density, levels, decile = predict(y)
    np.testing.assert_allclose(states, expected.predicted_state.T)
    joint = stats.multivariate_normal.logpdf(outcomes[0], centres[0], spreads[0])
    np.testing.assert_allclose(log_density, [joint, marginals.logpdf(outcomes)[1, 1], -np.inf])
    np.testing.assert_allclose([levels, decile], [marginals.cdf(outcomes), marginals.ppf(0.1)])


def test_paths_are_joint_and_share_their_states(level):
    paths, states = (np.array(f.sample(20_000, key=keys(1)[0])) for f in (level, level.states))
    errors = paths - np.array(level.mean)[:, None]
    assert_mean_close(errors.T, 0)
    assert_mean_close(errors.T**2, level.variance)
    assert_mean_close(errors[0] * errors[2], level.variance[0] - 120.0**2)
    assert_mean_close((paths - states).T ** 2, 120.0**2)


def test_future_inputs_under_vmap_and_grad():
    rng = np.random.default_rng(0)
    series, pushes = (
        rng.standard_normal((2, 4)),
        {name: rng.standard_normal(6) for name in ("state", "observation")},
    )
    past, future = ({name: rows[part] for name, rows in pushes.items()} for part in (slice(4), slice(4, 6)))

    def predict(model, y):
        return jf.forecast(model, y, inputs=past, horizon=2, future_inputs=future)

    def exact(model, y):
        found = model.exact(np.append(y, [np.nan, np.nan]), pushes)
        return stats.norm.ppf(
            0.9, found.mean[4:] + future["observation"], np.sqrt(found.variance[4:] + model.noise**2)
        )

    batch = jax.jit(jax.vmap(lambda y: predict(NoisyAR(), y)))(series)
    np.testing.assert_allclose(batch.quantile(0.9), [exact(NoisyAR(), y) for y in series])
    np.testing.assert_allclose(batch.cdf(batch.mean), np.full((2, 2), 0.5))
    slopes = jax.jit(jax.grad(lambda model: predict(model, series[0]).quantile(0.9)[1]))(NoisyAR())
    expected = central_score(lambda model: exact(model, series[0])[1], NoisyAR())
    np.testing.assert_allclose(list(slopes.params.values()), expected, rtol=1e-6)


def test_counts_match_a_fine_grid():
    y, x, values = np.array([6.0]), np.linspace(-6, 6, 601), np.arange(150.0)

    def chance(history):
        laws = (stats.norm(0, 0.5).pdf, lambda new, old: stats.norm.pdf(new, 0.8 * old, 0.3))
        return np.exp(
            fine_grid(history, x, *laws, lambda y, x: stats.poisson.pmf(y, 4 * np.exp(x))).increments[-1]
        )

    @jax.jit
    def predict(y, key):
        found = jf.forecast(jf.models.PoissonCounts(0.8, 0.3, 4.0), y, jf.filters.Grid(32), horizon=2)
        return jnp.exp(found.log_prob(values[None])), found.pit(np.full((1, 64), 3.0), key=key)

    chances, transforms = map(np.array, predict(y, keys(1)[0]))
    np.testing.assert_allclose(chances.sum(axis=1), 1, atol=1e-8)
    np.testing.assert_allclose(chances[:, 3], [chance([6, 3]), chance([6, np.nan, 3])], rtol=1e-6)
    shares = (transforms - chances[:, :3].sum(axis=1, keepdims=True)) / chances[:, 3:4]
    assert stats.kstest(shares.ravel(), "uniform").pvalue > 1e-5


class CauchyLevel(jf.Model):
    def initial(self):
        return dist.Diffuse()

    def transition(self, x, u):
        return dist.Cauchy(x, 0.5)

    def observation(self, x, u):
        return dist.Cauchy(x, 1.0)


def test_tails_with_no_moments_are_exact_on_a_mesh():
    found, exact = (
        jf.forecast(CauchyLevel(), [3.0], horizon=3),
        stats.cauchy(3, np.array([[2.5], [3], [3.5]])),
    )
    values, levels = np.array([[-1e4, 2.0, 50.0]]), np.array([1e-4, 0.3, 0.99])
    assert isinstance(found.method, jf.filters.Mesh)
    assert np.isnan(found.mean).all()
    assert np.isinf(found.variance).all()
    np.testing.assert_allclose(found.log_prob(values), exact.logpdf(values), atol=1e-3)
    np.testing.assert_allclose(found.quantile(levels), exact.ppf(levels[None]), rtol=2e-3)


class Bending(NoisyAR):
    def transition(self, x, u):
        return dist.Logistic(2 * jnp.tanh(x), 0.3)


class Jumping(NoisyAR):
    def transition(self, x, u):
        return dist.MixtureSameFamily(
            dist.Categorical(probs=[0.9, 0.1]), dist.Normal(0.8 * x + jnp.array([0.0, 3.0]), 0.4)
        )


@pytest.mark.parametrize(
    ("model", "method", "kernel", "error"),
    [
        # Five Monte Carlo errors of a probability, from 4,096 nodes.
        (
            Bending(),
            jf.filters.ExtendedKalman(),
            lambda new, old: stats.logistic.pdf(new, 2 * np.tanh(old), 0.3),
            0.04,
        ),
        (
            Jumping(),
            jf.filters.GaussianSum(2),
            lambda new, old: (
                0.9 * stats.norm.pdf(new, 0.8 * old, 0.4) + 0.1 * stats.norm.pdf(new, 0.8 * old + 3, 0.4)
            ),
            1e-3,
        ),
    ],
    ids=["non-linear", "mixture"],
)
def test_many_periods_through_a_transition_with_no_closed_form(model, method, kernel, error):
    x, first = np.linspace(-10, 20, 601), model.exact([0.5])
    masses, expected = stats.norm.pdf(x, first.mean[0], np.sqrt(first.variance[0])) * 0.05, []
    for _ in range(12):
        masses = kernel(x[:, None], x[None]) @ masses * 0.05
        expected.append(masses @ stats.norm.cdf(1.0, x, 0.9))
    found = jax.jit(lambda y: jf.forecast(model, y, method, horizon=12).cdf(1.0))(np.array([0.5]))
    np.testing.assert_allclose(found, expected, atol=error)


def test_neither_the_program_nor_its_memory_grows_with_the_horizon():
    def program(horizon):
        def predict(y):
            return jf.forecast(NoisyAR(), y, jf.filters.Bootstrap(1000), key=keys(1)[0], horizon=horizon).cdf(
                0.0
            )

        return jax.jit(predict).lower(np.zeros(1)).as_text()

    short, long = program(7), program(7777)
    assert short.count("\n") == long.count("\n")
    assert "7777x1000" not in long


def test_failures_and_flat_directions_give_nan_with_a_warning():
    with pytest.warns(jf.FilterWarning, match="outside its constraint"):
        failed = jf.forecast(eqx.tree_at(lambda m: m.noise_scale, NILE, -1.0), MONTHS, horizon=3)
    assert np.isnan(failed.to_frame()).all(axis=None)
    trend = jf.models.Structural(jf.components.Level(1.0), jf.components.Slope(1.0), jf.components.Noise(1.0))
    with pytest.warns(jf.FilterWarning, match="too few to identify"):
        flat = jf.forecast(trend, [1.0])
    assert np.isnan([flat.mean, flat.sample(1, key=keys(1)[0])[0]]).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: jf.forecast(NILE, MONTHS, horizon=0), "horizon must be at least 1"),
        (lambda f: jf.forecast(NILE, MONTHS, inputs=np.zeros(6)), "pass future_inputs too"),
        (lambda f: jf.forecast(NILE, MONTHS, future_inputs=[1.0]), "pass inputs too"),
        (
            lambda f: jf.forecast(NILE, MONTHS, inputs=np.zeros(6), future_inputs=[1, 2]),
            "future_inputs has shape",
        ),
        (
            lambda f: jf.forecast(NILE, MONTHS, inputs=np.zeros(6), future_inputs=[[1, 2]]),
            "A row of future_inputs",
        ),
        (lambda f: f.cdf(np.zeros(5)), r"needs \(3,\), with the horizon first"),
        (lambda f: f.quantile(95), "between 0 and 1"),
        (lambda f: f.highest_density(95), "between 0 and 1"),
        (lambda f: f.sample(10), "needs a key"),
        (lambda f: f.sample(keys(1)[0]), "number of paths first"),
        (lambda f: f.exp(-1), "one positive number"),
    ],
)
def test_bad_arguments(level, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(level)
