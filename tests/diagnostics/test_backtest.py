import warnings

import numpy as np
import pandas as pd
import pytest
import scoringrules
from scipy import stats

import jaxfilter as jf
from tests.reference import NoisyAR, keys, two_gauges

TRACES, LENGTH, START = [], 60, 40
Y = pd.Series(NoisyAR().draw(LENGTH), pd.period_range("2000-01", periods=LENGTH, freq="M"))
Y.iloc[[5, 47]] = np.nan
INPUTS = dict(
    zip(("state", "observation"), np.random.default_rng(1).normal(0, 0.3, (2, LENGTH)), strict=True)
)


class Counted(NoisyAR):
    def transition(self, x, u):
        TRACES.append(1)
        return super().transition(x, u)

    @classmethod
    def from_data(cls, y, *, inputs=None):
        # The centre is never fitted, so whatever it saw of the data stays in every forecast.
        return cls(0.5, np.nanstd(y), 0.9, float(np.nanmean(y) + np.mean(inputs["state"])))


def run(model=Counted, y=Y, inputs=INPUTS, **settings):
    settings = {"start": START, "horizon": 2, "fixed": ["noise"], **settings}
    return jf.backtest(model, y, inputs=inputs, **settings)


@pytest.fixture(scope="module")
def expanding():
    return run(refit=6)


def exact(model, first, origin, step):
    y, stop = np.append(Y.iloc[first:origin], np.full(step, np.nan)), origin + step
    found = model.exact(y, {name: rows[first:stop] for name, rows in INPUTS.items()})
    return found.mean[-1] + INPUTS["observation"][stop - 1], np.sqrt(found.variance[-1] + 0.81)


@pytest.mark.parametrize("window", [None, START])
def test_each_forecast_is_the_exact_one_from_the_fit_to_its_window(expanding, window):
    result = expanding if window is None else run(refit=6, window=window)
    frame, estimates = (
        result.to_frame(),
        result.params.pivot(index="origin", columns="parameter", values="estimate"),
    )
    assert list(estimates.index) == list(Y.index[START - 1 :: 6])
    start = Counted.from_data(Y.iloc[:START], inputs={"state": INPUTS["state"][:START]})
    laws = []
    for row in frame.itertuples():
        origin = Y.index.get_loc(row.origin) + 1
        model = start.replace(**estimates.loc[: row.origin].iloc[-1])
        laws.append(exact(model, origin - (window or origin), origin, row.horizon))
        assert row.time == row.origin + row.horizon
    law, y = stats.norm(*np.transpose(laws)), Y[frame["time"]].to_numpy()
    crps = scoringrules.crps_normal(y, *np.transpose(laws))
    expected = [y, law.mean(), law.ppf(0.975), law.cdf(y), law.logpdf(y), -crps]
    np.testing.assert_allclose(
        frame[["observed", "mean", "upper", "pit", "logarithmic", "ranked_probability"]].T, expected
    )
    np.testing.assert_array_equal(
        frame["covered"], np.where(np.isnan(y), np.nan, np.abs(law.cdf(y) - 0.5) < 0.475)
    )

    # The last estimate maximises the likelihood of its own window.
    seen = slice(58 - (window or 58), 58)
    inputs = {name: rows[seen] for name, rows in INPUTS.items()}
    nearby = [
        model.replace(**{name: model.params[name] + step})
        for name in ("phi", "sigma")
        for step in (-2e-3, 2e-3)
    ]
    assert np.argmax([m.exact(Y.iloc[seen], inputs).log_likelihood for m in (model, *nearby)]) == 0


def test_later_data_change_no_earlier_forecast(expanding):
    y, inputs = Y.copy(), {name: rows.copy() for name, rows in INPUTS.items()}
    y.iloc[49:] = 2 * y.iloc[49:] + 1
    inputs["state"][51:] += 1
    with warnings.catch_warnings(action="ignore", category=jf.FilterWarning):
        before, after = expanding.to_frame(), run(y=y, inputs=inputs, refit=6).to_frame()
    columns, earlier = ["mean", "variance", "lower", "upper"], before["origin"] < Y.index[49]
    pd.testing.assert_frame_equal(before.loc[earlier, columns], after.loc[earlier, columns], check_exact=True)
    assert (before["mean"] != after["mean"])[~earlier].all()


def test_more_windows_and_more_refits_trace_nothing_more(expanding):
    count = len(TRACES)
    result = run(refit=2, start=str(Y.index[START]))
    assert result.params["origin"].nunique() == 10
    assert len(TRACES) == count > 0


def test_several_models_share_a_table(expanding):
    models = {"wrong": jf.Estimator(model=Counted(0.1, 0.1, 0.3), fit=False), "right": Counted}
    result = run(models, start=START - LENGTH, refit=6)
    table, frame = result.table.set_index(["model", "horizon"]), result.to_frame()
    pd.testing.assert_frame_equal(
        table.loc["right"].drop(columns=["gain", "gain_p"]),
        expanding.table.set_index("horizon").drop(columns="model"),
    )
    wrong, right = (frame.query(f"model == '{name}' and horizon == 2") for name in models)
    row = table.loc["wrong", 2]
    assert (row["count"], row["failures"]) == (18, 0)
    assert row["coverage"] == wrong["covered"].mean() < 0.7
    assert row["upper_tail"] == (wrong["pit"] > 0.95).sum() / 18
    assert row["berkowitz_p"] == jf.diagnostics.berkowitz_test(wrong["pit"][::2]).p_value < 0.01
    test = jf.diagnostics.score_difference_test(right["logarithmic"], wrong["logarithmic"], horizon=2)
    assert list(table.loc[("right", 2), ["gain", "gain_p"]]) == [test.difference, test.p_value]
    assert result.compare("right").query("horizon == 2")["difference"].iloc[0] == -test.difference
    assert f"{row['coverage']:.1%}*" in result.summary()
    assert list(result.index) == list(Y.index[START:])


@pytest.mark.slow
def test_a_random_filter_on_logged_vectors_gives_what_forecast_gives():
    model, method, key = two_gauges(1)[0], jf.filters.Bootstrap(64), keys(1)[0]
    y = pd.DataFrame(np.random.default_rng(0).standard_normal((6, 2)), columns=["a", "b"])
    y.iloc[:3, 1] = np.nan
    frame = jf.backtest(model, y, method, key=key, start=2, fit=False, logged=True).to_frame()
    last, found = frame[frame["time"] == 5], jf.forecast(model, y.iloc[:5], method, key=key)
    assert list(last["series"]) == ["a", "b"]
    np.testing.assert_allclose(last["pit"], found.cdf(y.iloc[5:])[0])
    np.testing.assert_allclose(last["joint_logarithmic"], found.log_prob(y.iloc[5:])[0] - y.iloc[5].sum())
    np.testing.assert_allclose(last["observed"], np.exp(y.iloc[5]))

    # The first value of "b" is what a filter would put in place of the missing ones before it.
    y.iloc[3:] += 0.5
    other = jf.backtest(model, y, method, key=key, start=2, fit=False, logged=True).to_frame()
    assert list(other["median"] == frame["median"]) == list(frame["time"] <= 3)


@pytest.mark.slow
def test_a_penalty_chosen_from_held_out_data_sees_nothing_later():
    noise = jf.errors.UnknownMasses(9, span=(-4, 4))
    model = jf.models.RealisedVolatility(0.005, 0.92, 0.04, 0.12, noise=noise)
    y = np.array(jf.simulate(model, 220, key=keys(1)[0]).observations)
    with warnings.catch_warnings(action="ignore", category=jf.FilterWarning):
        before, after = (
            jf.backtest(model, series, start=200, refit=8).to_frame()
            for series in (y, y + 0.1 * (np.arange(220) >= 210))
        )
    assert list(before["median"] == after["median"]) == list(before["time"] <= 210)


def test_a_failure_is_counted_and_explained(expanding):
    with pytest.warns(jf.FilterWarning, match="in trouble at 9 of 20 origins.*index 50"):
        result = run(Counted(), Y.where(np.arange(LENGTH) != 50, 1e200), fit=False)
    assert list(result.table["failures"]) == [9, 8]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"start": 60}, "must leave observations"),
        ({"start": "1990"}, "must leave observations"),
        ({"start": "soon"}, "cannot be placed"),
        ({"start": "2003", "y": Y.to_numpy()}, "has no dates"),
        ({"window": 41}, "only 40 observations"),
        ({"horizon": 21}, "at most 20"),
        ({"refit": 0}, "refit must be at least 1"),
        ({"refit": 2, "fit": False}, "no effect"),
        ({"level": 95}, "between 0 and 1"),
        ({"y": Y[::-1]}, "out of order"),
        ({"model": [NoisyAR()]}, "mapping by name"),
        ({"model": {"a": NoisyAR()}, "method": {"b": None}}, "method names 'b'"),
    ],
)
def test_bad_arguments(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(**settings)


def test_a_flat_prior_waits_for_an_observation_in_each_window():
    y = pd.Series([np.nan, 1.0, np.nan, np.nan, 4.0, 2.0], range(1990, 1996))
    with pytest.warns(jf.FilterWarning, match="from 1 of 4 origins are NaN"):
        result = jf.backtest(jf.models.LocalLevel(1.0, 2.0), y, start=1992, window=2, fit=False)
    np.testing.assert_allclose(
        result.to_frame()[["mean", "variance"]], [[1, 6], [1, 10], [np.nan, np.inf], [4, 6]]
    )
