import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import jaxfilter as jf
from jaxfilter import diagnostics, filters
from jaxfilter import distributions as dist
from tests.linear_reference import hard_case, statsmodels_smooth
from tests.reference import NoisyAR, assert_mean_close, central_score, keys

KEY = jax.random.key(0)
NODES = np.linspace(-12, 12, 1201)


def reference_pit(y, initial, transition, observation, below=0):
    """Transforms, means and variances on one fine grid, from SciPy's distributions."""
    kernel, mass, rows = transition(NODES[None, :]).pdf(NODES[:, None]), initial.pdf(NODES), []
    law = observation(NODES)
    for t, value in enumerate(y):
        mass = kernel @ mass if t else mass
        mass = mass / mass.sum()
        mean = mass @ law.mean()
        rows.append((mass @ law.cdf(value - below), mean, mass @ (law.var() + (law.mean() - mean) ** 2)))
        if not np.isnan(value):
            mass = mass * (law.pmf(value) if hasattr(law.dist, "pmf") else law.pdf(value))
    return np.array(rows).T


def test_kalman_innovations_match_statsmodels_under_a_flat_prior():
    model, y, design = hard_case("late regressor")
    y[:, 1] = y[10, 0] = np.nan
    found, exact = diagnostics.residuals(model, y, inputs=design), statsmodels_smooth(model, y, design)
    expected = exact.forecasts_error[0] / np.sqrt(np.maximum(exact.forecasts_error_cov[0, 0], 1e-300))
    expected[[0, 1, 10, 25]] = np.nan  # 0, 1 and 25 each identify one flat direction
    np.testing.assert_allclose(found.innovations[:, 0], expected, atol=1e-8)
    np.testing.assert_allclose(found.pit[:, 0], stats.norm.cdf(expected), atol=1e-8)
    np.testing.assert_allclose(found.reflected[:, 0], 1 - 2 * stats.norm.sf(np.abs(expected)), atol=1e-8)
    assert np.isnan(found.pit[:, 1]).all()


def test_a_grid_waits_for_a_flat_start():
    model, y = jf.models.LocalLevel(0.9, 0.6), NoisyAR().draw(12)
    y[[0, 6]] = np.nan
    found, exact = diagnostics.residuals(model, y, filters.Grid(64)), diagnostics.residuals(model, y)
    assert np.flatnonzero(np.isnan(exact.pit)).tolist() == [0, 1, 6]
    np.testing.assert_allclose(found.innovations, exact.innovations, atol=1e-7)
    np.testing.assert_allclose(found.pit, exact.pit, atol=1e-7)


def test_volatility_by_grid_and_by_particles():
    model, y = jf.models.StochasticVolatility(0.8, 0.6, 1.0), NoisyAR().draw(12)
    pit, _, variance = reference_pit(
        y, stats.norm(), lambda x: stats.norm(0.8 * x, 0.6), lambda x: stats.norm(0, np.exp(x / 2))
    )
    found = diagnostics.residuals(model, y, filters.Grid())
    np.testing.assert_allclose(found.pit, pit, atol=1e-7)
    np.testing.assert_allclose(found.innovations, y / np.sqrt(variance), atol=1e-6)
    found = jax.jit(jax.vmap(lambda key: diagnostics.residuals(model, y, filters.Bootstrap(), key=key)))(
        keys(20)
    )
    assert np.all(found.pit.std(axis=0) < 0.01)
    assert_mean_close(found.pit, pit, slack=1e-7)


class Shocked(NoisyAR):
    def transition(self, x, u):
        return dist.Laplace(self.phi * x, self.sigma)


def test_a_transition_that_is_not_gaussian():
    y = NoisyAR().draw(12)
    pit, mean, _ = reference_pit(
        y, stats.norm(), lambda x: stats.laplace(0.8 * x, 0.6), lambda x: stats.norm(x, 0.9)
    )
    np.testing.assert_allclose(diagnostics.residuals(Shocked(), y, filters.Grid(256)).pit, pit, atol=1e-3)
    found = jax.jit(jax.vmap(lambda key: diagnostics.residuals(Shocked(), y, filters.Bootstrap(), key=key)))(
        keys(20)
    )
    assert_mean_close(found.pit, pit, slack=1e-4)
    assert_mean_close(found.predicted_mean, mean, slack=1e-4)


def test_counts_are_drawn_evenly_within_their_jump():
    model, y = jf.models.PoissonCounts(0.8, 0.3, 1.5), np.array([0.0, 2, 1, 0, 5, 3])
    laws = (stats.norm(0, 0.5), lambda x: stats.norm(0.8 * x, 0.3), lambda x: stats.poisson(1.5 * np.exp(x)))
    low, high = reference_pit(y, *laws, below=1)[0], reference_pit(y, *laws)[0]
    pits = jax.jit(jax.vmap(lambda key: diagnostics.residuals(model, y, filters.Grid(48), key=key).pit))(
        keys(40)
    )
    places = ((np.asarray(pits) - low) / (high - low)).ravel()
    assert places.min() > 0 and places.max() < 1
    assert stats.kstest(places, "uniform").pvalue > 1e-5
    with pytest.raises(ValueError, match="counts is random and needs a key"):
        diagnostics.residuals(model, y)


def test_infinite_variance_leaves_only_the_transforms():
    class Wild(NoisyAR):
        def observation(self, x, u):
            return dist.Cauchy(x, self.noise)

    found = diagnostics.residuals(Wild(), NoisyAR().draw(12), filters.Grid())
    assert np.isnan(found.innovations).all() and np.isfinite(found.pit).all()
    assert list(found.box_pierce_test(3)) == ["pit", "reflected"]


def test_gradients_in_float32(float32):
    y = NoisyAR().draw(12)
    y[3] = np.nan

    def exact(m):
        predicted = m.exact(np.append(y[:-1], np.nan))
        return (y[-1] - predicted.mean[-1]) / np.sqrt(predicted.variance[-1] + m.noise**2)

    found = jax.jit(jax.grad(lambda m: diagnostics.residuals(m, y).innovations[-1]))(NoisyAR())
    assert found.phi.dtype == jnp.float32
    np.testing.assert_allclose(list(found.params.values()), central_score(exact, NoisyAR()), atol=1e-4)


def test_reflections_reveal_missing_volatility():
    true = jf.models.StochasticVolatility(0.95, 0.4, 1.0)
    y = jf.simulate(true, 500, key=KEY).observations
    right, wrong = diagnostics.residuals(true, y), diagnostics.residuals(NoisyAR(0.0, 0.1, y.std()), y)
    assert right.box_pierce_test()["reflected"].p_value > 1e-5 > wrong.box_pierce_test()["reflected"].p_value
    assert f"{wrong.box_pierce_test()['absolute'].statistic:.1f}" in wrong.summary()
    gain = diagnostics.cumulative_log_likelihood_difference(right, wrong)
    np.testing.assert_allclose(gain, np.cumsum(right.increments - wrong.increments), atol=1e-9)


def test_a_comparison_skips_what_one_model_spends_on_a_flat_prior():
    y = NoisyAR().draw(12)
    proper, flat = jf.filter(NoisyAR(), y), jf.filter(jf.models.LocalLevel(0.9, 0.6), y)
    gain = diagnostics.cumulative_log_likelihood_difference(proper, flat)
    assert gain[0] == 0
    np.testing.assert_allclose(gain[-1], proper.increments[1:].sum() - flat.log_likelihood)
    with pytest.raises(ValueError, match="same data"):
        diagnostics.cumulative_log_likelihood_difference(proper, jf.filter(NoisyAR(), y[:1]))
    with pytest.raises(TypeError, match="second must be a result"):
        diagnostics.cumulative_log_likelihood_difference(proper, y)


@pytest.mark.parametrize(("ljung_box", "prefix"), [(False, "bp"), (True, "lb")])
def test_box_pierce_matches_statsmodels(ljung_box, prefix):
    columns = np.column_stack([NoisyAR(0.3).draw(80), NoisyAR(0.1).draw(80, seed=1)])
    found = diagnostics.box_pierce_test(
        np.vstack([[np.nan] * 2, columns]), 10, num_fitted=2, ljung_box=ljung_box
    )
    for i, column in enumerate(columns.T):
        exact = acorr_ljungbox(column, [10], boxpierce=True, model_df=2)
        # A leading gap costs no pairs.
        np.testing.assert_allclose(found.statistic[i], exact[f"{prefix}_stat"].item())
        np.testing.assert_allclose(found.p_value[i], exact[f"{prefix}_pvalue"].item())


def test_box_pierce_keeps_its_level_with_gaps():
    rng = np.random.default_rng(0)
    noise = np.where(rng.random((1000, 2000)) < 0.3, np.nan, rng.standard_normal((1000, 2000)))
    assert_mean_close(diagnostics.box_pierce_test(noise, 5, ljung_box=True).statistic, 5.0)


@pytest.mark.parametrize(
    ("series", "lags", "message"),
    [
        ([1.0, 2.0, np.nan], 2, "has 2"),
        ([1.0] * 5, 2, "constant"),
        ([1, 2, np.inf], 1, "infinite"),
        ([1, 2], 0, "lags"),
    ],
)
def test_box_pierce_refuses(series, lags, message):
    with pytest.raises(ValueError, match=message):
        diagnostics.box_pierce_test(series, lags)


def test_dates_are_kept():
    flow = jf.data.nile()
    first, second = (jf.diagnostics.residuals(jf.models.LocalLevel(120.0, s), flow) for s in (40.0, 1.0))
    table, gain = first.to_frame(), jf.diagnostics.cumulative_log_likelihood_difference(first, second)
    assert table.index.equals(flow.index)
    assert gain.index.equals(flow.index)
    np.testing.assert_allclose(table["predicted_mean"].iloc[1], flow.iloc[0])
    np.testing.assert_allclose(gain.iloc[-1], first.increments.sum() - second.increments.sum())
