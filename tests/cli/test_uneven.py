"""Files whose times are uneven."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxfilter as jf
from tests import feedback_models
from tests import gaussian_process as gp

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("default::jaxfilter.FilterWarning")]
KNOWN = "-m 'structural(ornstein-uhlenbeck(3, 1, unit=year), noise(0.5))'"


def table(found):
    assert found[0] == 0, found[2]
    return pd.read_csv(io.StringIO(found[1]))


def test_a_model_in_continuous_time_takes_absent_years(shell):
    y = ((jf.data.nile() - 900) / 150).sample(40, random_state=0).sort_index()
    y.to_csv("some.csv")
    later = pd.to_datetime(["1971-03-01", "1980-01-01"])
    years = (y.index.append(later) - y.index[0]).days.to_numpy() / 365.25
    ahead = table(shell(f"forecast some.csv {KNOWN} --no-fit --at 1971-03 --at 1980 --plot fan.svg"))
    exact = gp.conditional(gp.matern(years, 3.0, 1.0, 0.5), 0.5, y.to_numpy())[0]
    np.testing.assert_allclose(ahead["mean"], exact[40:], atol=1e-6)
    assert ahead["date"].tolist() == ["1971-03-01", "1980-01-01"]
    assert "dates jump" in shell("fit some.csv -m local-level")[2]
    assert "give --horizon in place" in shell("forecast nile.csv -m local-level --at 1980")[2].lower()
    assert table(shell(f"simulate some.csv --date-column date {KNOWN}"))["date"].tolist() == list(
        y.index.astype(str)
    )


def test_times_that_are_numbers(shell):
    times, y = gp.uneven(60)
    pd.DataFrame({"hours": times, "y": y}).to_csv("assay.csv", index=False)
    model = "-m 'structural(matern(nu=0.5), noise)'"
    assert "Name a column of times with --time" in shell(f"fit assay.csv -c y {model}")[2]
    assert shell(f"fit assay.csv --time hours {model} --save fit.json")[0] == 0
    fit = jf.load("fit.json")
    timescale, scale, noise = fit.params.values()
    assert fit.log_likelihood == pytest.approx(
        gp.log_likelihood(gp.matern(times, timescale, scale, 0.5), noise, y)
    )
    assert len(table(shell("smooth assay.csv --time hours --to 20.5 --load fit.json"))) == np.sum(
        times <= 20.5
    )
    assert "with --at" in shell("forecast assay.csv --time hours --load fit.json --horizon 2")[2]
    assert table(shell("forecast assay.csv --time hours --load fit.json --at 500"))["time"].tolist() == [500]


def test_a_model_that_counts_rows_is_warned_of_absent_days(shell):
    days = pd.date_range("2024-01-01", periods=60, name="date").delete([20, 21])
    pd.Series(np.sin(np.arange(58.0)), days, name="y").to_csv("days.csv")
    line = "filter days.csv -m 'local-level(1, 1)' --no-fit"
    assert shell(line)[2].count("2024-01-23 follows 2024-01-20") == 1
    assert shell(f"{line} --gaps ignore")[2] == ""


def test_a_model_of_one_s_own_that_reads_its_past(shell):
    line = f"smooth macro.csv -c infl -m {feedback_models.__file__}:Echo --no-fit --plot states.svg"
    y = jf.data.us_macro()["infl"].to_numpy()
    assert table(shell(line))["mean"].iloc[-1] == pytest.approx(feedback_models.Echo().exact(y).mean[-1])


def test_volatility_with_leverage(shell):
    line = "forecast macro.csv -c realinv --log --difference --demean --horizon 3 --no-fit"
    ahead = table(shell(f"{line} -m 'leverage-volatility(0.9, 0.3, 0.04, -0.5)'"))
    y = np.log(jf.data.us_macro()["realinv"]).diff().dropna()
    exact = jf.forecast(jf.models.LeverageVolatility(0.9, 0.3, 0.04, -0.5), y - y.mean(), horizon=3)
    np.testing.assert_allclose(ahead["variance"], exact.variance, rtol=1e-5)
