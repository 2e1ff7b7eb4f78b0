"""A workbook as sheets, whose cells read as they are shown."""

import io
import re
import warnings
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from jaxfilter.data._cells import Kind, is_value, kind
from jaxfilter.data._errors import DataError
from jaxfilter.data._sheet import Exact, Row, Sheet, Unsaved, as_cell, check_size
from jaxfilter.data._workbook_parts import Survey, SurveyedArchive


def workbook_sheets(content: bytes) -> list[Sheet]:
    try:
        # openpyxl warns about styles and extensions that have no bearing on values.
        with warnings.catch_warnings(action="ignore"):
            return list(_sheets(content))
    except (DataError, MemoryError):
        raise
    except Exception as error:
        raise DataError("the workbook is damaged; save it again as .xlsx or CSV") from error


def _sheets(content: bytes) -> Iterator[Sheet]:
    from openpyxl.reader.excel import ExcelReader

    reader = ExcelReader(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
    reader.archive = archive = SurveyedArchive(content)
    try:
        reader.read()
    except ValueError as error:  # openpyxl puts its own in place of any other.
        raise (error.__cause__ if isinstance(error.__cause__, DataError) else error) from None
    parts = {sheet.name: relation.target for sheet, relation in reader.parser.find_sheets()}
    uncalculated = any(survey.asks_for_calculation for survey in archive.surveys.values())
    tally = _Tally()
    for page in reader.wb.worksheets:
        if page.sheet_state != "visible":
            continue
        page.reset_dimensions()
        rows = []
        for line, cells in enumerate(page.iter_rows(), 1):
            rows.append(Row(line, [_shown(cell) for cell in cells]))
            tally.add(len(cells), sum(map(len, rows[-1].cells)), line)
        survey = archive.surveys[parts[page.title]]
        _mark_formulas(rows, survey, uncalculated, tally)
        for span in survey.merged:
            _spread(rows, span, tally)
        yield Sheet(page.title, rows, unit="row", epoch=reader.wb.epoch)


class _Tally:
    """The cells and the text so far. A file stores repeated text once, and absent cells not at all."""

    cells = size = 0

    def add(self, cells: int, size: int, rows: int = 0) -> None:
        self.cells, self.size = self.cells + cells, self.size + size
        check_size(size=self.size, rows=rows, cells=self.cells)

    def put(self, row: Row, columns: range, cell: str) -> None:
        self.add(max(columns.stop - len(row.cells), 0), len(columns) * len(cell))
        row.cells.extend([""] * (columns.stop - len(row.cells)))
        row.cells[columns.start : columns.stop] = [cell] * len(columns)


def _shown(cell: Any) -> str:
    """A cell formatted as 2.5% stores 0.025, but must read as it would once saved as CSV."""
    if type(cell.value) in (int, float) and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or ""):
        return Exact(f"{Decimal(repr(cell.value)).scaleb(2):f}%")
    return as_cell(cell.value)


def _mark_formulas(rows: list[Row], survey: Survey, uncalculated: bool, tally: _Tally) -> None:
    """Mark the cells whose formulas have no saved result."""
    from openpyxl.utils import get_column_letter, range_boundaries

    # Some programs write a zero for every result, and ask the spreadsheet to calculate them.
    zeros = uncalculated and set(survey.results.values()) == {"0"}
    spills = dict(survey.spills)
    for (line, column), result in survey.results.items():
        if result is None or zeros:
            address = f"{get_column_letter(column)}{line}"
            left, top, right, bottom = range_boundaries(spills.get((line, column), address))
            tally.add(0, 0, bottom)
            rows.extend(Row(later, []) for later in range(len(rows) + 1, bottom + 1))
            for row in rows[top - 1 : bottom]:
                tally.put(row, range(left - 1, right), Unsaved(f"the formula in {address}"))


def _spread(rows: list[Row], span: str, tally: _Tally) -> None:
    """Give a merged cell to each record that it spans. A title or a heading stays in its first cell."""
    from openpyxl.utils import range_boundaries

    left, top, right, bottom = range_boundaries(span)
    if None in (left, top) or top > len(rows) or not (cell := rows[top - 1].cell(left - 1)):
        return
    for row in rows[top - 1 : bottom]:
        tally.add(0, len(row.cells))
        beside = [*row.cells[: left - 1], *row.cells[right:]]
        if any(map(is_value, beside)):
            tally.put(row, range(left - 1, right if kind(cell) is Kind.NUMBER else left), cell)
        elif any(beside) and is_value(cell):
            tally.put(row, range(left - 1, left), cell)
