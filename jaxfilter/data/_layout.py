"""Finding a table's header and records among its titles and footers."""

import re
from dataclasses import dataclass
from itertools import pairwise

from jaxfilter.data._cells import is_value
from jaxfilter.data._errors import DataError, Remedy, quote
from jaxfilter.data._options import Options, fold
from jaxfilter.data._shape import Shape, gives_units, is_metadata
from jaxfilter.data._sheet import Row, Sheet, sample


@dataclass
class Table:
    names: list[str]
    """One for each column; empty where the file gives none."""
    rows: list[Row]
    """The records, and the empty rows between the header and the last record."""


def find_table(sheet: Sheet, options: Options) -> Table:
    if sheet.names is not None:
        return Table(sheet.names, sheet.rows)
    shape, rows = Shape(sheet, options.missing), sheet.rows
    first, last = _span(rows, shape)
    at = None if options.header is False else _find_header(sheet, shape, first, last, options)
    if at is None:
        header, start = None, first
        while start > 0 and any(rows[start - 1].cells) and not shape.is_title(rows[start - 1]):
            start -= 1
    else:
        header, start = rows[at].cells, at + 1
    # A header that looks like data cannot be told from data when it comes again.
    repeated = header if at != first else None
    body = [
        row
        for i, row in enumerate(rows[start : last + 1], start)
        if not any(row.cells)
        or not (row.cells == repeated or shape.is_aside(row) or (i < first and shape.is_legend(row)))
    ]
    if not any(any(row.cells) for row in body):
        raise DataError("there are no rows of numbers")
    names = [] if at is None else _names(sheet, at, body)
    _check_widths(sheet, body, len(names) or shape.width)
    return Table(names + [""] * (shape.width - len(names)), body)


def _span(rows: list[Row], shape: Shape) -> tuple[int, int]:
    """The first sure record, and the last row before any footer."""
    last = next((i for i in reversed(range(len(rows))) if shape.is_record(rows[i])), None)
    if last is None:
        raise DataError("there are no rows of numbers")
    valued = (i for i, row in enumerate(rows) if shape.is_record(row) and any(map(is_value, row.cells)))
    first = next(valued, last)
    for i in reversed(range(first)):
        if shape.is_record(rows[i]):
            first = i
        elif any(rows[i].cells):
            break
    for i in range(last + 1, len(rows)):
        if any(rows[i].cells):
            if shape.is_note(rows[i], apart=not any(rows[i - 1].cells)):
                break
            last = i
    return first, last


def _find_header(sheet: Sheet, shape: Shape, first: int, last: int, options: Options) -> int | None:
    rows = sheet.rows
    above = [i for i in range(first) if any(rows[i].cells) and not shape.is_record(rows[i])]
    above = [i for i in above if not re.match("[-=+|`]{3}", rows[i].cells[0])]
    worded = [i for i in above if shape.is_title(rows[i]) and not shape.has_numbers(rows[i])]
    candidates = [i for i in worded if any(rows[i].cells[1:]) or shape.single]
    if sheet.delimiter == " " or shape.width == 1:
        candidates = worded
    if options.header and not any(i == first - 1 for i in candidates):
        return first - 1 if first - 1 in above and any(rows[first - 1].cells[1:]) else first
    if candidates:
        plain = [i for i in candidates if not _is_subheader(rows, i)] or candidates
        if shape.date == 0:  # Elsewhere a first column may well be called "source".
            plain = [i for i in plain if not is_metadata(rows[i])] or plain
        for some in (plain, candidates) if isinstance(options.column, str) else ():
            if named := [i for i in some if fold(str(options.column)) in map(fold, rows[i].cells)]:
                return named[-1]
        stacked = len(plain) > 1 and all(any(row.cells) for row in rows[plain[-2] : plain[-1]])
        if stacked and len(shape.numbers) == 1 and (shape.single or shape.labelled):
            _check_name(sheet, rows[plain[-2]], rows[plain[-1]], shape.numbers[0])
        return plain[-1]
    if above:
        nearest = rows[above[-1]]
        one_name = shape.width == 2 and not any(nearest.cells[1:]) and " " not in nearest.cells[0]
        numbered = shape.has_numbers(nearest) and (shape.date is not None or not is_value(nearest.cells[0]))
        if one_name or (numbered and above[-1] == first - 1 and not re.search(r"\d", nearest.cells[0])):
            return above[-1]

    # pandas numbers the columns that have no names.
    cells = rows[first].cells
    if len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))] and rows[last].cell(0):
        return first
    below = [cell for row in sample(rows[first + 1 : last + 1]) for cell in row.cells if is_value(cell)]
    if cells == [str(j) for j in range(len(cells))] and below and all("." in cell for cell in below):
        raise DataError(
            f"{sheet.place(rows[first])}: {quote(','.join(cells))} could be a header from pandas, or data",
            Remedy("header", True, "to skip it"),
            Remedy("header", False, "to read it"),
        )
    return None


def _check_name(sheet: Sheet, upper: Row, lower: Row, column: int) -> None:
    """Two words above undated numbers are a title and a name, or a name and a spoiled first value."""
    if re.fullmatch(r"\w+", upper.cell(column)):
        word = lower.cell(column)
        raise DataError(
            f"{sheet.place(lower)}: {quote(word)} could be the column's name or a stray word",
            Remedy("column", word),
            Remedy("missing", word),
        )


def _is_subheader(rows: list[Row], i: int) -> bool:
    """Whether a row gives units, tickers or descriptions under the names, or just the name of the index."""
    cells = rows[i].cells
    if i == 0 or sum(map(bool, rows[i - 1].cells)) < min(2, len(cells)):
        return False
    above = rows[i - 1].cells
    unlabelled = not cells[0] and bool(above[0] or sum(map(bool, above)) > sum(map(bool, cells)))
    return gives_units(cells) or cells[0] == "Ticker" or unlabelled


def _names(sheet: Sheet, at: int, body: list[Row]) -> list[str]:
    names = [" ".join(cell.split()) for cell in sheet.rows[at].cells]
    if names[0].startswith("# "):
        names[0] = names[0][2:]
    below = sheet.rows[at + 1]
    if below.cell(0) == "Ticker" and len(set(below.cells[1:])) > 1:
        names[1:] = [f"{name} {below.cell(j)}" for j, name in enumerate(names[1:], 1)]
    records = [row.cells for row in sample(body) if any(row.cells)]
    if all(len(cells) == len(names) + 1 and cells[-1] for cells in records):
        # R's write.table gives the column of row names no cell in the header.
        labels = [cells[0] for cells in records]
        counted = labels[0] == "1" and all((len(a), a) < (len(b), b) for a, b in pairwise(labels))
        labelled = sheet.delimiter in (" ", "\t") or counted or len(names) == 1
        if labelled and not re.search("date|time|year|month|quarter", "".join(names[:1]).lower()):
            return ["", *names]
        if counted and all(map(str.isdecimal, labels)) and sheet.delimiter != ",":
            return ["", *names]
    return names


def _check_widths(sheet: Sheet, body: list[Row], width: int) -> None:
    """Refuse rows whose cells may have slid into the wrong columns."""
    if sheet.delimiter is None:
        return
    for row in body:
        if sheet.delimiter == " " and 0 < len(row.cells) < width:
            hint = "write NA for a missing value"
        elif any(map(is_value, row.cells[width:])):
            hint = "name every column, and put quotes around cells that hold the delimiter"
        else:
            continue
        raise DataError(f"{sheet.place(row)} has {len(row.cells)} cells where {width} are expected; {hint}")
