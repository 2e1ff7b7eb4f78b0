"""The ways to read a column of written dates: the order of the fields, and the century."""

from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise
from operator import itemgetter
from typing import Any

from jaxfilter.support.dates.spellings import Spelling, read_date, read_split_year

_LAST_SHORT_YEAR = 2049
_TO_YMD = {"ymd": itemgetter(0, 1, 2), "dmy": itemgetter(2, 1, 0), "mdy": itemgetter(2, 0, 1)}


def spell(cells: Sequence[str]) -> list[Spelling | None]:
    """Each cell as a date, or None. Together 2010-11 and 2011-12 are fiscal years, not months."""
    if len(set(cells)) > 1 and all(map(read_split_year, cells)):
        return list(map(read_split_year, cells))
    return list(map(read_date, cells))


def all_readings(spellings: list[Spelling], order: str | None = None) -> dict[str, list[datetime]]:
    """The dates under each order of the fields, up to the first that is not in the calendar."""
    offered = {name for spelling in spellings if len(spelling.orders) > 1 for name in spelling.orders}
    return {name: _read_all(spellings, name) for name in ([order] if order else sorted(offered) or ["dmy"])}


def plausible(readings: dict[str, list[datetime]], length: int) -> dict[str, list[datetime]]:
    """The readings that reach the end of the column, less those that another makes unlikely."""
    valid = {name: dates for name, dates in readings.items() if len(dates) == length}
    if len(valid) > 1 and "ymd" in valid and not is_monotone(valid["ymd"]):
        del valid["ymd"]
    if len(valid) > 1:
        # Read the wrong way round, years of monthly dates become twelve days of each January.
        valid = {name: dates for name, dates in valid.items() if _steps_by_months(dates)} or valid
    return valid


def is_monotone(items: Sequence[Any]) -> bool:
    return all(a <= b for a, b in pairwise(items)) or all(a >= b for a, b in pairwise(items))


def _steps_by_months(dates: list[datetime]) -> bool:
    months = sorted(12 * date.year + date.month for date in dates)
    steps = {b - a for a, b in pairwise(months)}
    return is_monotone(dates) and months[-1] - months[0] >= 12 and min(steps) in (1, 3)


def _read_all(spellings: list[Spelling], order: str) -> list[datetime]:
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
