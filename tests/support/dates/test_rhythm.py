"""Forecast labels follow the data's own calendar, or fall back on step numbers."""

import datetime

import numpy as np
import pandas as pd
import pytest
from pandas.tseries.holiday import USFederalHolidayCalendar

from jaxfilter.support.labels import labels_of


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


def span(freq, start="2019-03-01", periods=90, **settings):
    """Dates as a file gives them, with no frequency attached."""
    return pd.DatetimeIndex(pd.date_range(start, periods=periods, freq=freq, **settings), freq=None)


def hours(days, first, last, step):
    clocks = pd.timedelta_range(first, last, freq=step)
    return pd.DatetimeIndex([day + clock for day in days for clock in clocks])


def only(index, keep):
    return index[keep(index)]


OPEN = pd.offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar())
CALENDARS = {
    **{
        freq: span(freq)
        for freq in ("D", "3D", "B", "W-WED", "2W-FRI", "28D", "SMS", "SME", "MS", "ME", "2MS")
    },
    **{freq: span(freq) for freq in ("BME", "BMS", "BQE", "QS-FEB", "6ME", "YE-JUN", "WOM-3FRI", "6h")},
    "the last Thursday": span(pd.offsets.LastWeekOfMonth(weekday=3)),
    "the 30th": pd.DatetimeIndex([pd.Timestamp("2019-01-30") + pd.DateOffset(months=k) for k in range(64)]),
    "the working day from the 15th": span("MS") + pd.Timedelta(days=13) + pd.offsets.BDay(),
    "ten-day periods": only(span("D", periods=900), lambda d: d.day.isin([1, 11, 21])),
    "holidays": span(OPEN, "2023-10-02", 125),
    "Sunday to Thursday": only(span("D"), lambda d: ~d.day_of_week.isin([4, 5])),
    "three days a week": only(span("D"), lambda d: d.day_of_week.isin([0, 2, 4])),
    "summers": only(span("MS", periods=200), lambda d: d.month.isin([6, 7, 8])),
    "trading hours": hours(span("B", periods=20), "9.5h", "16h", "30min")[:-10],
    "three days of trading hours": hours(span("B", "2024-03-06", 4), "10h", "16h", "1h")[:-3],
    "hours across a change of clocks": span("h", "2024-03-27 12:00", tz="Europe/Paris"),
    "days across a change of clocks": span("D", "2024-01-05", tz="Europe/Paris"),
    "closes in local time": span("B", "2023-11-08 16:00", tz="America/New_York"),
    "YYYYMM": span("MS", periods=60).strftime("%Y%m").astype(int),
    "YYYYMMDD": span("B").strftime("%Y%m%d").astype(int),
    "YYYYQ": pd.Index([10 * year + quarter for year in range(2000, 2009) for quarter in (1, 2, 3, 4)]),
    "Unix seconds": pd.Index(span("B").as_unit("s").asi8),
    "quarter ends as months": span("QE").to_period("M"),
    "trading days as periods": span("B").to_period("D"),
    "month ends as days": span("ME").to_period("D"),
    "quarters of an hour as minutes": span("15min").to_period("min"),
    "fortnights as weeks": span("2W").to_period("W"),
    "fiscal quarters": pd.period_range("1990Q1", periods=30, freq="Q-MAR"),
    "periods of two months": pd.period_range("1990-01", periods=30, freq="2M"),
}


def future(index, horizon):
    return labels_of(pd.Series(0.0, index)).future(len(index), horizon)


@pytest.mark.parametrize("index", CALENDARS.values(), ids=CALENDARS)
def test_a_calendar_foretells_its_own_last_dates(index):
    for horizon in (1, 4, 7):
        assert list(future(index[:-horizon], horizon)) == list(index[-horizon:])


@pytest.mark.parametrize("name", ["D", "B", "MS", "W-WED", "6h", "YYYYMM", "quarter ends as months"])
def test_absent_rows_do_not_change_the_calendar(name):
    index = CALENDARS[name]
    assert list(future(index[:-7].delete([-20, -9, -8]), 7)) == list(index[-7:])


@pytest.mark.parametrize(
    ("past", "after"),
    [
        (dates("2023-11-30", "2023-12-29", "2024-01-31", "2024-02-29", "2024-03-28"), "2024-04-30"),
        (span("W-FRI", "2024-01-05", 12).append(dates("2024-03-28")), "2024-04-05"),
    ],
)
def test_a_date_moved_by_good_friday_still_ends_its_period(past, after):
    assert future(past, 1)[0] == pd.Timestamp(after)


@pytest.mark.parametrize("form", ["%m/%d/%Y", "%d.%m.%Y", "%b %Y", "%YM%m", "%d-%b-%y"])
def test_text_goes_on_as_dates(form):
    assert list(future(span("MS")[:-3].strftime(form), 3)) == list(span("MS")[-3:])


def test_quarters_in_text_or_in_levels_go_on_as_quarters():
    quarters = pd.period_range("2001Q2", periods=10, freq="Q")
    levels = pd.MultiIndex.from_arrays([quarters.year, quarters.quarter], names=["year", "quarter"])
    for index in (quarters.astype(str), levels):
        assert list(future(index[:7], 3)) == list(quarters[7:])


def test_rounded_decimal_years_keep_their_step():
    years = 1990 + np.arange(60) / 12
    np.testing.assert_allclose(future(pd.Index(years[:48].round(2)), 12), years[48:], atol=0.01)


GAPS = np.random.default_rng(0).integers(1, 9, 40).cumsum()
NO_CALENDAR = {
    "random days": pd.Timestamp("2020") + pd.to_timedelta(GAPS, "D"),
    "trades": pd.Timestamp("2020") + pd.to_timedelta(GAPS, "s"),
    "any day of each month": span("MS", periods=40) + pd.to_timedelta(3 * np.diff(GAPS, prepend=0), "D"),
    "weeks up to a year's end": pd.Index(range(202411, 202451)) + 1,
    "day or month first": pd.Index(["01/02/2020", "01/03/2020", "01/04/2020"]),
    "each date twice": span("D", periods=20).repeat(2),
    "a missing date": pd.PeriodIndex(["2020-01", "2020-02", None], freq="M"),
}


@pytest.mark.parametrize("index", NO_CALENDAR.values(), ids=NO_CALENDAR)
def test_without_a_calendar_the_steps_are_numbered(index):
    assert list(future(index, 3)) == [len(index), len(index) + 1, len(index) + 2]


@pytest.mark.parametrize(
    ("zone", "end", "freq"),
    [
        ("Africa/Cairo", "2024-04-24", "D"),
        ("America/Santiago", "2024-09-01", "W"),
        ("Europe/Berlin", "2024-03-29 02:00", "D"),
        ("America/New_York", "2024-11-01 01:00", "D"),
        ("America/Asuncion", "2023-09-01", "MS"),
    ],
)
def test_dates_keep_the_local_clock_across_a_time_that_is_skipped_or_repeated(zone, end, freq):
    past = pd.date_range(end=end, periods=4, freq=freq, tz=zone)
    found = labels_of(pd.Series(0.0, past)).future(len(past), 3).tz_localize(None)
    late = found - pd.date_range(end, periods=4, freq=freq)[1:]
    assert set(late) <= {pd.Timedelta(0), pd.Timedelta(hours=1)} and late[-1] == pd.Timedelta(0)


def test_hours_pass_evenly_across_a_change_of_clocks():
    hours = pd.date_range("2024-11-02 20:00", periods=9, freq="h", tz="America/New_York")
    assert list(labels_of(pd.Series(0.0, hours[:5])).future(5, 4)) == list(hours[5:])
