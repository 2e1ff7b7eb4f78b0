"""What the caller has settled about a file."""

import codecs
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from jaxfilter.data._errors import DataError, Remedy

FREQUENCIES = {
    "day": "daily",
    "week": "weekly",
    "month": "monthly",
    "quarter": "quarterly",
    "half-year": "half-yearly",
    "year": "yearly",
}
_CHOICES = {
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
    "gaps": ("missing", "ignore"),
    "duplicates": ("first", "last"),
    "frequency": tuple(FREQUENCIES.values()),
}


@dataclass(frozen=True)
class Options:
    column: str | int | None
    date_column: str | int | None
    table: str | int | None
    header: bool | None
    date_order: str | None
    decimal: str | None
    missing: frozenset[str]
    gaps: str | None
    duplicates: str | None
    encoding: str | None
    frequency: str | None

    def __post_init__(self) -> None:
        for option, choices in _CHOICES.items():
            value = getattr(self, option)
            if value is not None and value not in choices:
                remedies = (Remedy(option, choice) for choice in choices)
                raise DataError(f"{value!r} is not a choice for {option.replace('_', ' ')}", *remedies)
        if self.header is not None and not isinstance(self.header, bool):
            raise DataError(
                f"{self.header!r} is not a choice for header", Remedy("header", True), Remedy("header", False)
            )
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except LookupError:
                raise DataError(
                    f"{self.encoding!r} is not a known encoding", Remedy("encoding", "cp1252", "or the like")
                ) from None

    @property
    def ignores_dates(self) -> bool:
        return str(self.date_column).lower() == "none" and self.date_column is not None


def fold(name: str) -> str:
    """A name without the case, spaces and underscores that people vary."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def matches(wanted: str | int, names: Sequence[str]) -> list[int]:
    """Indices that `wanted` picks: by exact name, else by folded name, else by position counted from 1."""
    if isinstance(wanted, str):
        for key in (str.strip, fold):
            if found := [i for i, name in enumerate(names) if name and key(name) == key(wanted)]:
                return found
    position = str(wanted).strip()
    return [i for i in range(len(names)) if str(i + 1) == position]
