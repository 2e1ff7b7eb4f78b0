"""Numbers as people write them, and the decimal mark of a column."""

import math
import re
import unicodedata
from collections.abc import Iterable

from jaxfilter.data._errors import DataError, Remedy, quote
from jaxfilter.data._options import Options
from jaxfilter.data._sheet import Exact, Row, Sheet, Unsaved, sample

MISSING = frozenset(
    {"", ".", "..", "...", "…", "-", "--", "–", "—", "−", "na", "n/a", "n.a.", "nd", "#n/a", "#na", "#nv"}
    | {"#n/a n/a", "<na>", "nan", "-nan", "null", "none", "\\n", ":"}
)

_PLAIN = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?")
_FULL_WIDTH = re.compile("[\\uff01-\\uff5e]")
_SIGNS = str.maketrans("−–‒－‐‑\u00a0\u202f\u2009’", "------   '")
_DRESSED = re.compile(r"([-+]?) ?(?:(?:US|R)?[$€£¥₹] ?)?([-+]?)(.+?) ?[%$€£¥₹]?(-?)")
_DIGITS = {
    point: re.compile(
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?P<group>[{group} '])"
        rf"(?:\d\d(?P=group))*\d{{3}}(?:(?P=group)\d{{3}})*)"
        rf"(?:[{point}](?P<fraction>\d*))?(?:[eEdD](?P<power>[-+]?\d+))?"
    )
    for point, group in (".,", ",.")
}


def read_number(cell: str, decimal: str) -> float | None:
    """The value of a cell under one decimal mark, or None. A percent sign is dropped: `2.5%` is 2.5."""
    if isinstance(cell, Exact):
        return 0.0 if isinstance(cell, Unsaved) else float(cell.removesuffix("%"))
    if len(cell) > 400 or cell.endswith(","):
        return None
    if decimal == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    text = unicodedata.normalize("NFKC", cell) if _FULL_WIDTH.search(cell) else cell
    text = text.translate(_SIGNS)
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    if not (dressed := _DRESSED.fullmatch(text)) or len(sign := "".join(dressed.group(1, 2, 4))) > 1:
        return None
    if dressed[3].lower() in ("inf", "infinity", "∞"):
        return float(f"{sign}inf")
    if not (digits := _DIGITS[decimal].fullmatch(dressed[3])) or not (digits["whole"] or digits["fraction"]):
        return None
    whole = re.sub(r"\D", "", digits["whole"])
    return float(f"{sign}{whole}.{digits['fraction'] or 0}e{digits['power'] or 0}")


def read_values(sheet: Sheet, rows: list[Row], column: int, options: Options) -> list[float]:
    """A column as floats, with NaN for what is missing."""
    sheet.require_results(row.cell(column) for row in rows)
    absent = MISSING | options.missing
    present = [row for row in rows if row.cell(column).casefold() not in absent]
    decimal = options.decimal or _decimal_mark(sheet, present, column)
    codes = {read_number(word, ".") for word in options.missing}
    values = {}  # by the row itself, since several may come from one line
    for row in present:
        cell = row.cells[column]
        value = read_number(cell, decimal)
        if value is None:
            marked = read_number(cell, "," if decimal == "." else ".") is not None
            detail = f" with the column's decimal mark {decimal!r}" if marked else ""
            problem = f"{sheet.place(row)}: {quote(cell)} is not a number{detail}"
            raise DataError(problem, *_as_missing(cell))
        if value not in codes:
            if math.isinf(value):
                raise DataError(f"{sheet.place(row)}: {quote(cell)} is infinite", *_as_missing(cell))
            values[id(row)] = value
    _check_percent_signs(sheet, [row for row in present if values.get(id(row))], column)
    return [values.get(id(row), math.nan) for row in rows]


def _as_missing(cell: str) -> list[Remedy]:
    return [Remedy("missing", cell, "to treat it as missing")] if len(cell) <= 40 else []


def _check_percent_signs(sheet: Sheet, rows: list[Row], column: int) -> None:
    examples = {"%" in row.cells[column]: row for row in reversed(rows)}
    if len(examples) == 2:
        signed, bare = (
            f"{quote(examples[s].cells[column])} on {sheet.place(examples[s])}" for s in (True, False)
        )
        raise DataError(f"{signed} has a percent sign and {bare} has none; write the column in one unit")


def evidence(cells: Iterable[str]) -> list[str]:
    """The decimal mark of every cell that can be read in only one way."""
    marks = []
    for cell in cells:
        if "," in cell or "." in cell:
            readable = [mark for mark in ".," if read_number(cell, mark) is not None]
            marks += readable if len(readable) == 1 else []
    return marks


def _decimal_mark(sheet: Sheet, rows: list[Row], column: int) -> str:
    cells = [row.cells[column] for row in rows]
    if marks := evidence(sample(cells)) or evidence(cells):
        return max(".,", key=marks.count)
    unclear = [
        row for row in rows if read_number(row.cells[column], ".") != read_number(row.cells[column], ",")
    ]
    if not unclear:
        return "."
    if len(neighbours := set(evidence(cell for row in sample(rows) for cell in row.cells))) == 1:
        return neighbours.pop()
    # 1.234 is a plain decimal unless semicolons, or a much larger 987 beside it, hint at thousands.
    smallest = min(abs(read_number(row.cells[column], ".") or 0) for row in unclear)
    hundreds = any(re.fullmatch(r"-?\d{3}", cell) and abs(int(cell)) > 20 * smallest for cell in cells)
    if not (hundreds or sheet.delimiter == ";" or any("," in row.cells[column] for row in unclear)):
        return "."
    cell = unclear[0].cells[column]
    raise DataError(
        f"{sheet.place(unclear[0])}: {quote(cell)} could have a decimal mark or a thousands separator",
        *(Remedy("decimal", mark, f"for {read_number(cell, mark):g}") for mark in ".,"),
    )
