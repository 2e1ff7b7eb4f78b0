"""Layouts of statistics offices and laboratories, with made-up content."""

import io

import numpy as np
import pandas as pd
import pytest

from jaxfilter.data import DataError, read_series
from jaxfilter.data._read import read_columns

VALUES = [1.5, 2.5, 3.5, 4.5]
MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]


def read(text, **options):
    return read_series(io.StringIO(text), **options)


def lines(form):
    return "".join(form.format(k=k, late=k + 8, v=k + 0.5, de=f"{k},5") + "\n" for k in (1, 2, 3, 4))


def starts(first, freq):
    return list(pd.date_range(first, periods=4, freq=freq))


WIDE = (
    "Source,Made up,\n\nCountry,Code,Indicator,1960,1961,1962,1963,\n"
    "Andorra,AND,GDP,7,,9,9,\nAruba,ABW,GDP,1.5,2.5,3.5,4.5,\n"
)
LAYOUTS = {
    "comments over spaces": (
        "# Gas.\n#  decimal monthly\n#  date average\n" + lines("1958 {late} 1958.{k}2 {v} -1"),
        4,
        None,
        starts("1958-09", "MS"),
    ),
    "names in a comment": (
        "% 2 records\n%\n% Year, Month, Anomaly, Unc.\n \n" + lines(" 1750 {k} {v} NaN"),
        "anomaly",
        "Anomaly",
        starts("1750-01", "MS"),
    ),
    "units in a comment": (
        "#date level\n# (day) (m)\n" + lines("2020-01-0{k} {v}"),
        None,
        "level",
        starts("2020", "D"),
    ),
    "metadata under codes": (
        '"";A.USD;A.FLAGS\n"";Kurs;\nDezimalstellen;4;\nEinheit;USD;\n'
        "Stand vom;01.02.2020 15:00:00 Uhr;\n" + lines("2020-01-0{k};{de};"),
        None,
        "A.USD",
        starts("2020", "D"),
    ),
    "a long footer": (
        "Service\nJul.Day YYYY/MM/DD Wdy USD\n"
        + lines("245045{k} 1997/01/0{k} Thu {v}")
        + "(C) 2015 by the Service, all rights kept\n",
        "USD",
        "USD",
        starts("1997", "D"),
    ),
    "years across": (WIDE, "Aruba", "Aruba", starts("1960", "YS")),
    "years across, by code": (WIDE, "abw", "ABW", starts("1960", "YS")),
    "quarters across, newest first": (
        "geo\t2020-Q4\t2020-Q3\t2020-Q2\t2020-Q1\nAT\t4.5\t3.5\t2.5\t1.5\n",
        None,
        "AT",
        starts("2020", "QS"),
    ),
    "days across": (
        "Country,Lat,1/22/20,1/23/20,1/24/20,1/25/20\nPeru,-9.2,1.5,2.5,3.5,4.5\nChad,15.5,0,0,0,1\n",
        "Peru",
        "Peru",
        starts("2020-01-22", "D"),
    ),
    "years by quarters": (
        "Year,Q1,Q2,Q3,Q4,Annual\n1991,3.5,4.5,,,\n1990,,,1.5,2.5,2\n",
        None,
        None,
        starts("1990-07", "QS"),
    ),
    "years by months": (
        f"Year,{','.join(MONTHS)},J-D\n1990,{',' * 10}1.5,2.5,2\n1991,3.5,4.5,{',' * 10}\n",
        None,
        None,
        starts("1990-11", "MS"),
    ),
    "quarters by years": (
        ",1990,1991,1992\nQ1,,3.5,\nQ2,,4.5,\nQ3,1.5,,\nQ4,2.5,,\n",
        None,
        None,
        starts("1990-07", "QS"),
    ),
    "numbered weeks": ("week,y\n" + lines("2024-W0{k},{v}"), None, "y", starts("2024", "7D")),
    "a year and a week": ("year,week,y\n" + lines("2024,{k},{v}"), None, "y", starts("2024", "7D")),
    "weeks from pandas": (
        pd.Series(VALUES, pd.period_range("2024", periods=4, freq="W"), name="y").to_csv(),
        None,
        "y",
        starts("2024", "7D"),
    ),
    "fiscal years like months": (
        "year,y\n2001-02,1.5\n2002-03,2.5\n2003-04,3.5\n2004-05,4.5\n",
        None,
        "y",
        starts("2001", "YS"),
    ),
    "seasons": (
        "season,y\n2013/14,4.5\n2012/13,3.5\n2011/12,2.5\n2010/11,1.5\n",
        None,
        "y",
        starts("2010", "YS"),
    ),
    "half-years": (
        "period,y\n2020-S1,1.5\n2020-S2,2.5\n2021-S1,3.5\n2021-S2,4.5\n",
        None,
        "y",
        starts("2020", "6MS"),
    ),
    "a thirteenth month": (
        "year,period,value\n2019,M11,1.5\n2019,M12,2.5\n2019,M13,2\n2020,M01,3.5\n2020,M02,4.5\n",
        None,
        "value",
        starts("2019-11", "MS"),
    ),
    "months in two spellings": (
        "date,y\nJan 2020,1.5\n2020-02-01,2.5\nMar 2020,3.5\n2020-04-01,4.5\n",
        None,
        "y",
        starts("2020", "MS"),
    ),
    "seconds, newest first": ("time,y\n0.3,4.5\n0.2,3.5\n0.1,2.5\n0,1.5\n", None, "y", [0, 1, 2, 3]),
}


@pytest.mark.parametrize(("text", "column", "name", "index"), LAYOUTS.values(), ids=LAYOUTS)
def test_layouts(text, column, name, index):
    found = read(text, column=column)
    assert (list(found), found.name, list(found.index)) == (VALUES, name, index)


def test_a_wide_table_names_its_rows_and_still_gives_a_column():
    with pytest.raises(DataError, match=r"2 numeric columns .'Andorra', 'Aruba'"):
        read(WIDE)
    with pytest.raises(DataError, match="column 5: 'x' is not a number"):
        read(WIDE.replace("2.5", "x"), column="Aruba")
    assert list(read(WIDE.split("\n\n")[1], column="1963", header=True)) == [9, 4.5]
    assert list(read("Year,Q1,Q2,Q3,Q4\n1990,1,2,3,4\n1991,5,6,7,8\n", column="Q2")) == [2, 6]


def test_several_rows_of_a_wide_table_are_read_together():
    settings = dict.fromkeys(
        [
            "date_column",
            "table",
            "header",
            "date_order",
            "decimal",
            "missing",
            "gaps",
            "duplicates",
            "encoding",
            "frequency",
        ]
    )
    both = read_columns(io.StringIO(WIDE), ["Aruba", "AND"], **settings)
    np.testing.assert_array_equal(both, [VALUES, [7, np.nan, 9, 9]])


MONTHLY = pd.Series(np.arange(24.0), pd.date_range("2020", periods=24, freq="MS"))
MEANS = {
    "monthly": MONTHLY,
    "quarterly": MONTHLY.resample("QS").mean(),
    "yearly": MONTHLY.resample("YS").mean(),
}
STACKED = (
    "Title,An index\nCDID,ABCD\nRelease date,14-10-2025\nNext release,11 November 2025\nImportant notes,\n"
    + "".join(
        [f"{day.year},{mean}\n" for day, mean in MEANS["yearly"].items()]
        + [f"{day.year} Q{day.quarter},{mean}\n" for day, mean in MEANS["quarterly"].items()]
        + [f"{day.year} {MONTHS[day.month - 1].upper()},{value}\n" for day, value in MONTHLY.items()]
    )
)


@pytest.mark.parametrize("frequency", [None, *MEANS])
@pytest.mark.parametrize(
    "options", [{}, {"duplicates": "first"}, {"gaps": "ignore"}, {"date_column": "none"}]
)
def test_no_option_mixes_years_quarters_and_months(frequency, options):
    found, right = read(STACKED, frequency=frequency, **options), MEANS[frequency or "monthly"]
    assert (list(found), found.name) == (list(right), "ABCD")
    assert "date_column" in options or list(found.index) == list(right.index)


def test_a_series_that_changes_its_frequency_is_refused():
    text = "date,y\n2018,1\n2019,2\n2020Q1,3\n2020Q2,4\n"
    with pytest.raises(
        DataError, match=r"quarterly and yearly dates.*frequency='quarterly' or frequency='yearly'"
    ):
        read(text, gaps="ignore")
    assert list(read(text, frequency="yearly")) == [1, 2]
    with pytest.raises(DataError, match="no monthly dates"):
        read(text, frequency="monthly")


@pytest.mark.parametrize("freq", ["Y-JUN", "Q", "Q-MAR", "M", "W", "D", "h"])
def test_parquet_dates_periods_by_their_start(freq):
    periods = pd.period_range("2020-01-01", periods=4, freq=freq)
    found = read_series(io.BytesIO(pd.DataFrame({"y": VALUES}, periods)[::-1].to_parquet()))
    assert (list(found), list(found.index)) == (VALUES, list(periods.start_time))
