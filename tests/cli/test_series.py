import dataclasses
import inspect
import io
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.cli.options import Inputs, Reading, Source, Transforms
from jaxfilter.cli.series import read_data


def read(file, horizon=0, **flags):
    groups = {"transforms": Transforms(), "inputs": Inputs(), "reading": Reading()}
    return read_data(Source(file=file, **groups | flags), horizon)


def test_every_option_of_the_reader_is_a_flag():
    options = set(inspect.signature(jf.data.read_series).parameters) - {"source", "column"}
    assert {field.name for field in dataclasses.fields(Reading)} == options


@pytest.mark.parametrize(
    ("first", "last"),
    [("1990", "1991"), ("1990Q1", "1991q4"), ("198911", "1991-10"), ("1990-01-01", "1991-10-01")],
)
def test_a_range_keeps_its_first_change(first, last):
    transforms = Transforms(log=True, difference=True, difference_lag=4, scale=100, demean=True)
    found = read("macro.csv", columns=["CPI"], first=first, last=last, transforms=transforms).y
    cpi = jf.data.us_macro()["cpi"]
    expected = 100 * np.log(cpi["1990":"1991"].to_numpy() / cpi["1989":"1990"].to_numpy())
    np.testing.assert_allclose(found, expected - expected.mean(), atol=1e-12)
    assert list(found.index) == list(cpi["1990":"1991"].index)


def test_values_outside_the_range_do_not_matter():
    Path("rows.csv").write_text("y\n-1\n1\n10\n0\n")
    found = read("rows.csv", first="2", last="3", transforms=Transforms(log=True)).y
    assert found.to_dict() == {2: 0.0, 3: pytest.approx(np.log(10))}


def test_inputs_lags_and_their_future_line_up_from_one_pipe(monkeypatch):
    text = "Datum;y;x\n2004;;0,5\n2003;4;0,4\n2002;3;0,3\n2001;2;0,2\n2000;1;0,1\n"
    monkeypatch.setattr(sys, "stdin", io.StringIO(text))
    data = read("-", 1, inputs=Inputs(["x"], intercept=True), lags=2)
    assert (list(data.y), list(data.y.index.year), list(data.future_index.year)) == (
        [3, 4],
        [2002, 2003],
        [2004],
    )
    np.testing.assert_array_equal(data.inputs, [[1, 0.3, 2, 1], [1, 0.4, 3, 2]])
    np.testing.assert_array_equal(data.future_inputs, [[1, 0.5, 4, 3]])
