"""The Markov-switching models, against statsmodels and against sums over every path."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

import jaxfilter as jf
from jaxfilter.models import MarkovAutoregression, MarkovRegression

MACRO = jf.data.us_macro().iloc[1:]
GROWTH = 100 * np.log(jf.data.us_macro()["realgdp"]).diff().dropna()
TWO = np.array([[0.8, 0.2], [0.1, 0.9]])
THREE = np.array([[0.7, 0.2, 0.1], [0.1, 0.8, 0.1], [0.05, 0.25, 0.7]])


def assert_same(model, y, inputs, peer, values):
    theirs = peer.smooth(np.concatenate([np.ravel(x) for x in [model.transition_matrix[:, :-1].T, *values]]))
    ours, skipped = jf.smooth(model, y, inputs=inputs), len(y) - theirs.nobs
    assert ours.log_likelihood == pytest.approx(theirs.llf, abs=1e-8)
    np.testing.assert_allclose(
        ours.probabilities()[skipped:], theirs.smoothed_marginal_probabilities, atol=1e-9
    )
    np.testing.assert_allclose(model.expected_durations, theirs.expected_durations)


def test_a_regression_on_inputs_and_a_lag_is_that_of_statsmodels():
    y, inputs = MACRO["tbilrate"].to_numpy(), MACRO[["infl", "unemp"]].to_numpy()
    slopes = np.array([[0.1, 0.0], [0.05, -0.1], [0.2, 0.1]])
    model = MarkovRegression(THREE, [0.0, 0.5, 1.0], [0.3, 0.6, 2.0], slopes, [0.85])
    switching = {"switching_variance": True, "switching_exog": [True, True, False]}
    peer = sm.tsa.MarkovRegression(y[1:], 3, exog=np.column_stack([inputs[1:], y[:-1]]), **switching)
    assert_same(model, y, inputs, peer, [model.intercept, slopes.T, model.ar, model.scale**2])


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        MarkovAutoregression(TWO, [-0.4, 1.1], 0.8, [0.2, 0.1, -0.1, 0.05]),
        MarkovAutoregression(THREE, [-0.4, 0.6, 1.4], 0.8, [[0.2, 0.1], [0.5, -0.2], [0.0, 0.3]]),
        MarkovAutoregression(TWO, [-0.4, 1.1], [1.2, 0.5], [[0.2], [0.5]]),
    ],
    ids=["hamilton", "slopes", "variance"],
)
def test_an_autoregression_is_that_of_statsmodels(model):
    switching = {"switching_ar": model.ar.ndim == 2, "switching_variance": model.scale.ndim == 1}
    peer = sm.tsa.MarkovAutoregression(GROWTH.to_numpy(), len(model.mean), model.ar.shape[-1], **switching)
    assert_same(model, GROWTH, None, peer, [model.mean, model.scale**2, model.ar.T])


@pytest.mark.slow
def test_an_autoregression_with_a_gap_is_the_sum_over_every_path_and_so_is_its_forecast():
    means, scales, ar = np.array([-0.4, 1.1]), np.array([1.2, 0.5]), np.array([[0.2, 0.3], [0.5, -0.2]])
    model, y = (
        MarkovAutoregression(TWO, means, scales, ar),
        np.array([0.3, 1, -0.8, 2, np.nan, 0.1, 1.4, 0.9]),
    )
    paths = np.array(list(itertools.product([0, 1], repeat=len(y) + 2)))
    logs = np.log(np.array([1, 2])[paths[:, 0]] / 3 * TWO[paths[:, :-1], paths[:, 1:]].prod(axis=1))
    gaps = np.append(y, [0, 0]) - means[paths]
    for t in (2, 3, 7, 8, 9):
        expected = np.sum(ar[paths[:, t]] * gaps[:, [t - 1, t - 2]], axis=1)
        if t < len(y):
            logs += stats.norm.logpdf(gaps[:, t], expected, scales[paths[:, t]])
        else:
            gaps[:, t] = expected
    weights, result = special.softmax(logs), jf.smooth(model, y, num_paths=50, key=jax.random.key(0))
    assert result.log_likelihood == pytest.approx(special.logsumexp(logs), abs=1e-10)
    np.testing.assert_allclose(model.series(result)["regime"].mean, weights @ paths[:, :-2], atol=1e-10)
    np.testing.assert_array_equal(result.paths[:, 1:, 1:], result.paths[:, :-1, :-1])
    ahead = jf.forecast(model, y, horizon=2)
    np.testing.assert_allclose(ahead.probabilities()[:, 1], weights @ paths[:, -2:], atol=1e-10)
    # The second period rests on 16,384 simulated paths.
    errors = np.abs(ahead.mean - weights @ (gaps + means[paths])[:, -2:])
    np.testing.assert_array_less(errors, [1e-10, 4 * np.sqrt(ahead.variance[1] / 2**14)])


@pytest.mark.slow
def test_hamiltons_estimates_from_the_data_alone():
    from statsmodels.tsa.regime_switching.tests.test_markov_autoregression import rgnp

    fit = jf.fit(MarkovAutoregression.from_data(rgnp, order=4), rgnp)
    assert (fit.log_likelihood, fit.num_observations, fit.notes) == (
        pytest.approx(-181.26339, abs=1e-5),
        131,
        (),
    )
    np.testing.assert_allclose(fit.model.mean, [-0.3588, 1.1635], atol=1e-4)
    np.testing.assert_allclose(fit.std_errors["mean"], [0.2645, 0.0745], atol=1e-3)


@pytest.mark.slow
def test_a_fit_leaves_a_poor_start_and_orders_the_regimes_unless_one_is_pinned():
    y = MACRO["realint"].to_numpy()
    best = sm.tsa.MarkovRegression(y, 2).fit(search_reps=20, rng=0).llf
    alike = MarkovRegression([[0.5, 0.5], [0.5, 0.5]], [1.3, 1.3], 2.7)
    with pytest.warns(jf.FitWarning):
        assert jf.fit(alike, y, starts=[], max_steps=1).log_likelihood < best - 10
    fit = jf.fit(alike, y)
    assert fit.log_likelihood > best - 1e-6
    assert fit.model.intercept[0] < fit.model.intercept[1]
    swapped = fit.model.replace(
        intercept=fit.model.intercept[::-1], transition_matrix=fit.model.transition_matrix[::-1, ::-1]
    )
    again = jf.fit(swapped, y, starts=[])
    np.testing.assert_allclose(again.to_frame(), fit.to_frame(), atol=1e-3)
    pinned = jf.fit(swapped, y, fixed=["intercept"])
    np.testing.assert_allclose(pinned.model.transition_matrix, swapped.transition_matrix, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("units", [1.0, 1e-5])
def test_a_variance_that_collapses_on_repeated_values_is_named(units):
    y = units * np.random.default_rng(0).standard_normal(120)
    y[40:70] = 0.0
    with pytest.warns(jf.FitWarning) as caught:
        fit = jf.fit(MarkovRegression.from_data(y, switching_variance=True), y, starts=[])
    assert not fit.converged
    assert any(
        "collapses" in str(w.message) and "30 observation(s), first at index 40" in str(w.message)
        for w in caught
    )


@pytest.mark.slow
def test_a_narrow_regime_with_many_observations_is_no_collapse_and_one_outlier_is_passed_over():
    truth = MarkovRegression([[0.95, 0.05], [0.05, 0.95]], 0.0, [1e-3, 1.0])
    y = jf.simulate(truth, 200, key=jax.random.key(0)).observations
    assert jf.fit(truth, y).notes == ()
    y = np.array(jf.simulate(truth.replace(scale=[0.4, 1.0]), 200, key=jax.random.key(0)).observations)
    y[100] = 4.0
    spike = MarkovRegression([[0.99, 0.01], [0.9, 0.1]], [0.0, 4.0], [0.8, 1e-3])
    with pytest.warns(jf.FitWarning) as caught:
        alone = jf.fit(spike, y, starts=[])
    assert any("1 observation(s), first at index 100" in str(w.message) for w in caught)
    fit = jf.fit(spike, y)
    assert fit.converged
    assert fit.log_likelihood < alone.log_likelihood


@pytest.mark.slow
def test_a_panel_finds_what_each_fit_finds_and_a_study_keeps_the_numbering_of_its_truth():
    series = {"rate": MACRO["realint"].to_numpy(), "jobless": MACRO["unemp"].to_numpy()[:150]}
    panel = jf.fit_panel(MarkovRegression, series)
    each = [jf.fit(MarkovRegression, y) for y in series.values()]
    assert panel.log_likelihood == pytest.approx(sum(fit.log_likelihood for fit in each), abs=1e-6)
    for means in ([-2.0, 2.0], [2.0, -2.0]):
        truth = MarkovRegression(TWO, means, 1.0)
        runs = jf.study(truth, 200, key=jax.random.key(0), num_replications=8, raw=True)
        rows = runs[runs["quantity"].str.startswith("intercept")]
        np.testing.assert_array_less(np.abs(rows["estimate"] - rows["truth"]), 5 * rows["std_error"])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: MarkovRegression([[0.9, 0.2], [0.1, 0.8]], [0, 1], 1.0), "each row sums to 1"),
        (lambda: MarkovRegression(TWO, [0, 1, 2], 1.0), r"each of the 2 regimes, but has shape \(3,\)"),
        (lambda: MarkovAutoregression(TWO, [0, 1], 1.0, 0.5), "ar of MarkovAutoregression must be a vector"),
        (lambda: MarkovAutoregression(THREE, [0, 1, 2], 1.0, np.zeros(8)), "19,683 histories"),
        (lambda: MarkovRegression.from_data(GROWTH, switching_mean=False), "Nothing switches"),
        (lambda: MarkovRegression.from_data(GROWTH, num_regimes=1), "num_regimes"),
        (lambda: MarkovRegression.from_data(GROWTH[:6], order=3), "more coefficients than complete"),
        (lambda: jf.filter(MarkovRegression(np.eye(2), [0, 1], 1.0), GROWTH), "separate parts"),
        (
            lambda: jf.filter(MarkovRegression(TWO, 0.0, 1.0, [1.0, 2.0]), GROWTH, inputs=GROWTH),
            "for 2 input",
        ),
        (
            lambda: jf.filter(MarkovAutoregression(TWO, 0.0, 1.0, [0.5]), GROWTH, inputs=GROWTH),
            "takes no inputs",
        ),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@pytest.mark.slow
def test_the_plot_shades_the_most_likely_path_at_its_dates():
    from matplotlib import dates, pyplot

    y = pd.Series([0.0, 0.1, 5.0, 5.1, 0.2], pd.date_range("2020-01-01", periods=5))
    result = jf.smooth(MarkovRegression(TWO, [0.0, 5.0], 1.0), y)
    top, bottom = jf.plots.regimes(result, y, names=["low", "high"])
    for ax in (top, bottom):
        inside = [
            ax.collections[1].get_paths()[0].contains_point((day, 0.5)) for day in dates.date2num(y.index)
        ]
        assert inside == [False, False, True, True, False]
    with pytest.raises(ValueError, match="a name for each of the 2"):
        jf.plots.regimes(result, names=["one"])
    with pytest.raises(ValueError, match="need a finite state"):
        jf.plots.regimes(jf.filter(jf.models.LocalLevel(1.0, 1.0), y))
    pyplot.close("all")
