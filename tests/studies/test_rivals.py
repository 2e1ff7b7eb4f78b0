"""Several lengths, functions of the data as estimators, and pseudo-true values."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxfilter as jf
from tests.studies.setting import LENGTH, MODEL, small_study


def series(number, length=LENGTH, model=MODEL):
    key = jax.random.fold_in(jax.random.key(1), number)
    return np.asarray(jf.simulate(model, length, key=key).observations)


def spread(y):
    return {"change": jnp.diff(y).std()}


def test_each_length_is_the_study_of_that_length_alone(tmp_path):
    def weighted(y, inputs):
        return {"total": jnp.sum(y * inputs), "first": y[0]}

    inputs = np.arange(20.0)
    both = small_study(length=[20, 7], method=weighted, inputs=inputs, checkpoint=tmp_path)
    assert list(both.columns[:3]) == ["length", "level_scale", "method"]
    for length in (20, 7):
        alone = small_study(length=length, method=weighted, inputs=inputs[:length])
        rows = both[both["length"] == length].drop(columns="length").reset_index(drop=True)
        pd.testing.assert_frame_equal(rows, alone)
    assert both["estimate"][0] == pytest.approx(series(0, 20) @ inputs)
    again = small_study(length=[20, 7], method=weighted, inputs=inputs, checkpoint=tmp_path)
    pd.testing.assert_frame_equal(again, both)
    with pytest.raises(jf.CheckpointError, match="a list of lengths"):
        small_study(length=20, method=weighted, inputs=inputs, checkpoint=tmp_path)


def test_rivals_see_the_draws_that_the_fit_sees():
    def with_pandas(y):
        return pd.Series({"change": pd.Series(y).diff().std(ddof=0)})

    def refit(y):
        return jf.fit(MODEL, y)

    table = small_study(method=[None, spread, with_pandas, refit], grid=None, num_replications=4)
    rows = table.set_index(["method", "quantity"]).sort_index()
    expected = [np.diff(series(number)).std() for number in range(4)]
    np.testing.assert_allclose(rows.loc[("spread", "change"), "estimate"], expected)
    np.testing.assert_allclose(rows.loc[("with_pandas", "change"), "estimate"], expected)
    columns = ["truth", "estimate", "std_error", "covered"]
    np.testing.assert_allclose(rows.loc["refit"][columns], rows.loc["default"][columns], rtol=1e-4)


def test_a_rivals_standard_errors_give_the_coverage_of_theory():
    """The first change is normal with a known variance, so its 90% interval is exact."""

    def first_change(y):
        return {"drift": y[1] - y[0]}, {"drift": np.sqrt(2 + 0.25)}

    settings = {"truth": {"drift": 0.0}, "level": 0.9, "num_replications": 2000}
    row = small_study(length=2, method=first_change, grid=None, raw=False, **settings).iloc[0]
    assert abs(row["coverage"] - 0.9) < 4.5 * np.sqrt(0.09 / 2000)
    assert row["std_error"] == pytest.approx(1.5)


def test_pseudo_true_values_belong_to_their_estimator_and_follow_the_cell():
    def doubled(truth):
        return {"level_scale": 2 * truth.level_scale}

    table = small_study(method={"plain": None, "other": jf.Estimator(truth=doubled, std_errors="sandwich")})
    rows = table[table["quantity"] == "level_scale"]
    assert rows.groupby(["level_scale", "method"], sort=False)["truth"].first().tolist() == [0.5, 1, 1, 2]
    row, fit = rows[rows["method"] == "other"].iloc[0], jf.fit(MODEL, series(0), std_errors="sandwich")
    assert row["squared_error"] == pytest.approx((fit.params["level_scale"] - 1.0) ** 2, rel=1e-5)
    assert row["std_error"] == pytest.approx(fit.std_errors["level_scale"], rel=1e-4)
    with pytest.warns(jf.FitWarning, match="truth names chnage, but the quantities are change"):
        small_study(method=spread, truth={"chnage": 1.0})


def test_a_test_of_ones_own_has_its_exact_size_and_power():
    """The first change has the variance 2 + level_scale², and is tested against 2.25."""

    def p_value(trial):
        return 2 * jax.scipy.stats.norm.sf(jnp.abs(trial.observations[1] - trial.observations[0]) / 1.5)

    tests = {"p": p_value, "verdict": lambda trial: p_value(trial) < 0.05}
    settings = {"length": 2, "grid": {"level_scale": [0.5, 3.0]}, "num_replications": 2000}
    table = small_study(fit=False, tests=tests, raw=False, **settings)
    exact = np.repeat(2 * stats.norm.sf(stats.norm.ppf(0.975) * 1.5 / np.sqrt([2.25, 11.0])), 2)
    assert (abs(table["rejection"] - exact) < 4.5 * np.sqrt(exact * (1 - exact) / 2000)).all()
    assert table["rejection"][0] == table["rejection"][1]


@pytest.mark.filterwarnings("ignore::jaxfilter.FitWarning")
def test_a_null_is_tested_by_its_likelihood_ratio():
    def z(trial):
        return 2 * stats.norm.sf(abs(trial.model.level_scale - 0.5) / trial.fit.std_errors["level_scale"])

    tests = {"half": {"level_scale": 0.5}, "both": MODEL.params, "z": z}
    rows = small_study(tests=tests, num_replications=3).set_index(["quantity", "level_scale", "replication"])
    for scale, number in [(0.5, 0), (1.0, 2)]:
        y = series(number, model=MODEL.replace(level_scale=scale))
        fit, held = jf.fit(MODEL, y), jf.fit(MODEL, y, fixed=["level_scale"])
        expected = {
            "half": stats.chi2.sf(2 * (fit.log_likelihood - held.log_likelihood), 1),
            "both": stats.chi2.sf(2 * (fit.log_likelihood - jf.log_likelihood(MODEL, y)), 2),
            "z": 2 * stats.norm.sf(abs(fit.params["level_scale"] - 0.5) / fit.std_errors["level_scale"]),
        }
        for name, p in expected.items():
            row = rows.loc[name, scale, number]
            assert row["estimate"] == pytest.approx(p, rel=1e-3) and row["rejected"] == (p < 0.05)
        assert rows.loc["half", scale, number]["null_holds"] == (scale == 0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxfilter.FitWarning")
def test_a_null_on_the_boundary_gets_the_simulated_law():
    truth, null = MODEL.replace(level_scale=0.05), {"level_scale": 0.0}
    tests = {"null": null, "own": lambda trial: jf.likelihood_ratio_test(trial.fit, null)}
    rows = small_study(model=truth, grid=None, num_replications=4, tests=tests).groupby("quantity")[
        "estimate"
    ]
    expected = [
        jf.likelihood_ratio_test(jf.fit(truth, series(r, model=truth)), null).p_value for r in range(4)
    ]
    np.testing.assert_allclose([rows.get_group("null"), rows.get_group("own")], [expected] * 2)
    assert min(expected) < 1


def test_the_printed_table_rounds_to_the_errors_and_keeps_names_as_text():
    results = pd.DataFrame(
        {
            "length": [50, 50, 50, 50],
            "method": ["a_1", "a_1", "a_1", "=b"],
            "quantity": ["phi", "log_likelihood", "zero", "phi"],
            "truth": [0.5, np.nan, np.nan, 0.5],
            "mean": [0.4, -70.0, 0.4, 1234.9],
            "bias": [-0.10449, np.nan, np.nan, 1234.4],
            "bias_error": [0.0123, np.nan, np.nan, 234.0],
            "rejection": [np.nan, np.nan, 0.05, np.nan],
            "rejection_error": [np.nan, np.nan, 0.0218, np.nan],
            "null_holds": [np.nan, np.nan, 1.0, np.nan],
            "replications": 100,
            "failures": [0, 0, 0, 3],
            "doubts": 0,
        }
    )
    table = jf.study_table(results)
    header, _, *lines = (" ".join(line.split()) for line in str(table).splitlines()[:5])
    assert header == "length quantity method truth bias rejection failures"
    assert lines == [
        "50 phi a_1 0.5 -0.104 (0.012) 0",
        "=b 0.5 1230 (230) 3",
        "zero a_1 size 0.050 (0.022) 0",
    ]
    assert r"{lllrrrr}" in table.to_latex() and r"a\_1" in table.to_latex() and "'=b" in table.to_csv()
    assert table.to_frame().loc[(50, "phi", "a_1"), "bias"] == -0.10449
    with pytest.raises(ValueError, match="measures must be among"):
        jf.study_table(results, measures="power")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"length": []}, "different numbers"),
        ({"length": [60, 60]}, "different numbers"),
        ({"length": [60, 2.5]}, "whole number"),
        ({"method": lambda y, x: 0.0}, "takes the series"),
        ({"method": jf.Estimator(spread, fixed=["level_scale"])}, "takes no fixed"),
        ({"method": spread, "tests": {"a": lambda trial: 0.5}}, "only functions"),
        ({"method": lambda y: ({"a": 1.0}, {"b": 1.0})}, "Standard errors must"),
        ({"truth": 3.0}, "mapping from names"),
        ({"tests": {"level_scale": 0.0}}, "must map each test's name"),
        ({"tests": {"a": {"level": 0.0}}}, "fits a model with level free"),
        ({"tests": {"a": {"level_scale": -1.0}}}, "must be finite and"),
        ({"tests": {"a": lambda trial: 3.7}, "fit": False}, "must give a p-value"),
        ({"tests": {"a": lambda trial: trial.fit}, "fit": False}, "needs an estimator that fits"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        small_study(**changes)
