"""Turning tables in which time runs across the page into one row for each time."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from jaxfilter.data._cells import Kind, is_value, kind
from jaxfilter.data._layout import Table
from jaxfilter.data._options import Options, fold
from jaxfilter.data._sheet import Row, Sheet
from jaxfilter.support.dates.readings import all_readings, is_monotone, plausible, spell
from jaxfilter.support.dates.spellings import read_date

_LEAST_DATES = 3
_TITLE_ROWS = 50


def upright(sheet: Sheet, options: Options, wanted: Sequence[str | int | None]) -> Sheet:
    """A sheet with a column for each date, as the World Bank's have, turned so that each row is a column."""
    rows = sheet.rows if sheet.names is None else [Row(0, sheet.names), *sheet.rows]
    found = ((i, dated) for i, row in enumerate(rows[:_TITLE_ROWS]) if (dated := _dated_cells(row.cells)))
    at, dated = next(found, (0, []))
    if not dated or options.header is False or any(all(row.cell(j) for j in dated) for row in rows[:at]):
        return sheet
    header = rows[at]
    # Whoever names one of the dates, or counts columns under a header, wants that column as it stands.
    asked = {fold(str(name)) for name in wanted if name is not None}
    if asked & set(map(fold, header.cells)) or (options.header and any(map(str.isdecimal, asked))):
        return sheet
    series = [row for row in rows[at + 1 :] if any(is_value(row.cell(j)) for j in dated)]
    labels = [j for j in range(dated[0]) if not any(is_value(row.cell(j)) for row in series)]
    timed = any(row.cell(j) and read_date(row.cell(j)) for row in series[:1] for j in range(dated[0]))
    if not series or timed or (dated[0] > 0 and not labels) or (dated[0] == 0 and len(series) > 1):
        return sheet
    turned = [Row(j + 1, [header.cells[j], *(row.cell(j) for row in series)]) for j in dated]
    return replace(sheet, rows=turned, unit="column", names=["date", *_names(series, labels, asked)])


def _dated_cells(cells: list[str]) -> list[int]:
    """Where a row holds dates that run in one direction, if it holds no other numbers."""
    if len(cells) < _LEAST_DATES:
        return []
    dated = [j for j, cell in enumerate(cells) if read_date(cell)]
    if len(dated) < _LEAST_DATES or any(map(is_value, set(cells) - {cells[j] for j in dated})):
        return []
    spellings = [spelling for spelling in spell([cells[j] for j in dated]) if spelling]
    if all(cells[j].isdecimal() and len(cells[j]) == 4 for j in dated):  # Years, or just numbers?
        steps = [abs(int(cells[b]) - int(cells[a])) for a, b in pairwise(dated)]
        if 2 * sum(step in (1, 2, 5, 10) for step in steps) <= len(steps):
            return []
    for dates in plausible(all_readings(spellings), len(dated)).values():
        periods = [spelling.period for spelling in spellings]
        runs = [
            [date for date, own in zip(dates, periods, strict=True) if own == one] for one in set(periods)
        ]
        if all(is_monotone(run) and len(set(run)) == len(run) for run in runs):
            return dated
    return []


def _names(series: list[Row], labels: list[int], asked: set[str]) -> list[str]:
    """Each row's name: the label that was asked for, if it is that row's alone, or else all that it takes."""
    varying = [j for j in labels if len({row.cell(j) for row in series}) > 1] or labels
    unique = [j for j in varying if len({row.cell(j) for row in series}) == len(series)]
    names = [" ".join(filter(None, map(row.cell, unique[:1] or varying))) for row in series]
    for name in asked:
        holders = {
            i: row.cell(j) for i, row in enumerate(series) for j in labels if fold(row.cell(j)) == name
        }
        if len(holders) == 1:
            [(i, names[i])] = holders.items()
    return names


def stacked(table: Table, options: Options) -> Table:
    """A row for each year with its months or quarters across, as one series without the yearly means."""
    if options.column is not None:
        return table
    parts = _parts_of_year(table.names)
    rows = [row for row in table.rows if any(row.cells)]
    years = [
        j
        for j, name in enumerate(table.names)
        if parts
        and (j < min(parts) or fold(name) == "year")
        and all((date := read_date(row.cell(j))) and date.period == "year" for row in rows)
    ]
    if not years:
        return table
    cells = [
        Row(row.line, [f"{read_date(row.cell(years[0])).fields[0]}{part}", row.cell(j)])  # type: ignore[union-attr]
        for row in sorted(rows, key=lambda row: row.cell(years[0]))
        for j, part in sorted(parts.items(), key=lambda item: item[1])
    ]
    # The first and the last year are seldom whole.
    blank = (Kind.EMPTY, Kind.MISSING)
    filled = [i for i, row in enumerate(cells) if kind(row.cells[1], options.missing) not in blank]
    return Table(["date", ""], cells[filled[0] : filled[-1] + 1] if filled else cells)


def _parts_of_year(names: list[str]) -> dict[int, str]:
    """The columns that make up a year, each with the month in which it starts, as in "M04"."""
    found: dict[str, dict[int, str]] = {"month": {}, "quarter": {}, "half-year": {}}
    for j, name in enumerate(names):
        name = {"I": "Q1", "II": "Q2", "III": "Q3", "IV": "Q4"}.get(name, name)
        date = read_date(f"2000 {'M' * bool(re.fullmatch(r'[0-9]{1,2}', name))}{name}")
        if date and date.period in found:
            found[date.period][j] = f"M{int(date.fields[1]):02}"
    for period, count in (("month", 12), ("quarter", 4), ("half-year", 2)):
        if len(found[period]) == len(set(found[period].values())) == count:
            return found[period]
    return {}
