"""The form that every file format is brought to: numbered rows of text cells."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import NamedTuple, TypeVar

from jaxfilter.data._errors import DataError
from jaxfilter.support.dates.spellings import SPREADSHEET_EPOCH

MAX_BYTES = 100_000_000
MAX_ROWS = 2_000_000
MAX_CELLS = 20_000_000

T = TypeVar("T")


class Exact(str):
    """A number that its file stored as a number, so that its point is surely a decimal point."""

    __slots__ = ()


class Unsaved(Exact):
    """A formula with no saved result. It lies in the table as a number would, but cannot be read."""

    __slots__ = ()


def as_cell(value: object) -> str:
    """A value of a format that has types."""
    if value is None:
        return ""
    if isinstance(value, int | float | Decimal) and not isinstance(value, bool):
        return Exact(str(value).removesuffix(".0"))
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta) and value == timedelta(days=1):  # Shorter ones print as times of day.
        return "24:00:00"
    if hasattr(value, "start_time"):  # The name of a period does not tell when a fiscal year starts.
        return value.start_time.isoformat()
    return str(value).strip()


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass
class Sheet:
    name: str
    rows: list[Row]
    delimiter: str | None = None
    unit: str = "line"
    names: list[str] | None = None
    """Column names, where the format keeps them apart from the rows."""
    epoch: datetime = SPREADSHEET_EPOCH
    """The day from which a date that is a plain number counts."""

    def place(self, row: Row) -> str:
        return f"{self.unit} {row.line}" + (f" of {self.name!r}" if self.name else "")

    def require_results(self, cells: Iterable[str]) -> None:
        """Raise if one of these cells is a formula with no saved result."""
        if (cell := next((cell for cell in cells if isinstance(cell, Unsaved)), None)) is not None:
            raise DataError(
                f"{cell} of {self.name!r} has no saved result; open the workbook in a spreadsheet and save it"
            )


def check_size(*, size: int = 0, rows: int = 0, cells: int = 0) -> None:
    for amount, limit, words in (
        (size, MAX_BYTES, f"{MAX_BYTES / 1e6:g} MB, packed or unpacked"),
        (rows, MAX_ROWS, f"{MAX_ROWS:,} rows"),
        (cells, MAX_CELLS, f"{MAX_CELLS:,} cells"),
    ):
        if amount > limit:
            raise DataError(f"larger than the limit of {words}; save just the rows and columns you need")


def sample(items: Sequence[T], most: int = 200) -> Sequence[T]:
    """Items from all over a sequence. The stride is odd, so that double spacing cannot hide every value."""
    return items[:: (len(items) // most) | 1]


def commonest(items: Iterable[T]) -> T:
    """The most frequent item, and the earliest of those that tie."""
    return Counter(items).most_common(1)[0][0]
