"""What a single cell looks like, before the conventions of its column are known."""

import enum

from jaxfilter.data._numbers import MISSING, read_number
from jaxfilter.support.dates.spellings import ISO, read_date


class Kind(enum.Enum):
    EMPTY = enum.auto()
    MISSING = enum.auto()
    NUMBER = enum.auto()
    DATE = enum.auto()
    TEXT = enum.auto()


def kind(cell: str, missing: frozenset[str] = frozenset()) -> Kind:
    if not cell:
        return Kind.EMPTY
    if (word := cell.casefold()) in MISSING or word in missing:
        return Kind.MISSING
    if ISO.fullmatch(cell):
        return Kind.DATE
    if read_number(cell, ".") is not None or read_number(cell, ",") is not None:
        return Kind.NUMBER
    return Kind.TEXT if read_date(cell) is None else Kind.DATE


def is_value(cell: str) -> bool:
    return kind(cell) in (Kind.NUMBER, Kind.DATE)
