"""Which times count as even."""

import numpy as np
import pandas as pd
import pytest
from pandas.tseries.holiday import USFederalHolidayCalendar

from jaxfilter.support.dates.spacing import odd_steps

RNG = np.random.default_rng(0)
HOLIDAYS = USFederalHolidayCalendar().holidays("2019", "2022")
TRADING = pd.bdate_range("2019-01-01", "2021-12-31").difference(HOLIDAYS)
MONTHS, DAYS = pd.date_range("2020-01", periods=30, freq="ME"), pd.date_range("2020-01", periods=200)
HOURS = pd.date_range("2021-03-01", periods=1000, freq="h", tz="Europe/Paris")


def sessions(*hours):
    return pd.DatetimeIndex([day + pd.Timedelta(hours=hour) for day in TRADING[:90] for hour in hours])


EVEN = {
    "month ends": MONTHS,
    "last working days": pd.date_range("2020-01", periods=30, freq="BME"),
    "periods": MONTHS.to_period("M"),
    "coded months": pd.Index(MONTHS.strftime("%Y%m").astype(int)),
    "coded quarters": pd.Index([20233, 20234, 20241, 20242], name="quarter"),
    "decimal years": pd.Index(np.round(1958 + np.arange(40) / 12, 2)),
    "trading days": TRADING,
    "trading days as text": TRADING.astype(str),
    "numbered trading days": pd.Index((TRADING - TRADING[0]).days, name="day"),
    "Easter": pd.to_datetime(["2024-03-27", "2024-03-28", "2024-04-02", "2024-04-03"]),
    "one weekend": pd.to_datetime(["2024-01-04", "2024-01-05", "2024-01-08"]),
    "a week's feast": pd.bdate_range("2024-01-22", "2024-03-01").difference(
        pd.date_range("2024-02-09", "2024-02-18")
    ),
    "Sunday to Thursday": DAYS[~DAYS.day_of_week.isin([4, 5])],
    "weekly with a holiday": pd.to_datetime(["2024-03-15", "2024-03-22", "2024-03-28", "2024-04-05"]),
    "a change of clocks": HOURS,
    "a logger": HOURS + pd.to_timedelta(RNG.uniform(-200, 200, 1000), "s"),
    "sessions with lunch": sessions(9, 9.5, 10, 10.5, 11, 13, 13.5, 14),
    "sessions in UTC": sessions(10, 11, 12, 13, 14).tz_localize("America/New_York").tz_convert("UTC"),
    "currencies": HOURS[HOURS.day_of_week < 5],
    "row numbers": pd.Index([0, 1, 5, 6]),
    "names": pd.Index(["a", "b", "d"]),
}
UNEVEN = {
    "a month": MONTHS.delete(7),
    "a period": MONTHS.to_period("M").delete(7),
    "a repeated month": MONTHS.insert(3, MONTHS[3]),
    "a year": pd.Index([1990, 1991, 1993, 1994]),
    "a quarter": pd.Index([20232, 20233, 20234, 20242, 20243], name="quarter"),
    "a week": pd.date_range("2020-01", periods=20, freq="W").delete(7),
    "a day of the whole week": DAYS.delete(40),
    "a month of trading": TRADING.delete(slice(100, 122)),
    "half the trading days": TRADING[RNG.random(len(TRADING)) < 0.5],
    "an hour": HOURS.delete(100),
    "a logger's day off": HOURS.delete(slice(100, 130)),
    "an hour of trading": sessions(10, 11, 12, 13, 14).delete(32),
    "trades": pd.Timestamp("2020-01-06") + pd.to_timedelta(np.cumsum(RNG.exponential(size=99)), "s"),
    "numbers": pd.Index([0.1, 0.2, 0.9, 1.0]),
}


def plain(rows):
    return pd.DatetimeIndex(rows, freq=None) if isinstance(rows, pd.DatetimeIndex) else rows


@pytest.mark.parametrize("name", EVEN)
def test_ordinary_calendars_are_even(name):
    assert not odd_steps(plain(EVEN[name])).any()


@pytest.mark.parametrize("name", UNEVEN)
def test_absent_and_uneven_times_are_found(name):
    assert odd_steps(plain(UNEVEN[name])).any()


@pytest.mark.parametrize("name", ["gbp_usd_daily", "sp500_realized_variance_daily", "us_cpi_monthly"])
def test_real_markets_are_even(name, data_path):
    table = pd.read_csv(data_path(f"{name}.csv"))
    assert not odd_steps(pd.Index(table.iloc[:, 0])).any()
