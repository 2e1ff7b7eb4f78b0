"""From a column of written dates to moments: the order of the fields, the century and the time zone."""

from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise
from operator import itemgetter
from typing import Any

from jaxfilter.data._date_spellings import Spelling
from jaxfilter.data._errors import DataError, Remedy, quote
from jaxfilter.data._sheet import Row, Sheet

_LAST_SHORT_YEAR = 2049
_TO_YMD = {"ymd": itemgetter(0, 1, 2), "dmy": itemgetter(2, 1, 0), "mdy": itemgetter(2, 0, 1)}
NO_DATES = Remedy("date_column", "none", "to take the rows in file order, without dates")


def resolve_dates(
    sheet: Sheet, rows: list[Row], cells: list[str], spellings: list[Spelling], order: str | None
) -> list[datetime]:
    offered = {name for spelling in spellings if len(spelling.orders) > 1 for name in spelling.orders}
    orders = [order] if order else sorted(offered) or ["dmy"]
    readings = {name: _read_all(spellings, name) for name in orders}
    valid = {name: dates for name, dates in readings.items() if len(dates) == len(spellings)}
    if not valid:
        name = max(readings, key=lambda name: len(readings[name]))
        bad = len(readings[name])
        detail = f" in the order {name}" if len(spellings[bad].orders) > 1 else ""
        problem = f"{sheet.place(rows[bad])}: {quote(cells[bad])} is not a valid date{detail}"
        raise DataError(problem, NO_DATES)
    if len(valid) > 1 and "ymd" in valid and not is_monotone(valid["ymd"]):
        del valid["ymd"]
    if len(valid) > 1:
        # Read the wrong way round, years of monthly dates become twelve days of each January.
        valid = {name: dates for name, dates in valid.items() if _steps_by_months(dates)} or valid
    first, *others = valid.values()
    for i, date in enumerate(first):
        if any(other[i] != date for other in others):
            raise DataError(
                f"{sheet.place(rows[i])}: the order of day and month in {quote(cells[i])} is unclear",
                *(Remedy("date_order", name, f"for {dates[i]:%d %B %Y}") for name, dates in valid.items()),
            )
    # Daily prices stamped at local midnight keep their day; intraday times need one clock across the year.
    if len({s.offset for s in spellings}) > 1 and len({s.clock for s in spellings}) > 1:
        return [date - spelling.offset for date, spelling in zip(first, spellings, strict=True)]
    return first


def is_monotone(items: Sequence[Any]) -> bool:
    return all(a <= b for a, b in pairwise(items)) or all(a >= b for a, b in pairwise(items))


def _steps_by_months(dates: list[datetime]) -> bool:
    months = sorted(12 * date.year + date.month for date in dates)
    steps = {b - a for a, b in pairwise(months)}
    return is_monotone(dates) and months[-1] - months[0] >= 12 and min(steps) in (1, 3)


def _read_all(spellings: list[Spelling], order: str) -> list[datetime]:
    """The dates under one order of the fields, up to the first that is not in the calendar."""
    fields = []
    for spelling in spellings:
        own = order if order in spelling.orders else spelling.orders[0]
        if spelling.orders == ("dmy",) and order == "mdy":
            own = order
        fields.append(_TO_YMD[own](spelling.fields))
    dates = []
    years = _full_years([year for year, _, _ in fields])
    for year, (_, month, day), spelling in zip(years, fields, spellings, strict=True):
        try:
            dates.append(datetime(year, int(month), int(day)) + spelling.clock)
        except (ValueError, OverflowError):
            break
    return dates


def _full_years(written: list[str]) -> list[int]:
    """Two-digit years run on across a century's end, and the latest falls in 1950 to 2049."""

    def recent(year: int) -> int:
        return _LAST_SHORT_YEAR - (_LAST_SHORT_YEAR - year) % 100

    if all(len(year) <= 2 for year in written):
        years = [int(written[0])]
        for year in written[1:]:
            years.append(years[-1] + (int(year) - years[-1] + 50) % 100 - 50)
        if is_monotone(years):
            shift = recent(max(years)) - max(years)
            return [year + shift for year in years]
    return [int(year) if len(year) > 2 else recent(int(year)) for year in written]
