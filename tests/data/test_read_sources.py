"""Workbooks, Parquet, archives, pipes, the layouts of data providers, and the size limits."""

import datetime
import gzip
import io
import pickle
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxfilter.data import DataError, _sheet, read_series

SERIES = pd.Series([1.234, np.nan, 987.0], pd.date_range("2020-01", periods=3, freq="MS"), name="y")

FRENCH = """This file was created by CMPT_ME_BEME_RETS using the 202401 CRSP database.
The bill rate is from a vendor, Inc.

,Mkt-RF,SMB,RF
192611,    1.50,   -2.50,    0.25
192612,  -99.99,   -1.25,    0.25
192701,   -0.75,    0.50,    0.25

 Annual Factors: January-December
,Mkt-RF,SMB,RF
  1927,   20.50,   -2.00,    3.00
  1928,   30.50,    4.00,    3.50

Copyright 2024 Kenneth R. French
"""


def assert_same(series):
    np.testing.assert_array_equal(series, SERIES)
    assert list(series.index) == list(SERIES.index)
    assert series.name == "y"


def write_zip(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return path


def write_book(path, sheets, number_format=None):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
        for cell in page["A"] if number_format else ():
            cell.number_format = number_format
    book.save(path)
    return path


def pipe(monkeypatch, content):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(content)))


@pytest.mark.parametrize("writer", ["to_csv", "to_excel", "to_parquet"])
def test_formats_from_a_path_and_a_pipe(tmp_path, monkeypatch, writer):
    path = tmp_path / "series.xlsx"
    getattr(SERIES.to_frame(), writer)(path)
    options = {"decimal": "."} if writer == "to_csv" else {}
    assert_same(read_series(path, **options))
    pipe(monkeypatch, gzip.compress(path.read_bytes()))
    assert_same(read_series("-", **options))


def test_parquet_periods_and_nullable_integers(tmp_path):
    frame = pd.DataFrame({"y": pd.array([3, None, 5])}, pd.period_range("1959Q1", periods=3, freq="Q"))
    frame.to_parquet(tmp_path / "a.parquet")
    series = read_series(tmp_path / "a.parquet")
    np.testing.assert_array_equal(series, [3, np.nan, 5])
    assert list(series.index.month) == [1, 4, 7]


def test_workbook_with_a_cover_sheet(tmp_path):
    cover = [["FRED Graph Observations"], ["y", "A series", "Data Updated: 2024-05-06"], ["Rows", 3]]
    rows = [[datetime.date(2020, month, 1), value] for month, value in ((1, 1.234), (2, "#N/A"), (3, 987))]
    sheets = {"README": cover, "Monthly": [["observation_date", "y"], *rows]}
    assert_same(read_series(write_book(tmp_path / "a.xlsx", sheets)))


def test_several_sheets_need_a_choice(tmp_path):
    path = write_book(tmp_path / "a.xlsx", {"Old": [["a"], [1], [2]], "New": [["b"], [3], [4]]})
    with pytest.raises(DataError, match=r"2 tables.*table='Old'"):
        read_series(path)
    assert list(read_series(path, table="new")) == list(read_series(path, column="b")) == [3, 4]


def test_percent_cells_read_as_shown(tmp_path):
    path = write_book(tmp_path / "a.xlsx", {"Rates": [["rate"], [0.07], [-0.011]]}, "0.0%")
    assert list(read_series(path)) == [7, -1.1]


@pytest.mark.parametrize("delimiter", [",", " "])
def test_french_library(tmp_path, delimiter):
    path = write_zip(tmp_path / "factors.zip", {"Factors.CSV": FRENCH.replace(",", delimiter)})
    monthly = read_series(path, column="mkt-rf")
    np.testing.assert_array_equal(monthly, [1.5, np.nan, -0.75])
    assert list(monthly.index.strftime("%Y%m")) == ["192611", "192612", "192701"]
    yearly = read_series(path, column="SMB", table=2)
    assert (list(yearly.index.year), list(yearly)) == ([1927, 1928], [-2, 4])


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("observation_date,DGS10\n2020-01-02,1.5\n2020-01-03,\n2020-01-06,2.5\n", None),
        (
            "Title:      A 10-Year Rate\nDate Range: 2020-01-02 to 2020-01-06\n\n"
            "DATE        VALUE\n2020-01-02   1.5\n2020-01-03     .\n2020-01-06   2.5\n",
            None,
        ),
        ("sasdate,A,B\nTransform:,5,2\n1/2/2020,7,1.5\n1/3/2020,8,\n1/16/2020,9,2.5\n,,\n", "B"),
        ("Date,Close,Adj Close\n2020-01-02,9,1.5\n2020-01-03,null,null\n2020-01-06,9,2.5\n", "adj close"),
        ("Price,Close,High\nTicker,X,X\nDate,,\n2020-01-02,1.5,9\n2020-01-03,,\n2020-01-06,2.5,9\n", "Close"),
        (
            "Price,Close,Close\nTicker,X,Y\nDate,,\n2020-01-02,9,1.5\n2020-01-03,,\n2020-01-06,9,2.5\n",
            "Close Y",
        ),
    ],
)
def test_fred_and_yahoo(tmp_path, text, column):
    path = write_zip(tmp_path / "download.zip", {"README.txt": "1\n2\n", "daily.csv": text})
    series = read_series(path, column=column)
    np.testing.assert_array_equal(series, [1.5, np.nan, 2.5])
    assert series.index[0] == pd.Timestamp("2020-01-02")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PK\x03\x04 cut short", "damaged"),
        (b"\x1f\x8b cut short", "damaged"),
        (b"PAR1 cut short", "Parquet file is damaged"),
        (b"\xd0\xcf\x11\xe0", "old .xls"),
    ],
)
def test_broken_files(tmp_path, content, message):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(DataError, match=message):
        read_series(tmp_path / "a")


def test_paths_that_are_not_files(tmp_path):
    with pytest.raises(DataError, match="is a directory"):
        read_series(tmp_path)
    with pytest.raises(DataError, match=r"absent\.csv: no such file") as caught:
        read_series(tmp_path / "absent.csv")
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_size_limit_covers_pipes_and_packed_files(tmp_path, monkeypatch):
    monkeypatch.setattr(_sheet, "MAX_BYTES", 10_000)
    text = "1\n" * 6000
    (tmp_path / "a.csv").write_text(text)
    (tmp_path / "a.gz").write_bytes(gzip.compress(text.encode()))
    write_zip(tmp_path / "a.xlsx", {"xl/workbook.xml": text})
    pipe(monkeypatch, text.encode())
    for source in ("-", *tmp_path.iterdir()):
        with pytest.raises(DataError, match=r"limit of 0\.01 MB"):
            read_series(source)


@pytest.mark.parametrize("writer", ["to_csv", "to_excel", "to_parquet"])
def test_row_limit(tmp_path, monkeypatch, writer):
    monkeypatch.setattr(_sheet, "MAX_ROWS", 2)
    getattr(SERIES.to_frame(), writer)(tmp_path / "a.xlsx")
    with pytest.raises(DataError, match="limit of 2 rows"):
        read_series(tmp_path / "a.xlsx")


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("bitcoin_usd_daily.csv", "price_usd"),
        ("gbp_usd_daily.csv", "return_pct"),
        ("sp500_realized_variance_daily.csv", "index_return_pct"),
        ("sp500_realized_variance_oxford_man_daily.csv", "rv5"),
        ("stable_reference.csv", "pdf"),
        ("trade_durations.csv", "adjusted_duration"),
        ("us_cpi_monthly.csv", "cpi"),
        ("us_cpi_nsa_monthly.csv", "cpi"),
        ("us_market_excess_monthly.csv", "mkt_rf"),
        ("us_pce_price_monthly.csv", "pce_price"),
        ("us_tbill_monthly.csv", "tbill_3m"),
    ],
)
def test_reference_data(data_path, name, column):
    frame = pd.read_csv(data_path(name), dtype=str)
    series = read_series(data_path(name), column=column)
    np.testing.assert_array_equal(series, [float(cell) for cell in frame[column]])
    assert list(series.index.astype(str)) == list(frame.get("date", frame.index.astype(str)))


@pytest.mark.parametrize("opened", [io.StringIO, lambda text: io.BytesIO(text.encode("utf-16"))])
def test_an_open_file_is_read_like_a_path(opened):
    found = read_series(opened("date,coût\n2020-01,1.234\n2020-02,\n2020-03,987.0\n"))
    assert (found.name, list(found.index)) == ("coût", list(SERIES.index))
    np.testing.assert_array_equal(found, SERIES)
    with pytest.raises(DataError, match="the open file: "):
        read_series(opened(""))
