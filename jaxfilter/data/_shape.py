"""Judging a row against the rest of its table: is it a record, a title, a comment or a footer?"""

import re

from jaxfilter.data._cells import Kind, is_value, kind
from jaxfilter.data._sheet import Row, Sheet, commonest, sample

_SUMMARY = re.compile(
    r"(grand |sub)?total|sum(me)?|mean|average|avg|median|count|min|max|std|end|notes?|source|page|copyright"
)
_METADATA = re.compile(
    r"((next|last|latest) )?(release|publication|update)d?( date)?|(important )?notes?"
    r"|(pre)?units?( multiplier)?|zeitformat|time format code|bbk_\w+"
    r"|source( dataset id)?|decimals|frequency|description|(series|data) type|comment( \(in english\))?"
    r"|dezimalstellen|einheit|dimension|stand vom|quelle|kommentar"
)
ASIDE = re.compile(r"[#%] |#[a-z]|//|[-=*_`+|]{3}")
_SPOILED_NUMBER = re.compile(r"#[A-Z/0]+[!?]|[-+]?[\d.,]+ ?\S{0,2}|([<>~≈] ?|[a-z.]+ )[-+]?\d[\d.,]*")


class Shape:
    """Which columns hold dates and which hold numbers, judging by most rows."""

    def __init__(self, sheet: Sheet, missing: frozenset[str]) -> None:
        self.missing, self.spaced = missing, sheet.delimiter == " "
        filled = [row for row in sheet.rows if any(row.cells)]
        data = [row for row in sample(filled) if any(map(is_value, row.cells))]
        data = [row for row in data if not is_metadata(row)] or data
        data = data or [row for row in filled if set(map(self.kind, row.cells)) - {Kind.TEXT, Kind.EMPTY}]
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
        self.labelled = self.date is None and usual.get(0) is Kind.TEXT
        self.single = len(usual) == 1 and self.date is None

    def kind(self, cell: str) -> Kind:
        return kind(cell, self.missing)

    def has_numbers(self, row: Row) -> bool:
        return any(self.kind(row.cell(j)) is Kind.NUMBER for j in self.numbers)

    def is_record(self, row: Row) -> bool:
        """Whether a row is data beyond doubt."""
        if self.date is not None:
            return self.kind(row.cell(self.date)) is Kind.DATE
        kinds = {self.kind(row.cell(j)) for j in self.numbers}
        if Kind.TEXT in kinds or Kind.DATE in kinds or _is_summary(_label(row)):
            return False
        return Kind.NUMBER in kinds or kinds == {Kind.MISSING}

    def is_aside(self, row: Row) -> bool:
        """Whether a row, wherever it stands, is a comment, a ruled line or a caption."""
        first = row.cell(0)
        if ASIDE.match(first):
            return self.kind(first) is Kind.TEXT
        lone = self.date is not None and not any(row.cells[1:])
        return lone and not first[:1].isdigit() and self.kind(first) is Kind.TEXT

    def is_title(self, row: Row) -> bool:
        """Whether a row above the records is something other than a record with a mistake in it."""
        label = _label(row)
        if not self.has_numbers(row):
            return not _SPOILED_NUMBER.fullmatch(label)
        return not label[0].isdigit() and (self.date is not None or label.endswith(":") or " " in label)

    def is_legend(self, row: Row) -> bool:
        """Whether a row between the header and the records describes the columns."""
        if self.date is not None:
            return self.is_title(row)
        if self.has_numbers(row):
            return _label(row).endswith(":")
        if self.labelled and row.cell(0):
            return any(row.cells[1:]) and gives_units(row.cells)
        return len(self.numbers) > 1 or gives_units(row.cells)

    def is_note(self, row: Row, *, apart: bool) -> bool:
        """Whether a row below the records begins the footer."""
        label = _label(row)
        if self.spaced and self._is_prose(row):
            return True
        if self.kind(label) is not Kind.TEXT or _SPOILED_NUMBER.fullmatch(label):
            return False
        if re.match(r"[-+]?\d", label):
            return not self.has_numbers(row) and bool(re.search(r" [^\W\d]{3}", label))
        if apart or _is_summary(label) or self.is_aside(row) or re.search("[:©]", label):
            return True
        if self.labelled and len(row.cells) >= self.width:
            return " " in label and not any(row.cells[1:])
        if " " in label:
            return True
        return not self.single and (not any(row.cells[1:]) or (self.date is not None and label.isalpha()))

    def _is_prose(self, row: Row) -> bool:
        """Between spaces a sentence has many cells, and most of those that should be values are words."""
        wanted = [*self.numbers, *([] if self.date is None else [self.date])]
        words = [j for j, cell in enumerate(row.cells) if self.kind(cell) is Kind.TEXT]
        misplaced = [j for j in words if j in wanted or j >= self.width]
        return len(words) > 2 and len(misplaced) > 1


def is_metadata(row: Row) -> bool:
    """Whether a row states a fact about each series, as statistics offices do under the names."""
    return bool(_METADATA.fullmatch(row.cell(0).lower().rstrip(":")))


def gives_units(cells: list[str]) -> bool:
    if cells[0].lower() in ("unit", "units"):
        return True
    return all(re.fullmatch(r"[(\[].*[)\]]|[-%]|", cell) for cell in cells[1:] or cells)


def _label(row: Row) -> str:
    return next(filter(None, row.cells), "")


def _is_summary(label: str) -> bool:
    return bool(_SUMMARY.fullmatch(label.lower().rstrip(":")))
