"""Reading one series from a file."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import IO, TYPE_CHECKING, Any, Literal

from jaxfilter.data._blocks import choose_block, is_from_french_library
from jaxfilter.data._bulk import read_long
from jaxfilter.data._cells import Kind
from jaxfilter.data._columns import Columns
from jaxfilter.data._errors import DataError, Remedy, quote
from jaxfilter.data._layout import find_table
from jaxfilter.data._numbers import read_values
from jaxfilter.data._options import Options
from jaxfilter.data._reshape import stacked, upright
from jaxfilter.data._sheet import Row, Sheet, Unsaved
from jaxfilter.data._source import read_bytes, read_sheets, unpacked
from jaxfilter.data._timeline import dated_series

if TYPE_CHECKING:
    import pandas as pd


def read_series(
    source: str | os.PathLike[str] | IO[Any],
    *,
    column: str | int | None = None,
    date_column: str | int | None = None,
    table: str | int | None = None,
    header: bool | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    gaps: Literal["missing", "ignore"] | None = None,
    duplicates: Literal["first", "last"] | None = None,
    encoding: str | None = None,
    frequency: Literal["daily", "weekly", "monthly", "quarterly", "half-yearly", "yearly"] | None = None,
) -> pd.Series:
    r"""Read one column of numbers from a CSV, TSV, xlsx or Parquet file, which may be zipped if it is text.

    The format, delimiter, header and dates are found from the content. An option is needed only where the
    file is ambiguous, and then the error names it. Limits: 100 MB, 2 million rows, 20 million cells.

    Some readings follow a rule:

    - A percent sign is dropped, so `2.5%` is 2.5. So is a workbook cell that shows 2.5%.
    - `1.234` is a decimal, unless the file uses semicolons or the column also holds numbers such as `987`.
      Then, as for `1,234`, the other numbers in the table decide, or `decimal` is needed.
    - Dates with dots and a four-digit year have the day first. More than a year of monthly or quarterly dates
      settles the order of day and month by itself.
    - Two-digit years run on across the end of a century, and the latest one falls in 1950 to 2049.
    - Numbered weeks are ISO weeks, which start on Monday. A year written `2019/20` is dated 1 January 2019.
    - Without dates, rows keep the file's order, unless a column named like `time` or `year` falls from first
      row to last.
    - Times keep their local clock. Intraday times whose offsets differ are converted to UTC.
    - A guessed code page can garble a column's name, but not its digits.
    - A workbook gives the saved results of its formulas. One with no result, as programs write them, is an
      error if it is in a column that is read: open the workbook in a spreadsheet and save it. Hidden sheets
      are left out.
    - A merged cell belongs to each record that it spans, as a year does to its quarters. Day counts follow
      the workbook's own calendar, from 1900 or 1904. A column of times completes a column of dates.
    - Daily and intraday dates are never checked for gaps, since markets close.
    - In a single column without dates, an empty line between two values needs `gaps`. Empty lines before the
      first value or after the last are skipped, and so is regular double spacing. A line that holds only two
      quotation marks, as pandas writes, is a missing value.

    Args:
        source: A path, an open file, or "-" for standard input.
        column: The column of values, by name (case and spaces aside) or by position counted from 1.
            Where the dates run across the page, the label of a row.
        date_column: The column of dates, likewise, or "none" to take the rows in file order without dates.
        table: One of several tables, by the name of its sheet or zipped file, or by position counted from 1.
        header: Whether the table has a row of names, for names that look like numbers.
        date_order: The order of day, month and year in dates such as 01/02/2024.
        decimal: The decimal mark, for numbers such as 1,234.
        missing: Words or numbers that stand for a missing value, besides `.`, `NA`, `#N/A` and the like.
        gaps: What to do about absent weeks, months, quarters or years, and about empty lines among undated
            values: "missing" puts NaN there, and "ignore" closes them up.
        duplicates: Which of the rows that share a date to keep, in file order.
        encoding: The encoding of text that has no byte-order mark, such as "cp1250".
        frequency: Which rows to keep of a file that stacks years, quarters and months; by default the finest.

    Returns:
        Floats, NaN where missing, named after the column. If the file has dates they form the index, oldest
        first, with a month, quarter or year dated by its first day.

    Raises:
        DataError: The file is unreadable, too large or ambiguous.

    Example:
        >>> import io
        >>> import jaxfilter as jf
        >>> file = io.StringIO("Datum;Preis\n31.01.2024;1.234,5\n29.02.2024;#N/A\n")
        >>> jf.data.read_series(file, column="preis").tolist()
        [1234.5, nan]
    """
    return read_columns(
        source,
        [column],
        date_column=date_column,
        table=table,
        header=header,
        date_order=date_order,
        decimal=decimal,
        missing=missing,
        gaps=gaps,
        duplicates=duplicates,
        encoding=encoding,
        frequency=frequency,
    )[0]


def read_columns(
    source: str | os.PathLike[str] | IO[Any],
    columns: Sequence[str | int | None],
    *,
    missing: Any,
    **settings: Any,
) -> list[pd.Series]:
    """`read_series` for several columns, which share their rows. The source is read once."""
    path = os.fspath(source) if isinstance(source, os.PathLike) else source
    if not isinstance(path, str) and not hasattr(path, "read"):
        raise TypeError(f"source must be a path or an open file, not {type(source).__name__}.")
    name = "standard input" if path == "-" else path if isinstance(path, str) else "the open file"
    words = () if missing is None else [missing] if isinstance(missing, str | int | float) else missing
    options = Options(
        columns[0], missing=frozenset(str(word).strip().casefold() for word in words), **settings
    )
    sheets: list[Sheet] = []
    try:
        content = unpacked(read_bytes(path))
        if found := read_long(content, options, columns[1:]):
            return found
        return _read(sheets := read_sheets(content, options), options, columns[1:])
    except DataError as error:
        problem, *remedies = error.args
        cells = (cell for sheet in sheets if sheet.unit == "row" for row in sheet.rows for cell in row.cells)
        if "formula" not in problem and (cell := next((x for x in cells if isinstance(x, Unsaved)), None)):
            problem += f" (and {cell} has no saved result)"
        error.args = (f"{name}: {problem}", *remedies)
        raise


def _read(sheets: list[Sheet], options: Options, others: Sequence[str | int | None]) -> list[pd.Series]:
    sheet = choose_block([upright(sheet, options, [options.column, *others]) for sheet in sheets], options)
    if any(map(is_from_french_library, sheets)):
        options = replace(options, missing=options.missing | {"-99.99", "-999"})
    table = stacked(find_table(sheet, options), options)
    columns = Columns(sheet, table, options, others)
    chosen = [columns.value_column(), *columns.others]
    dates = columns.read_dates()
    rows = columns.rows if dates else _undated_rows(sheet, columns.with_spaces, columns, options)
    if not dates and columns.runs_backwards():
        rows = rows[::-1]

    def read(column: int) -> pd.Series:
        values = read_values(sheet, rows, column, options)
        if all(map(math.isnan, values)):
            raise DataError(f"every value in column {quote(columns.label(column))} is missing")

        import pandas as pd

        series = (
            dated_series(sheet, [row.line for row in rows], dates, values, options)
            if dates
            else pd.Series(values, dtype=float)
        )
        return series.rename(table.names[column] or None)

    return [read(column) for column in chosen]


def _undated_rows(sheet: Sheet, rows: list[Row], columns: Columns, options: Options) -> list[Row]:
    """Decide whether empty rows are missing values or just space, where no date can tell."""
    if len(rows) == len(columns.rows) or options.gaps == "ignore":
        return columns.rows
    if len(columns.used) > 1:
        # A missing observation would have kept its row number or label, and in a text file its delimiters.
        if any(columns.is_index(j) or Kind.NUMBER not in columns.kinds[j] for j in columns.used):
            return columns.rows
        rows = [row for row in rows if len(row.cells) > 1 or any(row.cells) or sheet.unit == "row"]
    filled = [i for i, row in enumerate(rows) if any(row.cells)]
    if options.gaps == "missing":
        return rows
    steps = [b - a for a, b in pairwise(filled)]
    if set(steps) <= {1} or (set(steps) == {2} and len(steps) > 2):
        return columns.rows
    empty = next(rows[a + 1] for a, b in pairwise(filled) if b - a > 1)
    raise DataError(
        f"{sheet.place(empty)} is empty, and no date tells whether a value is missing there",
        Remedy("gaps", "missing", f"to read empty {sheet.unit}s as missing values"),
        Remedy("gaps", "ignore", "to skip them"),
    )
