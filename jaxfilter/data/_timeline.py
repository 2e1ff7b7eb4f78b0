"""Putting dated values in order, and checking for repeated dates and gaps."""

from __future__ import annotations

import math
from datetime import datetime, time
from itertools import pairwise
from typing import TYPE_CHECKING

from jaxfilter.data._dates import NO_DATES
from jaxfilter.data._errors import DataError, Remedy
from jaxfilter.data._options import FREQUENCIES, Options
from jaxfilter.data._sheet import Row, Sheet, commonest
from jaxfilter.support.dates.spellings import MONTHS_IN

if TYPE_CHECKING:
    import pandas as pd

_PERIODS = {months: FREQUENCIES[period] for period, months in MONTHS_IN.items()}


def dated_series(
    sheet: Sheet, rows: list[Row], dates: list[datetime], values: list[float], options: Options
) -> pd.Series:
    import pandas as pd

    kept: dict[datetime, int] = {}
    for i, date in enumerate(dates):
        if date in kept and options.duplicates is None:
            raise DataError(
                f"{sheet.place(rows[i])} repeats the date {_show(date)} "
                f"of {sheet.unit} {rows[kept[date]].line}",
                Remedy("duplicates", "first"),
                Remedy("duplicates", "last", "to keep one row for each date"),
                NO_DATES,
            )
        if date not in kept or options.duplicates == "last":
            kept[date] = i
    series = {date: values[i] for date, i in kept.items()}
    if options.gaps != "ignore":
        period, gaps = _find_gaps(sorted(kept))
        for before, after, absent in gaps:
            if options.gaps is None:
                raise DataError(
                    f"{sheet.place(rows[kept[after]])}: the {period} dates jump from {_show(before)} "
                    f"to {_show(after)}",
                    Remedy("gaps", "missing", "to fill the gap with missing values"),
                    Remedy("gaps", "ignore", "to close it up"),
                )
            series.update(dict.fromkeys(absent, math.nan))
    ordered = sorted(series)
    index = pd.DatetimeIndex(ordered, name="date", dtype="datetime64[us]")
    return pd.Series([series[date] for date in ordered], index, dtype=float)


def _show(date: datetime) -> str:
    return str(date.date() if date.time() == time() else date)


def _find_gaps(dates: list[datetime]) -> tuple[str, list[tuple[datetime, datetime, list[datetime]]]]:
    """Dates absent from a weekly or slower calendar. Daily data skip weekends and holidays as a rule."""
    import pandas as pd

    if len(dates) < 3:
        return "", []
    pairs = list(pairwise(dates))
    days = [(b.date() - a.date()).days for a, b in pairs]
    if min(days) == 7 == commonest(sorted(days)) and all(step % 7 == 0 for step in days):
        return "weekly", [
            (a, b, [a + pd.Timedelta(days=k) for k in range(7, step, 7)])
            for (a, b), step in zip(pairs, days, strict=True)
            if step > 7
        ]
    months = [12 * (b.year - a.year) + b.month - a.month for a, b in pairs]
    unit = min(months)
    if unit not in _PERIODS or min(days) < 20 or any(step % unit for step in months):
        return "", []
    day = 31 if all(pd.Timestamp(date).is_month_end for date in dates) else commonest(d.day for d in dates)
    return _PERIODS[unit], [
        (a, b, [a + pd.DateOffset(months=k, day=day) for k in range(unit, step, unit)])
        for (a, b), step in zip(pairs, months, strict=True)
        if step > unit
    ]
