"""From text to a sheet: finding the delimiter and splitting the lines."""

import csv
import io
import re
from itertools import islice, pairwise

from jaxfilter.data import _sheet
from jaxfilter.data._cells import Kind, is_value, kind
from jaxfilter.data._errors import DataError, Remedy, quote
from jaxfilter.data._numbers import read_number
from jaxfilter.data._options import Options, fold
from jaxfilter.data._shape import gives_units
from jaxfilter.data._sheet import Row, Sheet, check_size, commonest, sample


def text_sheet(text: str, options: Options, name: str = "") -> Sheet:
    text = re.sub(r"\r+\n|\r", "\n", text)
    check_size(rows=text.count("\n"))
    if re.match(r'\s*(<[!?]|<html|<table|%PDF|\[?\s*\{\s*"|\[\s*[-\d\[])', text[:200], re.IGNORECASE):
        raise DataError("this is a web page, XML, JSON or PDF, not a table; save the data as CSV")
    if declared := re.match(r'"?sep=(.)"?\n', text):
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        delimiter = _find_delimiter(text.split("\n"), options)
    if delimiter is None or delimiter == " ":
        if delimiter and len(text) > 2 * _sheet.MAX_CELLS:
            check_size(cells=sum(1 for _ in islice(re.finditer(r"\S+", text), _sheet.MAX_CELLS + 1)))
        rows = [Row(line, _split(raw, delimiter)) for line, raw in enumerate(text.split("\n"), 1)]
        rows = _without_comments(rows) if delimiter else rows
    else:
        check_size(cells=text.count(delimiter))
        rows = _read_csv(text, delimiter)
    return Sheet(name, rows, delimiter)


def _without_comments(rows: list[Row]) -> list[Row]:
    """Between spaces, the words of a comment would pass for cells. The last above the data may name them."""

    def is_comment(row: Row) -> bool:
        return (
            row.cell(0).startswith(("#", "%"))
            and kind(row.cells[0]) is Kind.TEXT
            and row.cells[0][-1] not in "!?"
        )

    kept = [row for row in rows if not is_comment(row)]
    filled = [row for row in kept if row.cells]
    if not filled or len(kept) == len(rows):
        return rows
    width = commonest(len(row.cells) for row in sample(filled))
    above = [row for row in rows[: filled[0].line - 1] if re.search(r"\w", "".join(row.cells))]
    for row in reversed(above[-3:] if any(map(is_value, filled[0].cells)) else []):
        words = [word for cell in row.cells if (word := cell.lstrip("#%").rstrip(","))]
        # A column of row numbers or of percentages may itself be called # or %.
        for names in (words, row.cells):
            if (
                len(names) == width
                and not gives_units(names)
                and (names is words or row is above[-1] is rows[0])
            ):
                return [Row(row.line, names), *kept]
    return kept


def _read_csv(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            if reader.line_num > line and any(_swallows_rows(cell, delimiter) for cell in cells):
                raise DataError(f"line {line} opens a quotation mark that takes in the rows below it")
            rows.append(Row(line, [_trim(cell) for cell in cells]))
            line = reader.line_num + 1
    except csv.Error:
        raise DataError(f"line {line} has an unclosed quotation mark or an overlong cell") from None
    return rows


def _swallows_rows(cell: str, delimiter: str) -> bool:
    lines = cell.split("\n")[1:]
    return any(delimiter in line and any(map(is_value, _split(line, delimiter))) for line in lines)


def _trim(cell: str) -> str:
    """Strip spaces, and the wrappers that keep a spreadsheet from converting a cell."""
    cell = cell.strip()
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell.strip("'") if cell.startswith("'") else cell


def _split(line: str, delimiter: str | None) -> list[str]:
    line = line.strip() if delimiter in (None, " ") else line
    if delimiter is None:
        if line == '""':  # How pandas writes a missing value that is alone on its line.
            return ["NA"]
        quoted = re.fullmatch(r'"([^"]*)"', line)
        return [_trim(quoted[1] if quoted else line)] if line else []
    if delimiter == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|[^ \t]+', line)]
    try:
        return [_trim(cell) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return [line]


def _find_delimiter(lines: list[str], options: Options) -> str | None:
    """The delimiter that leaves the most text inside numbers and dates; None for a single column."""
    candidates = (None, "\t", ";", "|", ",", " ")
    numeric = [line[:5000] for line in sample(lines, 100) if re.search(r"\d", line)]
    numeric = [line for line in numeric if not re.match(r"\s*[#%]|[^\W\d]+:? [^\W\d]", line)] or numeric

    def score(delimiter: str | None) -> int:
        rows = [_split(line, delimiter) for line in numeric]
        if delimiter and 2 * sum(len(row) > 1 for row in rows) <= len(rows):
            return -1
        return sum(len(cell) for row in rows for cell in row if is_value(cell))

    best = max(candidates, key=score)
    if best is None:
        whole = [line.strip() for line in lines if kind(line.strip()) is Kind.NUMBER]
        for mark in ", ":
            if any(mark in line for line in whole) and _mark_splits(mark, whole, lines, options):
                return mark
    return best


def _mark_splits(mark: str, whole: list[str], lines: list[str], options: Options) -> bool:
    """Whether lines such as `1,5` or `1 234`, which pass for one number each, hold two columns."""
    start = next(i for i, line in enumerate(lines) if line.strip() == whole[0])
    above = next((line for line in reversed(lines[:start]) if line.strip()), None)
    names = _split(above or "", mark)
    if mark == "," and len(names) > 1:
        # With a decimal comma, `Price, USD` is one name unless the caller asks for a part of it.
        return (
            options.decimal != "," or ", " not in str(above) or fold(str(options.column)) in map(fold, names)
        )
    if mark == "," and options.decimal == ",":
        return False
    if not all(mark in line for line in whole):
        return False
    leading = [line.split(mark)[0] for line in whole]
    counts = all(cell.isdecimal() for cell in leading) and len(leading) > 2
    if counts and {int(b) - int(a) for a, b in pairwise(leading)} in ({1}, {-1}):
        return True
    if mark == " " or above is not None:
        return False
    if str(options.column) == "2":
        return True
    grouped = all(read_number(line, ".") is not None for line in whole)
    if options.decimal == ".":
        return not grouped
    raise DataError(
        f"line {start + 1}: the comma in {quote(whole[0])} could belong to a number or part two columns",
        Remedy("decimal", ",", "for a decimal comma"),
        *([Remedy("decimal", ".", "for thousands")] if grouped else []),
        Remedy("column", 2, "for the second column"),
    )
