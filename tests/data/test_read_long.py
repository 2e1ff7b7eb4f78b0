"""A long file, read by whole columns, gives what the line-by-line reader gives."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest

import jaxfilter as jf
from jaxfilter.data import _bulk, _read

COUNT = 700
TIMES = pd.date_range("2023-03-01", periods=COUNT, freq="150min")
VALUES = np.random.default_rng(0).normal(size=COUNT) * 900


def lines(form="%Y-%m-%d %H:%M:%S", row="{t},{y!r}", header="date,y", times=TIMES):
    stamps = times.strftime(form) if isinstance(form, str) else map(form, times)
    pairs = enumerate(zip(stamps, VALUES.tolist(), strict=True))
    return [header] * bool(header) + [row.format(i=i, t=t, y=y) for i, (t, y) in pairs]


def edited(rows, at, text):
    return [*rows[:at], text, *rows[at + 1 :]]


def with_value(text, at=500):
    return edited(lines(), at, f"{TIMES[at - 1]},{text}")


REGULAR = {
    "iso": (lines(), {}),
    "no header": (lines(header=""), {}),
    "titles and a footer": (["Prices", "", *lines(), "", "Source: a survey of prices"], {}),
    "days": (lines("%Y-%m-%d", times=pd.bdate_range("2020-01-01", periods=COUNT)), {}),
    "utc": (lines("%Y-%m-%dT%H:%M:%S.%fZ"), {}),
    "clock change": (lines(str, times=TIMES.tz_localize("UTC").tz_convert("Europe/Berlin")), {}),
    "american": (lines("%m/%d/%Y %I:%M %p"), {}),
    "german": (
        [row.replace(".", ",").replace("/", ".") for row in lines("%d/%m/%Y %H:%M", "{t};{y}", "Datum;y")],
        {},
    ),
    "date and time apart": (lines("%Y%m%d,%H:%M", header="date,time,y"), {}),
    "unix": (lines(lambda t: int(t.timestamp()), header="timestamp,y"), {}),
    "quoted thousands": (lines(row='"{t}","{y:,.2f}"'), {}),
    "row numbers and names": (lines(row="{i},Zürich,{t},{y}", header=",city,date,y"), {}),
    "chosen column": (lines(row="{t},{i}.5,{y}", header="date,x,y"), {"column": "y"}),
    "undated": (lines(row="{y}", header="y"), {}),
    "newest first": (["date,y", *lines()[:0:-1]], {}),
    "missing words": (edited(with_value("N/A"), 450, f"{TIMES[449]},"), {}),
    "missing code": (with_value("-999.0"), {"missing": -999}),
    "repeat kept": (edited(lines(), 500, f"{TIMES[450]},7"), {"duplicates": "last"}),
    "repeat refused": (edited(lines(), 500, f"{TIMES[450]},7"), {}),
}
IRREGULAR = {
    "word": (with_value("closed"), {}),
    "percent": (with_value("2.5%"), {}),
    "infinite": (with_value("1e999"), {}),
    "extra cell": (with_value("1,5"), {}),
    "comment": (edited(lines(), 500, "# recalibrated"), {}),
    "commented record": (edited(lines(row="a,{t},{y}", header="id,date,y"), 500, f"# a,{TIMES[499]},1"), {}),
    "second table": ([*lines()[:500], "", "Volumes", "date,v", *lines()[500:]], {}),
    "no such day": (edited(lines(), 500, "2023-02-30 00:00:00,1"), {}),
    "late numbers": ([row + (",1.5" if i > 450 else ",NA") for i, row in enumerate(lines())], {}),
    "undated blank": (edited(lines(row="{y}", header="y"), 500, ""), {}),
    "unclear order": (
        lines("%d/%m/%Y %H:%M", times=pd.date_range("2023-03-01", periods=COUNT, freq="min")),
        {},
    ),
}


def outcome(content, options):
    try:
        return jf.data.read_series(io.BytesIO(content), **options)
    except jf.data.DataError as error:
        return str(error)


@pytest.mark.parametrize("name", REGULAR | IRREGULAR)
def test_whole_columns_agree_with_lines(name, monkeypatch):
    rows, options = (REGULAR | IRREGULAR)[name]
    content = "\r\n".join([*rows, ""]).encode("utf-8-sig") if len(name) % 2 else "\n".join(rows).encode()
    expected, read_sheets, fallen_back = outcome(content, options), _read.read_sheets, []
    monkeypatch.setattr(_bulk, "LEAST_LINES", 600)
    monkeypatch.setattr(_read, "read_sheets", lambda *args: fallen_back.append(1) or read_sheets(*args))
    found = outcome(gzip.compress(content) if len(name) % 3 else content, options)
    assert bool(fallen_back) == (name in IRREGULAR)
    if isinstance(expected, str):
        assert found == expected
        assert name in IRREGULAR or name == "repeat refused"
    else:
        pd.testing.assert_series_equal(found, expected, check_exact=True)
