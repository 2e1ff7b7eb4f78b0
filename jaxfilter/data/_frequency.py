"""Keeping one frequency of a file that stacks years, quarters and months in one column."""

from itertools import pairwise

from jaxfilter.data._errors import DataError, Remedy
from jaxfilter.data._options import FREQUENCIES
from jaxfilter.support.dates.readings import all_readings
from jaxfilter.support.dates.spellings import MONTHS_IN, Spelling

_FINEST_FIRST = list(FREQUENCIES)


def of_one_frequency(spellings: list[Spelling | None], wanted: str | None) -> list[bool]:
    """Which rows to keep: those of the `wanted` frequency, or else of the finest, if the others sum it up."""
    groups: dict[str, list[Spelling]] = {}
    for spelling in filter(None, spellings):
        groups.setdefault(spelling.period, []).append(spelling)
    if len(groups) < 2 and wanted is None:
        return [True] * len(spellings)
    meaning = {period: period for period in groups}
    if "day" in groups:
        meaning["day"] = _period_of_days(groups["day"], set(groups) - {"day"})
    periods = sorted(set(meaning.values()), key=_FINEST_FIRST.index)
    remedies = [Remedy("frequency", FREQUENCIES[period]) for period in periods]
    held = " and ".join(FREQUENCIES[period] for period in periods)
    chosen = next((period for period in periods if wanted in (None, FREQUENCIES[period])), None)
    if chosen is None:
        raise DataError(f"there are no {wanted} dates" + f", only {held} ones" * bool(held), *remedies)
    if wanted is None:
        spans = {
            period: {month for own in groups if meaning[own] == period for month in _months(groups[own])}
            for period in periods
        }
        for period in periods[1:]:
            covered = {month + k for month in spans[period] for k in range(MONTHS_IN.get(period, 1))}
            if not covered & spans[chosen]:
                raise DataError(f"the file has {held} dates, which cannot form one series", *remedies)
    return [spelling is None or meaning[spelling.period] == chosen for spelling in spellings]


def _months(spellings: list[Spelling]) -> list[int]:
    dates = max(all_readings(spellings).values(), key=len)
    return sorted(12 * date.year + date.month for date in dates)


def _period_of_days(days: list[Spelling], others: set[str]) -> str:
    """What full dates stand for. Among months, a spreadsheet may have written a few as their first days."""
    dates = sorted(
        max(all_readings(days).values(), key=lambda d: (len(d), len({(x.year, x.month) for x in d})))
    )
    least = min((gap for a, b in pairwise(dates) if (gap := (b - a).days) or a != b), default=366)
    steps = (("year", 360), ("half-year", 175), ("quarter", 85), ("month", 26), ("week", 5), ("day", 0))
    own = next(period for period, length in steps if least >= length)
    return min({own, *others}, key=_FINEST_FIRST.index)
