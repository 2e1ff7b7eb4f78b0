"""Finding the tables in a file, and choosing one."""

import re
from dataclasses import replace

from jaxfilter.data._cells import Kind, is_value, kind
from jaxfilter.data._errors import DataError, Remedy, listing, quote
from jaxfilter.data._options import Options, fold, matches
from jaxfilter.data._shape import is_metadata
from jaxfilter.data._sheet import Row, Sheet, sample


def choose_block(sheets: list[Sheet], options: Options) -> Sheet:
    """The rows of one table with its titles and footers, from all the sheets of a file."""
    if not any(any(row.cells) for sheet in sheets for row in sheet.rows):
        raise DataError("the file is empty")
    blocks = [block for sheet in sheets for block in _split(sheet)]
    blocks = [block for block in blocks if any(map(_has_value, block.rows))] or blocks[:1]
    tables = [block for block in blocks if _is_substantial(block)] or blocks
    names = [table.name or str(i) for i, table in enumerate(tables, 1)]
    if options.table is not None:
        if found := matches(options.table, names):
            return tables[found[0]]
        raise DataError(f"there is no table {quote(str(options.table))} among {listing(names)}")
    if len(tables) > 1 and isinstance(options.column, str):
        wanted = fold(options.column)
        heads = [[*(t.names or ()), *(cell for row in t.rows[:50] for cell in row.cells)] for t in tables]
        holding = [t for t, cells in zip(tables, heads, strict=True) if wanted in map(fold, cells)]
        if len(holding) == 1:
            return holding[0]
    if len(tables) == 1 or (len(sheets) == 1 and is_from_french_library(tables[0])):
        return tables[0]
    starts = [table.place(next(filter(_has_value, table.rows))) for table in tables[:6]]
    raise DataError(
        f"there are {len(tables)} tables, with data from {', '.join(starts)}",
        Remedy("table", names[0] if tables[0].name else 1, "or another, to choose one"),
    )


def is_from_french_library(sheet: Sheet) -> bool:
    """Kenneth French's files put the main table first, and write missing values as -99.99 or -999."""
    notes = " ".join(cell for row in sheet.rows[:30] for cell in row.cells)
    return bool(re.search(r"This file was created (by|using) .*database|indicated by -99\.99", notes))


def _has_value(row: Row) -> bool:
    return any(map(is_value, reversed(row.cells)))


def _is_substantial(block: Sheet) -> bool:
    """False for a cover sheet or a list of labelled facts, such as `Rows, 203`."""
    filled = ([cell for cell in row.cells if cell] for row in sample(block.rows))
    rows = [cells for cells in filled if any(map(is_value, cells))]
    return len(rows) > 20 or sum(is_value(cells[0]) for cells in rows) > 1


def _split(sheet: Sheet) -> list[Sheet]:
    """A new table starts at a header that a blank line or a caption parts from the data above."""
    rows, starts = sheet.rows, [0]
    header: list[str] | None = None
    last_data, wide = -1, False
    for i, row in enumerate(rows):
        if is_metadata(row) and last_data < 0:
            continue
        if _starts_with_value(row) if sheet.delimiter == " " else _has_value(row):
            last_data, wide = i, wide or sum(map(bool, row.cells)) > 1
        elif _heads_data(rows, i) and sheet.names is None:
            captioned = any(any(above.cells) for above in rows[last_data + 1 : i])
            parted = i - last_data > 1 or not wide
            if last_data >= starts[-1] and parted and (captioned or row.cells != header):
                starts.append(last_data + 1)
            header = row.cells
    ends = [*starts[1:], len(rows)]
    return [replace(sheet, rows=rows[start:end]) for start, end in zip(starts, ends, strict=True)]


def _starts_with_value(row: Row) -> bool:
    """Between spaces, any sentence with a number in it has a cell that is a value."""
    return any(map(is_value, row.cells[:2]))


def _heads_data(rows: list[Row], i: int) -> bool:
    named = any(kind(cell) is Kind.TEXT for cell in rows[i].cells[1:])
    return named and i + 1 < len(rows) and _has_value(rows[i + 1])
