import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import jaxfilter as jf
from jaxfilter import components as parts
from jaxfilter import distributions as dist
from jaxfilter.core.arguments import as_data
from jaxfilter.core.structure import describe
from jaxfilter.inference.mle.panel.data import panel_series
from jaxfilter.support.labels import labels_of, outcomes

MODEL = jf.models.LocalLevel(noise_scale=1.0, level_scale=0.5)
VALUES = [3, 1, 4, 1, 5, 9]


@pytest.mark.parametrize(
    "convert",
    [list, np.array, jax.numpy.array, pd.Series, pd.DataFrame, lambda v: pd.Series(v, dtype="Int64")],
)
def test_every_container_gives_the_same_table(convert):
    expected = jf.filter(MODEL, np.array(VALUES, float)).to_frame()
    np.testing.assert_array_equal(jf.filter(MODEL, convert(VALUES)).to_frame(), expected)


@pytest.mark.parametrize("verb", [jf.filter, jf.smooth])
def test_dates_come_back_with_the_numbers(verb):
    y = pd.Series([3, None, 4, 1, 5, 9], pd.date_range("2020-01-01", periods=6, freq="MS"), dtype="Int64")
    result = verb(MODEL, y)
    table = result.to_frame(level=0.9)
    assert table.index.equals(y.index)
    np.testing.assert_allclose(table["upper"] - table["mean"], 1.6448536 * np.sqrt(result.variance), 1e-6)
    assert table["increment"].iloc[1] == 0
    assert jax.jit(lambda model: verb(model, y))(MODEL).index.equals(y.index)


@pytest.mark.parametrize("convert", [pd.Index, pd.DatetimeIndex.to_period, lambda days: days.astype(str)])
def test_dates_out_of_order_are_refused(convert):
    backwards = pd.Series(VALUES, convert(pd.date_range("2020-01-01", periods=6))[::-1])
    with pytest.raises(ValueError, match=r"dates of y .*sort_index"):
        jf.filter(MODEL, backwards)
    with pytest.raises(ValueError, match="dates of inputs"):
        jf.filter(MODEL, VALUES, inputs=backwards)


def test_a_list_may_hold_the_missing_value_of_pandas():
    result = jf.filter(MODEL, [3, 1, pd.NA, 1, None, 9])
    np.testing.assert_array_equal(result.increments == 0, [True, False, True, False, True, False])
    assert f"log_likelihood={result.log_likelihood:.3f}, method=Kalman()" in repr(result)


class Regression(jf.Model):
    noise: float = jf.param(jf.positive, default=1.0)

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, u):
        return dist.Normal(0.5 * x, 1.0)

    def observation(self, x, u):
        return dist.Normal(x + u[0] - 10 * u[1], self.noise)


MONTHS = pd.date_range("2020-01-01", periods=9, freq="MS")
KNOWN = pd.DataFrame({"price": np.arange(9.0), "heat": np.cos(np.arange(9))}, MONTHS)
Y = pd.Series(VALUES, MONTHS[:6], float)
KEY = jax.random.key(0)
PRIORS = {"noise": dist.LogNormal(0.0, 1.0)}
VERBS = {
    **{verb.__name__: verb for verb in (jf.log_likelihood, jf.filter, jf.smooth, jf.fit, jf.forecast)},
    **{verb.__name__: verb for verb in (jf.backtest, jf.diagnostics.residuals, jf.online)},
    "fit a class": lambda _, y, inputs: jf.fit(jf.models.LocalLevel, y, inputs=inputs),
    "profile": partial(jf.profile, parameter="noise"),
    "learn": partial(jf.learn, key=KEY, priors=PRIORS),
    "sample_posterior": partial(jf.sample_posterior, key=KEY, priors=PRIORS),
    "likelihood_grid": partial(jf.likelihood_grid, grid={"noise": [1.0, 2.0]}),
    "study": lambda model, y, inputs: jf.study(model, y=y, inputs=inputs, key=KEY),
    "fit_panel": lambda model, y, inputs: jf.fit_panel(model, [y], inputs=[inputs]),
    "from_data": lambda _, y, inputs: jf.models.Structural.from_data(y, parts.Regression(2), inputs=inputs),
}


@pytest.mark.parametrize("verb", VERBS.values(), ids=VERBS)
def test_every_verb_holds_its_data_to_their_dates(verb):
    with pytest.raises((ValueError, jf.FilterError), match="dates of inputs are not those of y"):
        verb(Regression(), Y, inputs=KNOWN[1:7])
    with pytest.raises((ValueError, jf.FilterError), match="dates of y are out of order"):
        verb(Regression(), Y[::-1], inputs=KNOWN[:6].to_numpy())


@pytest.mark.parametrize(
    "convert",
    [lambda table: table, lambda table: pl.from_pandas(table.reset_index()), xr.DataArray],
    ids=["pandas", "polars", "xarray"],
)
def test_future_inputs_go_by_name_and_date(convert):
    forecast = partial(jf.forecast, Regression(), convert(Y.to_frame()), inputs=convert(KNOWN[:6]), horizon=3)
    last = jf.filter(Regression(), VALUES, inputs=KNOWN[:6].to_numpy()).mean[-1]
    ahead = forecast(future_inputs=convert(KNOWN.iloc[6:, ::-1]))
    np.testing.assert_allclose(ahead.mean, last * 0.5 ** np.arange(1, 4) + KNOWN[6:].to_numpy() @ [1, -10])
    assert list(ahead.index) == list(MONTHS[6:])
    with pytest.raises(ValueError, match="do not follow"):
        forecast(future_inputs=convert(KNOWN[:3]))
    with pytest.raises(ValueError, match="do not follow"):
        ahead.log_prob(convert(Y[3:].to_frame()))


def test_a_saved_stream_remembers_the_names_of_its_inputs(tmp_path):
    jf.save(jf.online(Regression(), Y[:5], inputs=KNOWN[:5]), tmp_path / "state.json")
    stream = jf.load(tmp_path / "state.json", classes=[Regression]).update(
        Y.iloc[5], inputs=KNOWN.iloc[5, ::-1]
    )
    right = jf.forecast(Regression(), Y, inputs=KNOWN[:6], future_inputs=KNOWN[6:], horizon=3)
    np.testing.assert_allclose(stream.forecast(3, future_inputs=KNOWN.iloc[6:, ::-1]).mean, right.mean)
    with pytest.raises(ValueError, match="do not follow"):
        stream.forecast(3, future_inputs=KNOWN[5:8])


def test_outcomes_and_the_tables_of_a_panel_go_by_name():
    labels, swapped = labels_of(KNOWN[:6]), KNOWN.iloc[:, ::-1]
    np.testing.assert_array_equal(outcomes(swapped[6:], labels), KNOWN[6:])
    np.testing.assert_array_equal(outcomes(swapped.iloc[6], labels), KNOWN.iloc[6])
    series, *_ = panel_series([KNOWN, swapped], [KNOWN, swapped])
    np.testing.assert_array_equal(series[1], [KNOWN, KNOWN])
    dated, *_ = panel_series(pl.from_pandas(KNOWN.reset_index()), None)
    assert list(dated) == ["price", "heat"]


def test_a_model_that_reads_inputs_by_name_is_told_how():
    named = type(
        "Named", (Regression,), {"observation": lambda self, x, u: dist.Normal(x + u["heat"], 1.0)}
    )()
    with pytest.raises(TypeError, match="Pass a table with named columns"):
        jf.filter(named, Y, inputs=KNOWN[:6].to_numpy())
    assert describe(
        named, as_data(Y, {name: KNOWN[:6][name] for name in KNOWN.columns})[1]
    ).observation.linear


def test_a_simulation_has_the_dates_of_its_inputs():
    assert jf.simulate(Regression(), 9, key=KEY, inputs=KNOWN).to_frame().index.equals(MONTHS)


def test_scores_of_other_dates_are_not_compared():
    with pytest.raises(ValueError, match="dates of second are not those of first"):
        jf.diagnostics.score_difference_test(Y[1:], Y[:-1])


@pytest.mark.slow
def test_pandas_data_import_neither_polars_nor_xarray():
    script = (
        "import sys, jaxfilter as jf; jf.forecast(jf.models.LocalLevel(1.0, 1.0), jf.data.nile()).to_frame();"
        "sys.exit(bool({'polars', 'xarray'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
