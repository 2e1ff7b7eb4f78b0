import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import jaxfilter as jf
from jaxfilter.streaming.calendar import Calendar, admit
from jaxfilter.support.labels import continued

INDEXES = {
    "month ends": pd.date_range("2020-01-31", periods=50, freq="ME", name="month"),
    "mid-months": pd.date_range("2020-01-15", periods=50, freq=pd.DateOffset(months=1)),
    "weekdays": pd.DatetimeIndex(list(pd.bdate_range("2024-01-01", periods=50))),
    "days across a change of clocks": pd.date_range("2024-02-14", periods=50, tz="Europe/Paris"),
    "hours at an offset": pd.date_range("2024-02-14 00:00+05:30", periods=50, freq="h"),
    "fiscal quarters": pd.period_range("1990Q1", periods=50, freq="Q-MAR"),
    "YYYYMM": pd.date_range("2020", periods=50, freq="MS").strftime("%Y%m").astype(int),
    "trading days as periods": pd.bdate_range("2024-01-01", periods=50).to_period("D"),
    "durations": pd.to_timedelta(range(50), "ms"),
    "years": pd.Index(range(1900, 2000, 2), name="year"),
}


def after_three_updates(index, path):
    stream = jf.online(jf.models.LocalLevel(1.0, 0.5), pd.Series(np.arange(44.0), index[:44]))
    jf.save(stream.update(1.0), path)
    return jf.load(path).update(None).update(2.0).forecast(3).index


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_forecasts_continue_the_dates_through_updates_and_a_save(index, tmp_path):
    found = after_three_updates(index, tmp_path / "state.json")
    assert (list(found), found.name) == (list(index[47:]), index.name)


def test_labels_with_no_rhythm_give_way_to_positions(tmp_path):
    assert list(after_three_updates([f"row {i}" for i in range(44)], tmp_path / "state.json")) == [47, 48, 49]


DAYS = pd.bdate_range("2024-03-04", periods=30).drop(pd.to_datetime(["2024-03-29", "2024-04-01"]))
TABLE = pd.DataFrame({"a": np.arange(28.0), "b": -np.arange(28.0)}, pd.DatetimeIndex(DAYS, freq=None))


def test_a_dated_row_moves_the_calendar_only_where_it_was_not_foreseen():
    calendar = first = Calendar.of(TABLE[:15])
    for t in range(15, 22):
        y, _, calendar = admit(calendar, t, TABLE.iloc[t, ::-1] if t != 17 else [17.0, -17.0], None)
        assert list(y) == [t, -t]
        assert (calendar is first) == (t < 19)
    assert list(calendar.after(22).future(22, 3)) == list(DAYS[22:25])


@pytest.mark.parametrize(
    "row",
    [
        lambda t: TABLE.iloc[t, ::-1],
        lambda t: TABLE.iloc[[t], ::-1],
        lambda t: pl.from_pandas(TABLE.iloc[[t], ::-1].reset_index()),
        lambda t: xr.DataArray(TABLE, dims=["time", "series"])[t, ::-1],
    ],
    ids=["row", "slice", "polars", "xarray"],
)
def test_rows_of_any_library_go_by_name_and_date(row):
    calendar = Calendar.of(TABLE[:15], {"u": TABLE[:15]})
    y, inputs, _ = admit(calendar, 15, row(15), {"u": row(15)})
    assert list(y) == list(inputs["u"]) == [15, -15]
    with pytest.raises(ValueError, match="out of order: 2024-03-07 comes after 2024-03-22"):
        admit(calendar, 15, row(3), None)
    with pytest.raises(ValueError, match="dates of inputs are out of order"):
        admit(calendar, 15, [1.0, 2.0], {"u": row(3)})
    with pytest.raises(ValueError, match="are not those of y"):
        admit(calendar, 15, row(15), {"u": row(16)})


def test_a_stream_that_began_empty_takes_its_labels_from_its_rows():
    calendar = admit(None, 0, TABLE.iloc[0], None)[2]
    for t in range(1, 10):
        y, _, calendar = admit(calendar, t, TABLE.iloc[t, ::-1], None)
        assert list(y) == [t, -t]
    assert list(calendar.after(10).future(10, 2)) == list(DAYS[10:12])
    with pytest.raises(ValueError, match=r"columns \['a', 'c'\], not \['a', 'b'\]"):
        admit(calendar, 10, TABLE.iloc[10].rename({"b": "c"}), None)


def test_dates_of_the_inputs_alone_are_checked_but_label_nothing():
    labels = Calendar.of(np.ones(15), TABLE[:15]).after(17)
    assert list(continued(TABLE[17:19], labels)[1].future(17, 2)) == [17, 18]
    with pytest.raises(ValueError, match="do not follow"):
        continued(TABLE[:2], labels)
