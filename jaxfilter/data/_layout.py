"""Telling a table's records from its titles, header and footers."""

import re
from dataclasses import dataclass
from itertools import pairwise

from jaxfilter.data._cells import Kind, is_value, kind
from jaxfilter.data._errors import DataError, Remedy, quote
from jaxfilter.data._options import Options, fold
from jaxfilter.data._sheet import Row, Sheet, commonest, sample

_SUMMARY = re.compile(
    r"(grand |sub)?total|sum(me)?|mean|average|avg|median|count|min|max|std|end|notes?|source"
)


@dataclass
class Table:
    names: list[str]
    """One for each column; empty where the file gives none."""
    rows: list[Row]
    """The records, and the empty rows between the header and the last record."""


def find_table(sheet: Sheet, options: Options) -> Table:
    if sheet.names is not None:
        return Table(sheet.names, sheet.rows)
    shape = _Shape(sheet, options)
    rows = sheet.rows
    first = next((i for i, row in enumerate(rows) if shape.is_record(row)), None)
    if first is None:
        raise DataError("there are no rows of numbers")
    last = next(i for i in reversed(range(len(rows))) if shape.is_record(rows[i]))
    for i in range(last + 1, len(rows)):
        if any(rows[i].cells):
            if shape.is_note(rows[i], apart=not any(rows[i - 1].cells)):
                break
            last = i

    at = _find_header(sheet, shape, first, last, options)
    header = [] if at is None else rows[at].cells
    start = first if at is None else at + 1
    while at is None and start > 0 and any(rows[start - 1].cells) and not shape.is_title(rows[start - 1]):
        start -= 1
    body = [
        row
        for i, row in enumerate(rows[start : last + 1], start)
        if not any(row.cells)
        or not (row.cells == header or shape.is_aside(row) or (i < first and shape.is_title(row)))
    ]
    if not any(any(row.cells) for row in body):
        raise DataError("there are no rows of numbers")
    names = [] if at is None else _names(sheet, at, body)
    _check_widths(sheet, body, len(names) or shape.width)
    return Table(names + [""] * (shape.width - len(names)), body)


class _Shape:
    """Which columns hold dates and which hold numbers, judging by most rows."""

    def __init__(self, sheet: Sheet, options: Options) -> None:
        self.missing = options.missing
        filled = [row for row in sheet.rows if any(row.cells)]
        data = [row for row in sample(filled) if any(map(is_value, row.cells))]
        data = data or [
            row for row in filled if any(self.kind(c) not in (Kind.TEXT, Kind.EMPTY) for c in row.cells)
        ]
        if sheet.delimiter == " ":
            data = [row for row in data if any(map(is_value, row.cells[:2]))] or data
        widths = [len(row.cells) for row in data] or [0]
        self.width = max(widths) if sheet.unit == "row" else commonest(widths)
        usual = {}
        for j in range(self.width):
            if kinds := [self.kind(row.cell(j)) for row in data if row.cell(j)]:
                usual[j] = max((Kind.NUMBER, Kind.DATE, Kind.TEXT), key=kinds.count)
        self.numbers = [j for j in usual if usual[j] is Kind.NUMBER]
        self.date = next((j for j in usual if usual[j] is Kind.DATE), None)
        self.single = len(usual) == 1

    def kind(self, cell: str) -> Kind:
        return kind(cell, self.missing)

    def is_record(self, row: Row) -> bool:
        """Whether a row is data beyond doubt."""
        if self.date is not None:
            return self.kind(row.cell(self.date)) is Kind.DATE
        kinds = {self.kind(row.cell(j)) for j in self.numbers} - {Kind.EMPTY}
        return bool(kinds) and kinds <= {Kind.NUMBER, Kind.MISSING} and not _is_summary(_label(row))

    def has_numbers(self, row: Row) -> bool:
        return any(self.kind(row.cell(j)) is Kind.NUMBER for j in self.numbers)

    def is_aside(self, row: Row) -> bool:
        """Whether a row among the records is a comment or a caption."""
        label = row.cell(0)
        if label.startswith(("# ", "//")) or (label.startswith("#") and label[1:2].islower()):
            return self.kind(label) is Kind.TEXT
        lone = self.date is not None and not any(row.cells[1:])
        return lone and not label[:1].isdigit() and self.kind(label) is Kind.TEXT

    def is_title(self, row: Row) -> bool:
        """Whether a row above the records is not a record with a mistake in it."""
        label = _label(row)
        if not self.has_numbers(row):
            return not re.fullmatch(r"[-+]?[\d.,]+ ?\S{0,2}", label)
        return not label[0].isdigit() and (self.date is not None or label.endswith(":") or " " in label)

    def is_note(self, row: Row, *, apart: bool) -> bool:
        """Whether a row below the records begins the footer."""
        label = _label(row)
        if self.kind(label) is not Kind.TEXT:
            return False
        if re.match(r"[-+]?\d", label):
            return not self.has_numbers(row) and bool(re.search(r" [^\W\d]{3}", label))
        if apart or _is_summary(label) or self.is_aside(row) or re.search(r"[ :©]|^[-=*_]{3}", label):
            return True
        return not self.single and (not any(row.cells[1:]) or (self.date is not None and label.isalpha()))


def _label(row: Row) -> str:
    return next(filter(None, row.cells), "")


def _is_summary(label: str) -> bool:
    return bool(_SUMMARY.fullmatch(label.lower().rstrip(":")))


def _find_header(sheet: Sheet, shape: _Shape, first: int, last: int, options: Options) -> int | None:
    rows = sheet.rows
    above = [
        i for i in range(first) if any(rows[i].cells) and not re.fullmatch(r"[-=+|]{3,}", rows[i].cells[0])
    ]
    if options.header is False:
        return None
    worded = [i for i in above if shape.is_title(rows[i]) and not shape.has_numbers(rows[i])]
    candidates = [i for i in worded if any(rows[i].cells[1:]) or shape.single]
    if not candidates and sheet.delimiter == " ":
        candidates = worded
    if candidates:
        plain = [i for i in candidates if not _is_subheader(rows, i)] or candidates
        named = [i for i in plain if options.column and fold(str(options.column)) in map(fold, rows[i].cells)]
        return (named or plain)[-1]
    if above and shape.width == 2 and len(rows[above[-1]].cells) == 1 and " " not in rows[above[-1]].cells[0]:
        return above[-1]
    if above and shape.has_numbers(rows[above[-1]]) and re.fullmatch(r"\D*", rows[above[-1]].cell(0)):
        return above[-1]
    if options.header:
        return first

    # pandas numbers the columns that have no names.
    cells = rows[first].cells
    if cells[0] == "" and cells[1:] == [str(j) for j in range(len(cells) - 1)] and rows[last].cell(0):
        return first
    below = [cell for row in sample(rows[first + 1 : last + 1]) for cell in row.cells if is_value(cell)]
    if cells == [str(j) for j in range(len(cells))] and below and all("." in cell for cell in below):
        raise DataError(
            f"{sheet.place(rows[first])}: {quote(','.join(cells))} could be a header from pandas, or data",
            Remedy("header", True, "to skip it"),
            Remedy("header", False, "to read it"),
        )
    return None


def _is_subheader(rows: list[Row], i: int) -> bool:
    """Whether a row gives units or tickers under the names, or just the name of the index."""
    cells = rows[i].cells
    if i == 0 or not any(rows[i - 1].cells[1:]):
        return False
    units = all(re.fullmatch(r"[(\[].*[)\]]|%|", cell) for cell in cells[1:])
    return (
        units
        or cells[0].lower() in ("ticker", "unit", "units")
        or bool(rows[i - 1].cells[0] and not cells[0])
    )


def _names(sheet: Sheet, at: int, body: list[Row]) -> list[str]:
    names = [" ".join(cell.split()) for cell in sheet.rows[at].cells]
    if names[0].startswith("# "):
        names[0] = names[0][2:]
    elif names[0] == "#" and sheet.delimiter == " ":
        del names[0]
    below = sheet.rows[at + 1]
    if below.cell(0) == "Ticker" and len(set(below.cells[1:])) > 1:
        names[1:] = [f"{name} {below.cell(j)}" for j, name in enumerate(names[1:], 1)]
    records = [row.cells for row in sample(body) if any(row.cells)]
    if all(len(cells) == len(names) + 1 and cells[-1] for cells in records):
        # R's write.table gives the column of row names no cell in the header.
        labels = [cells[0] for cells in records]
        counted = all(label.isdecimal() for label in labels) and all(
            int(a) < int(b) for a, b in pairwise(labels)
        )
        if sheet.delimiter in (" ", "\t") or (counted and labels[0] == "1") or len(names) == 1:
            return ["", *names]
    return names


def _check_widths(sheet: Sheet, body: list[Row], width: int) -> None:
    """Refuse rows whose cells may have slid into the wrong columns."""
    if sheet.delimiter is None:
        return
    for row in body:
        short = sheet.delimiter == " " and 0 < len(row.cells) < width
        if short or (len(row.cells) > width and any(map(is_value, row.cells[width:]))):
            hint = (
                "write NA for a missing value" if short else "put quotes around cells that hold the delimiter"
            )
            raise DataError(
                f"{sheet.place(row)} has {len(row.cells)} cells where {width} are expected; {hint}"
            )
