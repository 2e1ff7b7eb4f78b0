"""Time runs forwards, inputs are for the data's dates, and future inputs for those that follow."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

from jaxfilter.core.arguments import as_data, as_series
from jaxfilter.support.labels import continued, labels_of

VALUES = np.arange(30.0)
DAYS = pd.bdate_range("2024-02-19", periods=30)
MONTHS = pd.date_range("2020-01-01", periods=30, freq="MS")
QUARTERS = pd.period_range("2001Q1", periods=30, freq="Q")
ZONED = DAYS.tz_localize("America/New_York")
HOURS = pd.date_range("2024-11-02 12:00", periods=30, freq="h", tz="America/New_York")


def series(index):
    return pd.Series(np.arange(len(index), dtype=float), index)


INDEXES = {
    **{form: DAYS.strftime(form) for form in ("%m/%d/%Y", "%d/%m/%y", "%d %b %Y", "%B %d, %Y", "%Y%m%d")},
    **{form: MONTHS.strftime(form) for form in ("%b-%y", "%Y %b", "%YM%m", "%d/%m/%Y")},
    "days with two offsets": ZONED.astype(str),
    "an hour that comes twice": HOURS.astype(str),
    "datetimes with two offsets": pd.Index([pd.Timestamp(str(hour)) for hour in HOURS], dtype=object),
    "zones by name": HOURS.strftime("%m/%d/%Y %I:%M %p %Z"),
    "date objects": pd.Index(DAYS.date),
    "categories": pd.CategoricalIndex(DAYS.strftime("%m/%d/%Y")),
    "intervals": pd.interval_range(DAYS[0], periods=30),
    "quarters": QUARTERS,
    "quarters as objects": QUARTERS.astype(object),
    "quarters as text": QUARTERS.strftime("Q%q %Y"),
    "weeks as text": pd.period_range("2020", periods=30, freq="W").astype(str),
    "numbered weeks": pd.date_range("2020-10-05", periods=30, freq="7D").strftime("%G-W%V"),
    "fiscal years": pd.Index([f"{year}/{(year + 1) % 100:02}" for year in range(1990, 2020)]),
    "a total among dates": DAYS.astype(str)[:-1].append(pd.Index(["Total"])),
    "durations": pd.to_timedelta(VALUES, "s"),
    "years": pd.RangeIndex(1990, 2020, name="Year"),
    "seconds": pd.Index(VALUES / 10, name="time_s"),
    "decimal years": pd.Index(1990 + VALUES / 12),
    "YYYYMM": MONTHS.strftime("%Y%m").astype(int),
    "Unix milliseconds": pd.Index(DAYS.as_unit("ms").asi8),
    "year and month": pd.MultiIndex.from_arrays([MONTHS.year, MONTHS.month], names=["year", "month"]),
    "year and week": pd.MultiIndex.from_product([[2020, 2021], range(1, 16)]),
    "ticker and date": pd.MultiIndex.from_product([["MSFT"], DAYS]),
}
DATED = {name: series(index) for name, index in INDEXES.items()} | {
    "polars": pl.DataFrame({"day": DAYS.date.tolist(), "y": VALUES}),
    "polars with text": pl.DataFrame({"y": VALUES, "day": list(DAYS.strftime("%m/%d/%Y"))}),
    "xarray": xr.DataArray(VALUES, {"time": DAYS}),
    "xarray with dates beside its axis": xr.DataArray(VALUES, {"day": ("row", DAYS)}, "row"),
}


@pytest.mark.parametrize("y", DATED.values(), ids=DATED)
def test_time_must_run_forwards(y):
    np.testing.assert_array_equal(as_series(y).ravel(), VALUES)
    with pytest.raises(ValueError, match="dates of y are out of order"):
        as_series(y[::-1])
    with pytest.raises(ValueError, match=r"dates of inputs\['u'\] are out of order"):
        as_data(VALUES, {"u": y[::-1]})


@pytest.mark.parametrize(
    "table",
    [
        pa.table({"day": DAYS, "a": VALUES, "b": -VALUES}),
        xr.Dataset({"a": ("time", VALUES), "b": ("time", -VALUES)}, {"time": DAYS}),
        xr.DataArray([VALUES, -VALUES], {"series": ["a", "b"], "time": DAYS}),
    ],
)
def test_a_table_of_any_library_has_time_first_and_keeps_its_labels(table):
    np.testing.assert_array_equal(as_series(table), np.transpose([VALUES, -VALUES]))
    assert (list(labels_of(table).rows), labels_of(table).columns) == (list(DAYS), ("a", "b"))


def test_a_file_turned_over_keeps_its_row_numbers_and_is_accepted():
    table = pd.read_csv(io.StringIO(series(DAYS)[::-1].rename("y").to_csv(index_label="day")))
    for turned in (table[::-1], table.sort_values("day")):
        np.testing.assert_array_equal(as_data(turned.y, turned[["y"]])[0], VALUES)


@pytest.mark.parametrize(
    "index", [pd.RangeIndex(1990, 2020), pd.Index(VALUES / 10), pd.RangeIndex(30, name="age")]
)
def test_falling_numbers_that_may_be_times_bring_a_warning(index):
    with pytest.warns(UserWarning, match="If they are times.*reset_index"):
        as_series(series(index)[::-1])


@pytest.mark.parametrize(
    "y",
    [
        series(pd.Index(MONTHS.month, name="month")),
        series(pd.DatetimeIndex([None] * 30)),
        series(pd.Index(range(30), dtype="uint8")),
        pl.Series(np.column_stack([VALUES, VALUES])),
        xr.DataArray(np.column_stack([VALUES, VALUES]), {"month": [1, 2]}, ["row", "month"]),
    ],
)
def test_labels_that_give_no_time_leave_the_rows_as_they_are(y):
    for values in as_data(y, y):
        np.testing.assert_array_equal(values.reshape(30, -1)[:, 0], VALUES)
    assert len(labels_of(y).future(30, 2)) == 2


def test_stacked_and_transposed_tables_are_refused():
    with pytest.raises(ValueError, match="out of order"):
        as_series(series(pd.MultiIndex.from_product([["A", "B"], DAYS])))
    with pytest.raises(ValueError, match=r"across its columns.*y\.T"):
        as_series(pd.DataFrame([VALUES, VALUES], ["Aruba", "Andorra"], MONTHS))
    with pytest.raises(TypeError, match="collect"):
        as_series(DATED["polars"].lazy())


@pytest.mark.parametrize("y", DATED.values(), ids=DATED)
def test_inputs_one_row_off_are_refused(y):
    y = getattr(y, "iloc", y)
    as_data(y[1:20], y[1:20])
    with pytest.raises(ValueError, match="dates of inputs are not those of y: row 0"):
        as_data(y[1:20], y[:19])


@pytest.mark.parametrize(
    ("own", "other"),
    [
        (MONTHS, MONTHS + pd.offsets.MonthEnd()),
        (MONTHS, MONTHS.to_period()),
        (MONTHS, INDEXES["YYYYMM"]),
        (QUARTERS, QUARTERS.to_timestamp(how="end")),
        (QUARTERS, (QUARTERS + 1).to_timestamp().as_unit("ns") - pd.Timedelta(1, "ns")),
        (QUARTERS.asfreq("Q-NOV"), QUARTERS.asfreq("Q-NOV").to_timestamp(how="end")),
        (INDEXES["years"], pd.date_range("1990", periods=30, freq="YE")),
        (DAYS, ZONED + pd.Timedelta(hours=16)),
        (ZONED, DAYS.tz_localize("Asia/Tokyo")),
        (DAYS, INDEXES["%m/%d/%Y"]),
        (HOURS, HOURS.tz_convert("UTC")),
        (HOURS, INDEXES["an hour that comes twice"]),
        (
            pd.date_range("2020-01-06", periods=30, freq="W-MON"),
            pd.date_range("2020-01-06", periods=30, freq="W-FRI"),
        ),
    ],
)
def test_the_same_periods_may_be_stamped_in_two_ways(own, other):
    as_data(series(own), series(other))
    with pytest.raises(ValueError, match="are not those of y"):
        as_data(series(own[1:]), series(other[:-1]))
    continued(series(other[26:]), labels_of(series(own[:26])))
    with pytest.raises(ValueError, match="do not follow"):
        continued(series(other[25:]), labels_of(series(own[:26])))


def test_inputs_must_agree_with_each_other_and_row_numbers_need_not():
    with pytest.raises(ValueError, match=r"inputs\['b'\] are not those of the other inputs"):
        as_data(VALUES[1:], {"a": series(DAYS[1:]), "b": series(DAYS[:-1])})
    plain = pd.Series(VALUES)
    as_data(plain[1:], plain[:-1])
    with pytest.warns(UserWarning, match="in another order"):
        as_data(plain[::-1], plain)


@pytest.mark.parametrize("name", [name for name in DATED if "total" not in name])
def test_future_inputs_come_after_the_data(name):
    y = getattr(DATED[name], "iloc", DATED[name])
    continued(y[27:], labels_of(y[:27]))
    for wrong in (y[:3], y[26:29]):
        with pytest.raises(ValueError, match=r"dates of future_inputs.*do not follow"):
            continued(wrong, labels_of(y[:27]))
    with pytest.raises(ValueError, match="dates of future_inputs are out of order"):
        continued(y[:26:-1], labels_of(y[:27]))


@pytest.mark.parametrize(
    ("past", "future"),
    [
        (MONTHS[:26], MONTHS[27:]),
        (MONTHS[:26], MONTHS[[26, 28]]),
        (MONTHS[:26], pd.date_range(MONTHS[26], periods=3)),
        (pd.date_range("2024-01-01", periods=20), pd.date_range("2024-01-22", periods=3)),
        (DAYS, DAYS[:3] + pd.Timedelta(days=364)),
    ],
)
def test_future_inputs_may_not_skip_or_change_step(past, future):
    for labels in (labels_of(series(past)), labels_of(np.ones(len(past)), series(past))):
        with pytest.raises(ValueError, match="should come next"):
            continued(series(future), labels)


def test_future_inputs_know_the_holidays():
    after_easter = pd.DatetimeIndex(["2024-04-02", "2024-04-03"])
    assert list(continued(series(after_easter), labels_of(series(DAYS[:-1])))[1].future(29, 2)) == list(
        after_easter
    )
