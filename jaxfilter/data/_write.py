"""Writing a table as CSV, TSV, xlsx or Parquet. Text never becomes a formula."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from jaxfilter.support.files import replacing
from jaxfilter.support.tables import FORMULA_STARTS, inert, printable

if TYPE_CHECKING:
    import pandas as pd

_SHEET_ROWS, _SHEET_COLUMNS, _FIRST_SHEET_YEAR = 1_048_576, 16_384, 1901


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write the columns, without the index, in the format that the name ends in."""
    suffix = path.suffix.lower()
    if suffix == ".xlsx":
        require_sheet_size(*table.shape)
    with replacing(path) as file:
        if suffix == ".xlsx":
            _write_workbook(table, file)
        elif suffix == ".parquet":
            table.to_parquet(file, index=False)
        else:
            file.write(delimited(table, "\t" if suffix == ".tsv" else ",").encode())


def require_sheet_size(rows: int, columns: int = 1) -> None:
    """Raise if a workbook cannot hold such a table under its header."""
    if rows >= _SHEET_ROWS or columns > _SHEET_COLUMNS:
        raise ValueError(
            f"A workbook holds {_SHEET_ROWS - 1:,} rows of {_SHEET_COLUMNS:,} columns, which is too few. "
            "Write CSV or Parquet instead."
        )


def delimited(table: pd.DataFrame, delimiter: str) -> str:
    """The table as text, with every digit of its numbers."""
    safe = iso_dates(table).rename(columns=inert)
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind not in "fiubM":
            safe.isetitem(position, safe.iloc[:, position].map(inert))
    return safe.to_csv(sep=delimiter, index=False, lineterminator="\n")


def iso_dates(table: pd.DataFrame) -> pd.DataFrame:
    """A copy with its dates as text. The time of day is left out if it is always midnight."""
    copy = table.copy()
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind == "M":
            copy.isetitem(position, table.iloc[:, position].astype(str))
    return copy


def _write_workbook(table: pd.DataFrame, file: BinaryIO) -> None:
    import pandas as pd
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.utils import get_column_letter

    dates = [column for _, column in table.items() if column.dtype.kind == "M"]
    if any(column.min().year < _FIRST_SHEET_YEAR for column in dates):  # A workbook has no earlier dates.
        table = iso_dates(table)
    whole_days = all((column == column.dt.normalize()).all() for column in dates)
    book = Workbook(write_only=True)
    sheet = book.create_sheet("table")
    sheet.freeze_panes = "A2"
    for position, name in enumerate(table.columns, 1):
        sheet.column_dimensions[get_column_letter(position)].width = max(
            len(str(name)) + 2, 14 if whole_days else 20
        )

    def cell(value: Any) -> Any:
        if isinstance(value, pd.Timestamp):
            return value.date() if whole_days else value.to_pydatetime()
        if isinstance(value, float) and not math.isfinite(value):
            value = None if math.isnan(value) else str(value)
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(sheet, printable(value))
        text.data_type, text.quotePrefix = "s", value.lstrip().startswith(FORMULA_STARTS)
        return text

    sheet.append([cell(str(name)) for name in table.columns])
    for row in table.itertuples(index=False, name=None):
        sheet.append([cell(value) for value in row])
    book.save(file)
