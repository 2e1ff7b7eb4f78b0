"""Workbooks read as they are shown, and packed formats are counted as they are unpacked."""

import io
import zipfile
from datetime import date, datetime, time, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from jaxfilter.data import DataError, _sheet, read_series

MONTHS = [date(2020, month, 1) for month in range(1, 7)]


def book(rows, merged=(), epoch=None, edits=()):
    """A workbook, with some bytes of its parts replaced."""
    made, plain, edited = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    made.epoch = epoch or made.epoch
    for row in rows:
        made.active.append(row)
    for cells in merged:
        made.active.merge_cells(cells)
    made.save(plain)
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(edited, "w", zipfile.ZIP_DEFLATED) as target:
        for name in source.namelist():
            content = source.read(name).replace(b"<v />", b"<v/>").replace(b"<v></v>", b"<v/>")
            for old, new in edits:
                content = content.replace(old, new)
            target.writestr(name, content)
    return io.BytesIO(edited.getvalue())


def as_csv(rows):
    return read_series(io.StringIO("\n".join(",".join(map(str, row)) for row in rows)))


def with_formula(last="=B6+1"):
    return [["date", "y"], *([day, day.month + 0.5] for day in MONTHS[:5]), [MONTHS[5], last]]


@pytest.mark.parametrize(
    ("rows", "edits", "cell"),
    [
        (with_formula(), (), "B7"),
        ([["y"], [1.5], ["=A2+1"], ["=A3+1"]], (), "A3"),
        ([["y"], ["=1+1"], ["=A2+1"]], (), "A2"),
        ([["month", "y"], [MONTHS[0], 1.5], ["=EDATE(A2,1)", 2.5], ["=EDATE(A3,1)", 3.5]], (), "A3"),
        (with_formula(), [(b"<v/>", b"<v>0</v>")], "B7"),
    ],
    ids=["dated", "undated", "all", "dates", "zeros that wait for a calculation"],
)
def test_a_formula_with_no_saved_result_is_named(rows, edits, cell):
    with pytest.raises(DataError, match=f"formula in {cell} .*no saved result"):
        read_series(book(rows, edits=edits))


def test_saved_results_are_read_and_other_columns_do_not_matter():
    calculated = (b'fullCalcOnLoad="1"', b"")
    assert read_series(book(with_formula(), edits=[(b"<v/>", b"<v>6.5</v>")])).iloc[-1] == 6.5
    assert read_series(book(with_formula(), edits=[(b"<v/>", b"<v>0</v>"), calculated])).iloc[-1] == 0
    empty_text = (b'<c r="B7">', b'<c r="B7" t="str">')
    assert np.isnan(read_series(book(with_formula('=""'), edits=[empty_text])).iloc[-1])
    rows = [["date", "y", "twice"], *([day, 1.5, "=2*B2"] for day in MONTHS)]
    assert list(read_series(book(rows), column="y")) == [1.5] * 6


@pytest.mark.parametrize("clock", [time, lambda hour: timedelta(hours=hour)], ids=["time", "duration"])
def test_a_date_cell_beside_a_time_cell(clock):
    hours = [(date(2020, 1, 1 + i // 3), 6 * (i % 3), i + 0.5) for i in range(6)]
    rows = [["date", "time", "y"], *([day, clock(hour), y] for day, hour, y in hours)]
    right = as_csv([rows[0], *([day, f"{hour}:00", y] for day, hour, y in hours)])
    pd.testing.assert_series_equal(read_series(book(rows)), right)
    counted = [rows[0], *([(day - date(1899, 12, 30)).days, *rest] for day, *rest in rows[1:])]
    pd.testing.assert_series_equal(read_series(book(counted)), right)
    assert right.index[-1] == datetime(2020, 1, 2, 12)


@pytest.mark.parametrize("cell", [lambda day: day, lambda day: (day - date(1904, 1, 1)).days])
def test_dates_that_count_from_1904(cell):
    rows = [["date", "y"], *([cell(day), 0.5] for day in MONTHS)]
    assert list(read_series(book(rows, epoch=datetime(1904, 1, 1))).index.date) == MONTHS


def test_a_merged_cell_belongs_to_each_record_and_a_merged_title_to_none():
    rows = [["year", "quarter", "y"], *([2020 + i // 4, f"Q{i % 4 + 1}", i + 0.5] for i in range(6))]
    found = read_series(book([["Sales"], *rows], merged=["A1:C1", "A3:A6", "A7:A8"]))
    pd.testing.assert_series_equal(found, as_csv(rows))
    tall = [["date", "y"], *(row for day in MONTHS for row in ([day, 0.5], []))]
    spans = [f"{column}{line}:{column}{line + 1}" for column in "AB" for line in range(2, 14, 2)]
    assert list(read_series(book(tall, merged=spans)).index.date) == MONTHS


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"</sheetData>", b'<row r="9">' + b"<c/>" * 20_000 + b"</row></sheetData>", "row 9 has over 16,384"),
        (b"</sheetData>", b'<row r="900000000"/></sheetData>', "2,000,000 rows"),
        (b"</cellXfs>", b"<xf/>" * 1_000_001 + b"</cellXfs>", "1,000,000 styles"),
    ],
    ids=["a long row", "a far row", "styles"],
)
def test_a_workbook_is_refused_before_it_is_built(old, new, message):
    with pytest.raises(DataError, match=message):
        read_series(book([["y"], [1], [2]], edits=[(old, new)]))


def parquet(note, **settings):
    file = io.BytesIO()
    pq.write_table(pa.table({"note": note, "y": np.arange(len(note)) / 2}), file, **settings)
    return io.BytesIO(file.getvalue())


@pytest.mark.parametrize(
    "make",
    [
        lambda texts: parquet(texts),
        lambda texts: parquet(pa.array(texts).dictionary_encode()),
        lambda texts: parquet(texts, use_dictionary=False, column_encoding={"note": "DELTA_BYTE_ARRAY"}),
        lambda texts: parquet([{"inner": text} for text in texts]),
        lambda texts: book([["note", "y"], *([text, 0.5] for text in texts)]),
    ],
    ids=["text", "categories", "shared prefixes", "nested", "workbook"],
)
def test_repeated_text_counts_each_time(make, monkeypatch):
    monkeypatch.setattr(_sheet, "MAX_BYTES", 200_000)
    assert len(read_series(make(["x" * 500] * 100), column="y")) == 100
    with pytest.raises(DataError, match=r"limit of 0\.2 MB"):
        read_series(make(["x" * 5000] * 100), column="y")


def test_a_column_of_lists_is_not_unpacked_and_keeps_its_place(monkeypatch):
    monkeypatch.setattr(_sheet, "MAX_BYTES", 200_000)
    assert list(read_series(parquet([["x" * 5000] * 100] * 3), column=2)) == [0, 0.5, 1]


@pytest.mark.parametrize("text", ["1 2 3 4\n" * 30, ",".join("abcdefghijk") + "\n" + "1,2\n" * 30])
def test_cells_are_counted_between_spaces_and_in_short_rows(text, monkeypatch):
    monkeypatch.setattr(_sheet, "MAX_CELLS", 100)
    with pytest.raises(DataError, match="limit of 100 cells"):
        read_series(io.StringIO(text), column=1)
