"""A model that reads its past, in every verb."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.forecasting.feedback import NUM_PATHS
from tests.feedback_models import Echo, echo_series
from tests.reference import NoisyAR, assert_mean_close, keys

Y, KEY = echo_series(12), jax.random.key(0)
HOLED = np.where(np.arange(12) == 5, np.nan, Y)
FREE = Echo(condition=False)
slow = pytest.mark.slow


@pytest.mark.parametrize("model", [Echo(), FREE], ids=["conditional", "all"])
def test_the_first_observations_and_those_after_a_gap(model):
    found = jf.filter(model, HOLED)
    np.testing.assert_allclose(found.increments, model.exact(HOLED).increments, atol=1e-10)
    assert np.flatnonzero(found.increments == 0).tolist() == ([0, 1, 5, 6, 7] if model.condition else [5])


def test_simulation_feeds_each_observation_back():
    drawn = jax.jit(jax.vmap(lambda key: jf.simulate(FREE, 4, key=key)))(keys(4000))
    both = np.hstack([drawn.states, drawn.observations])
    assert_mean_close(both[:, :, None] * both[:, None, :], FREE.joint(4))


def test_a_linear_gaussian_forecast_is_exact():
    ahead, (mean, covariance) = jf.forecast(FREE, Y, horizon=4), FREE.ahead(Y, 4)
    np.testing.assert_allclose(ahead.mean, mean[4:], atol=1e-10)
    np.testing.assert_allclose(ahead.variance, np.diag(covariance)[4:], atol=1e-10)


@slow
def test_forecast_states_quantiles_and_paths():
    ahead, (mean, covariance) = jf.forecast(FREE, Y, horizon=4), FREE.ahead(Y, 4)
    np.testing.assert_allclose(ahead.states.variance, np.diag(covariance)[:4], atol=1e-10)
    np.testing.assert_allclose(ahead.quantile(0.9), stats.norm.ppf(0.9, mean, np.diag(covariance) ** 0.5)[4:])
    errors = np.vstack([ahead.states.sample(8000, key=KEY), ahead.sample(8000, key=KEY)]).T - mean
    assert_mean_close(errors[:, :, None] * errors[:, None, :], covariance)


@slow
@pytest.mark.parametrize("method", [jf.filters.Grid(), jf.filters.Mesh()], ids=repr)
def test_a_forecast_by_paths_is_within_their_error(method):
    ahead, (mean, covariance) = jf.forecast(FREE, Y, method, horizon=4), FREE.ahead(Y, 4)
    mean, variance = mean[4:], np.diag(covariance)[4:]
    assert np.all(np.abs(ahead.mean - mean) < 4 * np.sqrt(variance / NUM_PATHS))
    np.testing.assert_allclose(ahead.variance, variance, rtol=4 * np.sqrt(2 / NUM_PATHS))
    np.testing.assert_allclose(ahead.cdf(mean), 0.5, atol=2 / np.sqrt(NUM_PATHS))


@slow
def test_a_vector_autoregression_of_counts_is_forecast_by_paths():
    class Contagion(jf.Model):
        reads = jf.Reads(past=1, shape=(2,))

        def initial(self):
            return dist.Normal(0.0, 1.0)

        def transition(self, x, u):
            return dist.Normal(0.5 * x, 1.0)

        def observation(self, x, u):
            return dist.Poisson(u.inputs + 0.5 * u.past[0, ::-1] + 0 * x)

    y, later = np.array([[1.0, 4.0], [2.0, 8.0]]), np.array([1.0, 2.0, 3.0])
    with jax.numpy_rank_promotion("allow"):  # TensorFlow Probability's sampler needs it.
        ahead = jf.forecast(Contagion(), y, key=KEY, inputs=np.ones(2), horizon=3, future_inputs=later)
    np.testing.assert_allclose(ahead.mean, [[5, 2], [3, 4.5], [5.25, 4.5]], atol=4 * 1.5 / np.sqrt(NUM_PATHS))


def test_a_stream_keeps_its_past_through_a_file(tmp_path):
    stream = jf.online(Echo())
    for time, value in enumerate(HOLED):
        stream = stream.update(value)
        if time in (0, 6):
            jf.save(stream, tmp_path / "stream.json")
            stream = jf.load(tmp_path / "stream.json", classes=[Echo])
    np.testing.assert_allclose(stream.log_likelihood, Echo().exact(HOLED).log_likelihood)


@slow
def test_a_stream_forecasts_from_its_past():
    ahead = jf.online(FREE, Y[:-1]).update(Y[-1]).forecast(4)
    np.testing.assert_allclose(ahead.mean, FREE.ahead(Y, 4)[0][4:], atol=1e-10)


@slow
def test_a_backtest_does_not_see_beyond_its_origin():
    found = jf.backtest(FREE, Y, start=8, horizon=3, fit=False).to_frame()["mean"].to_numpy()
    np.testing.assert_allclose(found[[0, 4, 7]], FREE.ahead(Y[:8], 3)[0][3:], atol=1e-10)


@slow
def test_residuals_leave_out_what_is_conditioned_on():
    found, exact = jf.diagnostics.residuals(Echo(), HOLED), Echo().exact(HOLED).increments
    densities = stats.norm.logpdf(HOLED, found.predicted_mean, np.sqrt(found.predicted_variance))
    np.testing.assert_allclose(densities, np.where(exact == 0, np.nan, exact))


@slow
def test_each_series_of_a_panel_and_of_a_study_has_its_own_past():
    series, fixed = [echo_series(60), echo_series(40)[::-1]], ["phi", "push"]
    for y, fit in zip(series, jf.fit_panel(Echo(), series, fixed=fixed).fits.values(), strict=True):
        np.testing.assert_allclose(fit.log_likelihood, fit.model.exact(y).log_likelihood)
        assert fit.num_observations == len(y) - 2

    def score(trial):
        slope = jax.grad(jf.log_likelihood)(trial.model, trial.observations)
        return {"score": slope.push + slope.weights[0]}

    table = jf.study(FREE, length=20, num_replications=400, key=KEY, fit=False, statistic=score)
    assert abs(table["mean"].item()) < 4 * table["mean_error"].item()


@slow
def test_a_learner_integrates_the_exact_likelihood():
    priors, grid = {"push": dist.Uniform(-0.5, 0.5)}, np.linspace(-0.495, 0.495, 100)
    exact = np.log(np.mean([np.exp(Echo(push=x).exact(HOLED).log_likelihood) for x in grid]))
    settings = {"priors": priors, "fixed": ["phi", "weights"], "method": jf.learners.SMC2(256)}
    found = [jf.learn(Echo(), HOLED, key=key, **settings).log_marginal_likelihood for key in keys(8)]
    assert_mean_close(found, exact)
    stream = jf.online(Echo(), HOLED[:-1], key=keys(8)[0], **settings).update(HOLED[-1])
    np.testing.assert_allclose(stream.log_likelihood, found[0])
    assert np.isfinite(stream.forecast(3).variance).all()


def test_a_model_that_takes_a_gap_for_zero_is_warned():
    class Careless(Echo):
        def transition(self, x, u):
            return dist.Normal(self.phi * x + self.push * u.past[0], 0.6)

    with pytest.warns(jf.FilterWarning, match=r"index 5, and Careless.transition reads u.past"):
        jax.eval_shape(lambda: jf.log_likelihood(Careless(), HOLED))


def test_lagged_inputs_are_named_when_a_forecast_outruns_them():
    def forecast(column, horizon):
        inputs, later = ({"state": x, "observation": 0 * x} for x in (column, np.zeros(horizon)))
        jax.eval_shape(lambda: jf.forecast(NoisyAR(), Y, inputs=inputs, horizon=horizon, future_inputs=later))

    with pytest.warns(jf.FilterWarning, match=r"y lagged by 2.*jf.Reads\(past=2\)"):
        forecast(np.r_[0, 0, Y[:-2]], 3)
    forecast(np.r_[0, 0, Y[:-2]], 2)


def test_mistakes_are_named():
    class Undeclared(Echo):
        reads = None

    class Pair(Echo):
        def observation(self, x, u):
            return dist.Normal(x + jnp.zeros(2), 1.0)

    with pytest.raises(TypeError, match=r"reads u.known, but does not declare it"):
        jf.filter(Undeclared(), Y)
    with pytest.raises(ValueError, match=r"jf.Reads\(past=2, shape=\(2,\)\)"):
        jf.simulate(Pair(), 3, key=KEY)
    with pytest.raises(ValueError, match="no value of y follows so many"):
        jf.fit(Echo(), Y[:2])
    with pytest.raises(ValueError, match="not all known"):
        jf.forecast(Echo(), np.r_[Y[:-1], np.nan])
    with pytest.raises(ValueError, match="past must be at least 0"):
        jf.Reads(past=-1)
