"""The time that passes between rows, and whether it is even enough for a model that takes one step a row.

A step is odd if it is at most half the usual one, or more than one and a half. These are not:

- trading days: a day of the weekend is shut, closures last up to 11 days, and holidays take up to about 15%
  of weekdays;
- trading hours: nights, weekends, and breaks that end at the same time on many days;
- those of an index with a frequency of its own.

Nor is there a warning if a column of the data holds the gaps or the times, if the rows are events, as for
`StochasticDuration`, or if nothing in a `Structural` model moves.
"""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from jaxfilter.support.dates.times import are_years, times_of

if TYPE_CHECKING:
    import pandas as pd

_DAY = 86_400.0
SECONDS_IN = {"second": 1.0, "minute": 60.0, "hour": 3600.0, "day": _DAY, "week": 7 * _DAY} | {
    unit: 365.25 * _DAY / count for unit, count in (("month", 12), ("quarter", 4), ("year", 1))
}
# A market shuts for at most so many days at once, and on at most this share of weekdays plus one feast.
_LONGEST_CLOSURE, _MOST_HOLIDAYS, _FEAST = 11, 0.15, 5


def reading_of(rows: "pd.Index | None") -> "pd.Index | None":
    """Labels as dates, durations or numbers; None if they are row numbers, names, or open to two readings."""
    import pandas as pd

    if (times := times_of(rows)) is None or len(times.readings) > 1:
        return None
    (reading,) = times.readings
    if not (times.sure or reading.dtype.kind == "f" or are_years(reading)):
        return None
    return reading.to_timestamp() if isinstance(reading, pd.PeriodIndex) else reading


def elapsed(reading: "pd.Index", unit: str) -> Float[np.ndarray, " steps"]:
    """The distances between neighbours: in `unit` for dates and durations, and as they are for numbers."""
    if reading.dtype.kind in "iuf":
        return np.diff(reading.to_numpy(float if reading.dtype.kind == "f" else np.int64)).astype(float)
    return (reading[1:] - reading[:-1]).to_numpy() / np.timedelta64(1, "s") / SECONDS_IN[unit]


def odd_steps(rows: "pd.Index | None") -> Bool[np.ndarray, " steps"]:
    """Which steps between rows break their rhythm. Weekends, holidays and a market's nights do not."""
    regular = rows is None or len(rows) < 3 or (rows.dtype.kind == "M" and getattr(rows, "freq", None))
    if regular or (reading := reading_of(rows)) is None or reading.hasnans:
        return np.zeros(0, bool)
    steps = elapsed(reading, "day")
    usual = np.sort(steps)[(len(steps) - 1) // 2]
    odd = out_of_step(steps)
    if not odd.any() or usual <= 0:
        return odd
    if reading.dtype.kind == "M":
        days = (reading.tz_localize(None).to_numpy() - np.datetime64("1970-01-05")) / np.timedelta64(1, "D")
        return odd & ~_closures(days, steps, usual)
    if reading.dtype.kind in "iu" and usual == 1:
        return odd & ~_closures_in_numbers(reading, steps)
    return odd


def out_of_step(steps: Float[np.ndarray, " steps"]) -> Bool[np.ndarray, " steps"]:
    """Which steps are not within a half of the usual one."""
    usual = np.sort(steps)[(len(steps) - 1) // 2]
    return (steps <= usual / 2) | (steps > 1.5 * usual)


def _closures_in_numbers(numbers: "pd.Index", steps: np.ndarray) -> np.ndarray:
    """The turn of the year in codes such as 20244 and 202452, or the weekends of numbered trading days."""
    values = numbers.to_numpy(np.int64)
    for size in (10, 100, 1000):
        if are_years(numbers // size):
            return (np.diff(values // size) == 1) & (values[1:] % size == 1)
    counts = np.bincount(values % 7, minlength=7)
    if len(values) < 15 or np.sort(counts)[1] > 0:
        return np.zeros(len(steps), bool)
    saturday = np.argmin(counts + np.roll(counts, -1))
    return _closures((values - saturday + 5).astype(float), steps, 1.0)


def _closures(days: np.ndarray, steps: np.ndarray, usual: float) -> np.ndarray:
    """Which steps span a time at which a market is shut. `days` count from a Monday, by the local clock."""
    whole = np.floor(days).astype(np.int64)
    passed = np.arange(whole[0], whole[-1] + 1)
    weekdays, present = passed % 7, np.isin(passed, whole)
    rests = any(present[weekdays == day].sum() <= 0.1 * np.sum(weekdays == day) for day in (5, 6))
    absent = ~present[weekdays < 4]
    trades = rests and absent.sum() <= _FEAST + _MOST_HOLIDAYS * len(absent)
    long = (steps > usual) & (steps <= _LONGEST_CLOSURE + 0.5)
    if usual > 0.75:
        # A few rows a day apart show no week, so the first weekend, with any holiday, must be enough.
        return long & (trades and (usual < 1.5 or len(steps) < 5))
    # Trading resumes at the same few times of each day.
    minutes = np.round(days % 1 * 1440).astype(int)
    openings = np.bincount(np.r_[minutes[0], minutes[1:][long]], minlength=1440)
    resumes = openings[minutes[1:]] >= max(2, present.sum() / 5)
    return long & (resumes | (trades & (steps >= 0.25) & (np.diff(whole) > 0) & (len(passed) > 2)))
