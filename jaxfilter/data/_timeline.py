"""Putting dated values in order, and checking for repeated dates and gaps."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime, time
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfilter.data._dates import NO_DATES
from jaxfilter.data._errors import DataError, Remedy
from jaxfilter.data._options import FREQUENCIES, Options
from jaxfilter.data._sheet import Row, Sheet, commonest
from jaxfilter.support.dates.spellings import MONTHS_IN

if TYPE_CHECKING:
    import pandas as pd

_SIX_DAYS = 6 * 86_400_000_000
_PERIODS = {months: FREQUENCIES[period] for period, months in MONTHS_IN.items()}


def dated_series(sheet: Sheet, lines: Sequence[int], dates: Any, values: Any, options: Options) -> pd.Series:
    """The values, which stand on these lines, in the order of their dates."""
    import pandas as pd

    index = pd.DatetimeIndex(dates, name="date", dtype="datetime64[us]")
    series, kept = pd.Series(values, index, dtype=float), np.arange(len(index))
    if not (np.diff(index.asi8) > 0).all():
        repeats = index.duplicated(options.duplicates or "first")
        if options.duplicates is None and repeats.any():
            date = index[again := int(np.argmax(repeats))]
            raise DataError(
                f"{sheet.place(Row(lines[again], []))} repeats the date {_show(date)} "
                f"of {sheet.unit} {lines[int(np.argmax(index == date))]}",
                Remedy("duplicates", "first"),
                Remedy("duplicates", "last", "to keep one row for each date"),
                NO_DATES,
            )
        kept = kept[~repeats][index[~repeats].argsort()]
        series = series.iloc[kept]
    # Daily data skip weekends and holidays as a rule.
    if options.gaps == "ignore" or len(series) < 3 or np.diff(series.index.asi8).min() < _SIX_DAYS:
        return series
    period, gaps = _find_gaps(list(series.index.to_pydatetime()))
    if gaps and options.gaps is None:
        before, after, _ = gaps[0]
        raise DataError(
            f"{sheet.place(Row(lines[kept[series.index.get_loc(after)]], []))}: the {period} dates jump from "
            f"{_show(before)} to {_show(after)}",
            Remedy("gaps", "missing", "to fill the gap with missing values"),
            Remedy("gaps", "ignore", "to close it up"),
        )
    every = sorted([*series.index.to_pydatetime(), *(date for *_, absent in gaps for date in absent)])
    return series.reindex(pd.DatetimeIndex(every, name="date", dtype="datetime64[us]"))


def _show(date: datetime) -> str:
    return str(date.date() if date.time() == time() else date)


def _find_gaps(dates: list[datetime]) -> tuple[str, list[tuple[datetime, datetime, list[datetime]]]]:
    """Dates absent from a weekly or slower calendar."""
    import pandas as pd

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
