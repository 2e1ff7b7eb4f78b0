import datetime

import jax
import numpy as np
import pandas as pd
import pytest

import jaxfilter as jf
from jaxfilter.support.labels import labels_of

MODEL = jf.models.LocalLevel(noise_scale=1.0, level_scale=0.5)
VALUES = [3, 1, 4, 1, 5, 9]


def dates(*texts):
    return pd.DatetimeIndex(texts)


@pytest.mark.parametrize(
    ("past", "future"),
    [
        (dates("2020-11-01", "2020-12-01"), dates("2021-01-01", "2021-02-01")),
        (dates("2019-09-30", "2019-11-30", "2019-12-31"), dates("2020-01-31", "2020-02-29")),
        (dates("2020-04-01", "2020-07-01", "2020-10-01"), dates("2021-01-01", "2021-04-01")),
        (dates("2024-05-31", "2024-06-28", "2024-07-31"), dates("2024-08-30", "2024-09-30")),
        (dates("2024-06-03", "2024-07-01", "2024-08-01"), dates("2024-09-02", "2024-10-01")),
        (dates("2001-07-15", "2002-07-15"), dates("2003-07-15", "2004-07-15")),
        (dates("2024-07-01", "2024-07-02", "2024-07-03", "2024-07-05", "2024-07-11", "2024-07-12"),
         dates("2024-07-15", "2024-07-16")),
        (dates("2024-07-04", "2024-07-05", "2024-07-06"), dates("2024-07-07", "2024-07-08")),
        (dates("2024-01-05", "2024-01-12", "2024-01-26"), dates("2024-02-02", "2024-02-09")),
        (dates("2024-01-05 10:00", "2024-01-05 10:05"), dates("2024-01-05 10:10", "2024-01-05 10:15")),
        (pd.Index([datetime.date(2020, 1, 1), datetime.date(2020, 2, 1)]), dates("2020-03-01", "2020-04-01")),
        (pd.period_range("1959Q3", periods=2, freq="Q"), pd.period_range("1960Q1", periods=2, freq="Q")),
        (pd.Index([1950, 1955, 1960]), pd.Index([1965, 1970])),
        (pd.Index(["2020-01-31", "2020-02-29"]), dates("2020-03-31", "2020-04-30")),
        (dates("2020-01", "2020-02").astype("timestamp[s][pyarrow]"), dates("2020-03", "2020-04")),
        (pd.to_timedelta([1, 2], "h"), pd.to_timedelta([3, 4], "h")),
        (pd.Index(["2020-01-31", "total"]), pd.Index([2, 3])),
        (pd.Index(["a", "b", "c"]), pd.Index([3, 4])),
    ],
)  # fmt: skip
def test_labels_continue_in_their_rhythm(past, future):
    assert list(labels_of(pd.Series(0.0, past)).future(len(past), 2)) == list(future)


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
