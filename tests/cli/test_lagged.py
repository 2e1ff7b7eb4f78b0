"""ARIMA, vector autoregressions and dynamic factors from the shell."""

import numpy as np
import pandas as pd
import pytest

import jaxfilter as jf
from jaxfilter import components as c
from jaxfilter.cli.building import read_origin

COLUMNS = "-c realcons -c realinv -c realdpi"


@pytest.fixture(autouse=True)
def growth(folder):
    table = 100 * np.log(jf.data.us_macro()[["realcons", "realinv", "realdpi"]]).diff().iloc[1:]
    table.iloc[-1, 1] = np.nan
    table.to_csv("growth.csv")
    return table


def test_orders_and_values_are_read():
    found = read_origin("structural(arima(0, 1, 1, seasonal=(0, 1, 1, 12), ma=-0.4), var(2, mean=none))")
    expected = (c.ARIMA(0, 1, 1, (0, 1, 1, 12), ma=[-0.4]), c.VAR(2, mean=None))
    assert repr(found.call.args) == repr(expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "parts"),
    [
        ("arima(1, 0, 1)", [c.ARIMA(1, 0, 1)]),
        ("var", [c.VAR()]),
        ("dynamic-factors, noise", [c.DynamicFactors(), c.Noise()]),
    ],
)
def test_a_saved_fit_is_that_of_python_and_can_be_smoothed(shell, growth, text, parts):
    y, columns = (growth.realcons, "-c realcons") if "arima" in text else (growth, COLUMNS)
    assert shell(f"fit growth.csv {columns} -m 'structural({text})' --save fit.json")[0] == 0
    expected = jf.fit(jf.models.Structural.from_data(y, *parts), y)
    assert jf.load("fit.json").log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-6)
    assert shell(f"smooth growth.csv {columns} --load fit.json -o states.csv")[0] == 0
    signal = expected.model.series(jf.smooth(expected.model, y))["signal"].mean
    found = pd.read_csv("states.csv").filter(like="mean[signal")
    np.testing.assert_allclose(found, signal.reshape(len(y), -1), atol=1e-3)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-c realcons -m 'structural(arima(ar=1.2))'", "must be stationary"),
        ("-c realcons -m 'structural(dynamic-factors(2), noise)'", "2 factors, but only 1 series"),
    ],
)
def test_mistakes_get_one_line(shell, flags, message):
    code, _, said = shell(f"fit growth.csv {flags}")
    assert (code, said.count("\n")) == (2, 1)
    assert message in said
