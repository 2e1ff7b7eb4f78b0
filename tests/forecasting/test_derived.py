"""Forecasts of components and of sums, and given future values."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxfilter as jf
from jaxfilter import components as c
from jaxfilter import distributions as dist

KEY, PATHS = jax.random.key(0), 2**15
EXACT = {"rtol": 1e-6, "atol": 1e-9}
MODEL = jf.models.Structural(c.Level(0.7), c.Slope(0.1), c.Seasonal(4, 0.2), c.Noise(0.9))
Y = np.cumsum(np.random.default_rng(0).normal(size=30)) + np.tile([1.0, 0, -2, 1], 8)[:30]


def peer(future):
    model = sm.tsa.UnobservedComponents(np.r_[Y, future], "lltrend", seasonal=4, use_exact_diffuse=True)
    return model.smooth(np.square([0.9, 0.7, 0.1, 0.2]))


def conditional(mean, covariance, given):
    known = ~np.isnan(given)
    gain = np.linalg.solve(covariance[np.ix_(known, known)], covariance[known]).T
    return mean + gain @ (given - mean)[known], covariance - gain @ covariance[known]


def assert_moments(found, mean, covariance):
    """Both of the forecast, and of its running sum."""
    horizon, size = len(found.mean), len(mean) // len(found.mean)
    for forecast, weights in ((found, np.eye(horizon)), (found.cumulative(), np.tri(horizon))):
        rows = np.kron(weights, np.eye(size))
        np.testing.assert_allclose(np.ravel(forecast.mean), rows @ mean, **EXACT)
        np.testing.assert_allclose(np.ravel(forecast.variance), np.diag(rows @ covariance @ rows.T), **EXACT)


@pytest.fixture(scope="module")
def ahead():
    return jf.forecast(MODEL, pd.Series(Y, pd.period_range("2000Q1", periods=30, freq="Q")), horizon=5)


def test_components_equal_statsmodels(ahead):
    expected = peer(np.full(5, np.nan))
    for name, own in (("trend", "slope"), ("seasonal", "seasonal")):
        found = ahead.component(own)
        np.testing.assert_allclose(found.mean, getattr(expected, name).smoothed[30:], **EXACT)
        np.testing.assert_allclose(found.variance, getattr(expected, name).smoothed_cov[30:], **EXACT)
    assert found.to_frame().index.equals(ahead.index) and "seasonal" in repr(found)


def test_a_condition_equals_the_smoother_of_statsmodels(ahead):
    future = np.array([np.nan, 1.0, np.nan, -2.0, np.nan])
    found, expected = ahead.given(pd.Series([1.0, -2.0], ahead.index[[1, 3]])), peer(future)
    signal, free = expected.get_prediction(30, 34, information_set="smoothed"), np.isnan(future)
    np.testing.assert_allclose(found.mean, np.where(free, signal.predicted_mean, future), **EXACT)
    np.testing.assert_allclose(found.variance, np.where(free, signal.var_pred_mean, 0.0), **EXACT)
    np.testing.assert_allclose(found.component("level").mean, expected.level.smoothed[30:], **EXACT)


class Feedback(jf.Model):
    """Two series with correlated errors, about one named level, that read their last values."""

    pull: float = jf.param(default=0.5)
    reads = jf.Reads(past=1, shape=(2,), condition=False)

    def initial(self):
        return {"level": dist.Normal(0.0, 1.0)}

    def transition(self, x, u):
        return {"level": dist.Normal(0.8 * x["level"] + u.inputs, 0.6)}

    def observation(self, x, u):
        before = jnp.where(u.known[0], u.past[0], 0.0)
        return dist.MultivariateNormal(x["level"] + self.pull * before[::-1], jnp.array([[1, 0.6], [0.6, 1]]))


def feedback_law(y, inputs):
    """The mean and the covariance of the rows of y that follow the first two, by dense algebra."""

    def series(errors):
        level, last, rows = 0.0, np.zeros(2), []
        for t, (shock, *noise) in enumerate(errors.reshape(-1, 3)):
            level = 0.8 * level + inputs[t] + 0.6 * shock if t else shock
            rows.append(last := level + 0.5 * last[::-1] + np.array([[1, 0], [0.6, 0.8]]) @ noise)
        return np.ravel(rows)

    centre = series(np.zeros(3 * len(y)))
    root = np.array([series(row) - centre for row in np.eye(3 * len(y))]).T
    mean, covariance = conditional(centre, root @ root.T, y.ravel())
    return mean[4:], covariance[4:, 4:]


INPUTS = np.array([0.0, 0.3, -0.2, 0.5, 0.1])
ROWS = np.array([[0.4, 1.0], [-0.3, 0.2], [np.nan, np.nan], [np.nan, 1.5], [2.0, np.nan]])


def feedback_forecast(method=None, model=None):
    settings = {"inputs": INPUTS[:2], "future_inputs": INPUTS[2:], "horizon": 3, "key": KEY}
    return jf.forecast(model or Feedback(), ROWS[:2], method, **settings)


@pytest.mark.slow
def test_a_users_model_that_reads_its_past_equals_dense_algebra():
    found, (mean, covariance) = feedback_forecast().given(ROWS[2:]), feedback_law(ROWS, INPUTS)
    assert_moments(found, mean, covariance)
    draws = np.asarray(found.sample(4000, key=KEY)).swapaxes(0, 1).reshape(4000, -1)
    # No variance is above 2, so no product's is above 8.
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=4.5 * np.sqrt(8 / 4000))
    np.testing.assert_allclose(draws[:, [3, 4]], np.tile([1.5, 2.0], (4000, 1)), atol=1e-6)


@pytest.mark.slow
def test_a_sum_has_a_gradient_and_can_be_batched():
    def total(pull):
        return feedback_forecast(model=Feedback(pull)).given(ROWS[2:]).cumulative().quantile(0.9)[-1, 0]

    slopes = jax.vmap(jax.grad(total))(jnp.array([0.2, 0.5]))
    np.testing.assert_allclose(slopes[1], (total(0.5001) - total(0.4999)) / 0.0002, rtol=1e-5)
    batch = jax.vmap(lambda pull: feedback_forecast(model=Feedback(pull)))(jnp.array([0.2, 0.5]))
    found = batch.given(ROWS[2:]).component("level").mean[1]
    np.testing.assert_allclose(found, feedback_forecast().given(ROWS[2:]).states.mean[:, 0])


@pytest.mark.slow
@pytest.mark.optimised
def test_simulated_paths_agree_with_dense_algebra():
    found = feedback_forecast(jf.filters.Bootstrap(20_000)).given(ROWS[2:])
    mean, covariance = feedback_law(ROWS, INPUTS)
    # The particles and the paths are each worth more than 5,000 independent draws.
    error = 4.5 * np.sqrt(2 / 5000)
    np.testing.assert_allclose(np.ravel(found.mean), mean, atol=error * np.sqrt(covariance.max()))
    rows = np.kron(np.tri(3), np.eye(2))
    variance = np.diag(rows @ covariance @ rows.T)
    np.testing.assert_allclose(np.ravel(found.cumulative().variance), variance, rtol=error * np.sqrt(2))
    draws = found.sample(10, key=KEY)
    np.testing.assert_allclose(found.cumulative().sample(10, key=KEY), np.cumsum(draws, axis=0))
    with pytest.raises(NotImplementedError, match="simulated paths"):
        found.log_prob(0.0)
    with pytest.warns(jf.FilterWarning, match="worth only"):
        feedback_forecast(jf.filters.Bootstrap(20_000)).given(ROWS[2:] * 20)
    with pytest.raises(TypeError, match="no gradient"):
        jax.grad(lambda y: feedback_forecast(jf.filters.Bootstrap(100)).given(y).mean.sum())(ROWS[2:])


class Counts(jf.Model):
    """Counts of a rate that is 1 or 4 for good."""

    def initial(self):
        return dist.Bernoulli(probs=0.5)

    def transition(self, x, u):
        return dist.Bernoulli(probs=1.0 * x)

    def observation(self, x, u):
        return dist.Poisson(jnp.array([1.0, 4.0])[x])


@pytest.mark.slow
@pytest.mark.optimised
def test_a_sum_of_counts_is_the_mixture_of_theory():
    ahead, rates = jf.forecast(Counts(), [2.0], horizon=3), np.array([1.0, 4.0])
    before, after = stats.poisson.pmf(2, rates), stats.poisson.pmf([[2], [3]], rates).prod(axis=0)
    values, error = np.arange(20.0), 4.5 * 0.5 / np.sqrt(PATHS / 4)
    total = ahead.cumulative()
    expected = stats.poisson.cdf(values[:, None], 3 * rates) @ before / before.sum()
    np.testing.assert_allclose(total.cdf(values[None])[2], expected, atol=error)
    np.testing.assert_allclose(
        np.exp(total.log_prob(values[None])[2]), np.diff(expected, prepend=0), atol=error
    )
    np.testing.assert_allclose(total.mean, np.arange(1, 4) * (rates @ before) / before.sum())
    assert total.quantile(0.6)[2] == np.argmax(expected >= 0.6)
    given = total.given([np.nan, np.nan, 3.0])
    expected = stats.poisson.cdf(values[:, None] - 3, 2 * rates) @ after / after.sum()
    np.testing.assert_allclose(given.cdf(values[None])[2], expected, atol=error)


@pytest.mark.slow
@pytest.mark.optimised
def test_exp_goes_before_or_after_the_sum():
    ahead = jf.forecast(jf.models.LocalLevel(0.1, 0.1), [0.5], horizon=3)
    total = ahead.cumulative()
    np.testing.assert_allclose(total.exp().mean, np.exp(total.mean + total.variance / 2))
    found = ahead.exp().cumulative()
    error = 4.5 * np.sqrt(found.variance / PATHS)
    assert np.all(np.abs(found.mean - np.cumsum(ahead.exp().mean)) < error)


@pytest.mark.slow
@pytest.mark.optimised
def test_tails_too_heavy_for_a_variance_stay_so():
    model = jf.models.Structural(c.Level(0.5), c.StudentT(1.0, 1.5))
    ahead = jf.forecast(model, Y, horizon=2)
    assert np.isinf(ahead.cumulative().variance).all()
    level = ahead.component("level")
    np.testing.assert_allclose(level.variance, ahead.states.variance[:, 0], rtol=4.5 * np.sqrt(3 / PATHS))
    assert ahead.given([np.nan, 1.0]).variance.tolist() == [np.inf, 0.0]


@pytest.mark.slow
def test_only_what_a_flat_prior_touches_is_unknown():
    model = jf.models.Structural(c.Level(1.0), c.Regression(1), c.Noise(1.0))
    with pytest.warns(jf.FilterWarning, match="too few"):
        ahead = jf.forecast(model, [1.0], inputs=[[0.0]], future_inputs=[[0.0], [1.0]], horizon=2)
    np.testing.assert_allclose(ahead.cumulative().mean, [1.0, np.nan])
    np.testing.assert_allclose(ahead.component("level").variance, [2.0, 3.0])


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda f: f.component("trend"), "has the components level, slope, seasonal"),
        (lambda f: f.component(0), "takes a name"),
        (lambda f: f.given([1.0, 2.0]), "a row for each future time"),
        (lambda f: f.given([np.inf] * 5), "infinite"),
        (lambda f: f.given(pd.Series([1.0], f.index[:1] - 1)), "times of the forecast"),
        (lambda f: f.cumulative().cumulative(), "a sum already"),
    ],
)
def test_mistakes_are_named(ahead, ask, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ask(ahead)
