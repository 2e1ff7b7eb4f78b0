import csv
import errno
import os

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxfilter.data import read_series
from jaxfilter.data._write import write_table

TEXTS = ["=1+1", "+1", "-1", "@SUM(A1)", " =1", "\t=1", "a\r=1", "a;=1", "#N/A"]


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx", ".parquet"])
@pytest.mark.parametrize("start", ["1871-01-01", "2020-01-01", "2020-01-01 09:30"])
def test_a_table_is_read_back_as_it_was(tmp_path, suffix, start):
    table = pd.DataFrame({"date": pd.date_range(start, periods=3), "y": [-1 / 3, np.nan, 1e-300]})
    write_table(table.assign(ess=np.inf), tmp_path / f"table{suffix}")
    found = read_series(tmp_path / f"table{suffix}", column="y")
    np.testing.assert_allclose(found, table["y"], rtol=1e-15)
    assert list(found.index) == list(table["date"])


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_no_text_in_a_csv_is_a_formula_however_it_is_split(tmp_path, delimiter):
    write_table(pd.DataFrame({"=name": TEXTS, "-x": 2.0}), tmp_path / "table.csv")
    with open(tmp_path / "table.csv", newline="") as file:
        rows = list(csv.reader(file, delimiter=delimiter))
    assert len(rows) == 1 + len(TEXTS)
    assert [cell for row in rows for cell in row if cell.strip().startswith(tuple("=+-@"))] == []


def test_text_in_a_workbook_stays_the_same_text(tmp_path):
    write_table(pd.DataFrame({"=name": TEXTS}), tmp_path / "table.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "table.xlsx").active["A"]
    assert {cell.data_type for cell in cells} == {"s"}
    assert [cell.value for cell in cells[:3]] == ["=name", "=1+1", "+1"]


def test_a_full_disk_leaves_the_earlier_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "table.xlsx").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="disk is full"):
        write_table(pd.DataFrame({"y": [1.0]}), tmp_path / "table.xlsx")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
