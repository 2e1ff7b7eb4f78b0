"""Observation families and factor volatility from the shell."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxfilter as jf
from jaxfilter.cli.building import read_origin
from jaxfilter.cli.named_inputs import with_named_inputs
from jaxfilter.cli.series import Data

COUNTS = "-m 'structural(level, regression(1), poisson(exposure=at_risk))' --input at_risk --input law"


@pytest.fixture(autouse=True)
def cases(folder):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"at_risk": rng.integers(50, 900, 42), "law": rng.integers(0, 2, 42)})
    table["cases"] = rng.poisson(table.at_risk * np.exp(0.1 * rng.standard_normal(42).cumsum() - table.law))
    table["cases"] = table.cases.mask(table.index >= 40)
    table.set_axis(pd.date_range("2020", periods=42, freq="MS", name="date")).to_csv("cases.csv")
    return table


def test_a_shared_name_is_a_family_only_among_components():
    family = read_origin("structural(level, student-t(4, volatility=volatility(0.1)))").call.args[1]
    assert repr(family) == repr(jf.components.StudentT(4, volatility=jf.components.Volatility(0.1)))
    assert isinstance(
        read_origin("scalar-linear(noise=student-t(4))").call.kwargs["noise"], jf.errors.StudentT
    )
    assert isinstance(read_origin("general-local-level(gamma(2, 1))").call.args[0], jf.distributions.Gamma)
    assert read_origin("structural(level, binomial(level))").call.args[1].trials == "level"


def test_a_named_column_is_set_apart_from_the_regressors():
    table = np.arange(8.0).reshape(2, 4)
    data = Data(pd.Series([1, 2]), table, table + 8, input_names=(None, "a", "At risk", "b"))
    found = with_named_inputs(data, read_origin("structural(regression(3), poisson(at_risk))"))
    assert [x.tolist() for x in found.inputs.values()] == [[2, 6], [[0, 1, 3], [4, 5, 7]]]
    assert found.future_inputs["at_risk"].tolist() == [10, 14]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-m 'structural(level, poisson(at_risk))'", "add --input at_risk"),
        ("-m 'structural(level, poisson(at_risk))' --input at_risk --input law", "add regression(1)"),
        ("-m 'structural(level, regression, poisson(at_risk))' --input at_risk", "an --input of its own"),
        ("-m 'structural(level, binomial(law))' --input law", "at 2020-01-01"),
        ("-m 'structural(level, poisson)' --log", "whole non-negative counts"),
        ("-m factor-volatility", "a column for each series"),
    ],
)
def test_mistakes_get_one_line(shell, flags, message):
    code, _, said = shell(f"fit cases.csv -c cases {flags}")
    assert (code, said.count("\n")) == (2, 1)
    assert message in said


def test_both_meanings_of_a_name_are_described(shell):
    printed = shell("models student-t")[1]
    assert printed.splitlines().count("student-t") == 2
    assert ">>>" not in printed


@pytest.mark.slow
def test_counts_are_fitted_saved_smoothed_forecast_and_simulated(shell, cases):
    def table(line):
        code, printed, said = shell(f"{line} --json")
        assert code == 0, said
        return pd.DataFrame(json.loads(printed)["table"])

    fitted = table(f"fit cases.csv -c cases {COUNTS} --save fit.json").iloc[0]
    assert abs(fitted["estimate"] - 0.1) < 4 * fitted["std_error"]
    # A name, unlike a position, finds its column in any order.
    saved = "cases.csv --load fit.json --input law --input at_risk"
    smoothed = table(f"smooth {saved} -c cases --plot smooth.png")
    effect = smoothed.iloc[-1].filter(like="[regression.coefficients.0]").to_numpy()
    assert abs(effect[0] + 1) < 4 * effect[1] ** 0.5
    np.testing.assert_allclose(smoothed["mean[mean]"], smoothed["mean[rate]"] * cases.at_risk[:40])
    ahead = table(f"forecast {saved} -c cases --horizon 2")
    level = np.exp(smoothed["mean[level]"].iloc[-1] + effect[0] * cases.law[40:])
    np.testing.assert_allclose(ahead["mean"], cases.at_risk[40:] * level, rtol=0.05)
    drawn = table(f"simulate {saved}")["observation"]
    assert abs(drawn[0] - cases.at_risk[0]) < 5 * cases.at_risk[0] ** 0.5
