"""Looks through each part of a workbook before openpyxl does, for its size and for what it leaves out."""

import contextlib
import io
import zipfile
from typing import IO, Any
from xml.parsers import expat

from jaxfilter.data._errors import DataError
from jaxfilter.data._sheet import check_size

_MOST_COLUMNS = 16_384
# openpyxl holds in memory all the elements of a row or a string, and all that are outside of those.
_MOST_HELD = 1_000_000

Place = tuple[int, int]
"""A row and a column, counted from 1."""


class Survey:
    """The merged ranges and the formulas in one part."""

    def __init__(self, content: bytes) -> None:
        self.merged: list[str] = []
        self.results: dict[Place, str | None] = {}
        """The saved result of each formula; None if it has none."""
        self.spills: list[tuple[Place, str]] = []
        """The range that each array formula fills."""
        self.asks_for_calculation = False
        self._row = self._column = self._cells = self._in_row = self._held = self._held_before = 0
        self._cell: dict[str, str] = {}
        self._formula: Place | None = None
        check_size(cells=sum(map(content.count, (b"<c ", b"<c>", b"<c/"))))
        self._parser = parser = expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        with contextlib.suppress(expat.ExpatError):  # It may be a picture. If not, openpyxl will object.
            parser.Parse(content, True)

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        name = name.rpartition(":")[2]
        self._held += 1
        if name == "c":
            self._cells, self._in_row = self._cells + 1, self._in_row + 1
            self._column, self._formula = self._column + 1, None
            self._cell = attributes if "r" in attributes else self._cell | {"t": attributes.get("t", "")}
            self._column = 0 if "r" in attributes else self._column
            if self._in_row > _MOST_COLUMNS:
                raise DataError(f"the workbook is damaged: row {self._row} has over {_MOST_COLUMNS:,} cells")
        elif name in ("row", "si"):
            self._row, self._held_before = int(float(attributes.get("r", self._row + 1))), self._held - 1
            self._column, self._in_row, self._cell = 0, 0, {}
            check_size(rows=self._row * (name == "row"), cells=self._cells)
        elif name == "f" and self._in_row:
            from openpyxl.utils import coordinate_to_tuple

            # A cell with no address follows the last one that has one.
            last = coordinate_to_tuple(self._cell["r"])[1] if "r" in self._cell else 0
            self._formula = (self._row, last + self._column)
            self.results[self._formula] = "" if self._cell.get("t") == "inlineStr" else None
            if attributes.get("t") == "array" and "ref" in attributes:
                self.spills.append((self._formula, attributes["ref"]))
        elif name == "v" and self._formula:
            self._parser.CharacterDataHandler = self._result
            if self._cell.get("t") == "str":  # Only text can be empty.
                self.results[self._formula] = ""
        elif name == "mergeCell":
            self.merged.append(attributes["ref"])
        elif name == "calcPr":
            self.asks_for_calculation = attributes.get("fullCalcOnLoad") in ("1", "true")
        if self._held > _MOST_HELD:
            raise DataError(
                f"the workbook has over {_MOST_HELD:,} styles, links or the like; save the table as CSV"
            )

    def _result(self, text: str) -> None:
        assert self._formula is not None
        self.results[self._formula] = (self.results[self._formula] or "") + text

    def _end(self, name: str) -> None:
        name = name.rpartition(":")[2]
        if name in ("row", "si"):
            self._held, self._in_row, self._formula = self._held_before, 0, None
        elif name == "v":
            self._parser.CharacterDataHandler = None


class SurveyedArchive(zipfile.ZipFile):
    """An archive that opens a member only once it has been surveyed."""

    def __init__(self, content: bytes) -> None:
        super().__init__(io.BytesIO(content))
        self.surveys: dict[str, Survey] = {}

    def open(self, name: Any, *args: Any, **kwargs: Any) -> IO[bytes]:
        if name not in self.surveys:
            with super().open(name) as member:
                self.surveys[name] = Survey(member.read())
        return super().open(name, *args, **kwargs)
