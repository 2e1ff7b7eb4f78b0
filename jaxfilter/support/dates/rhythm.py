"""Finds the calendar that labels keep, and goes on with it. Where there is none, it says so."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Int

from jaxfilter.support.dates.cycles import along, cyclically, evenly, usual_gap
from jaxfilter.support.dates.times import are_years, as_coded_dates, typed

if TYPE_CHECKING:
    import pandas as pd

Ticks = Int[np.ndarray, " n"]

# Times are counted in microseconds from a Monday.
_DAY = 86_400_000_000
_MONDAY = np.datetime64("1970-01-05", "us")
_WORKING_WEEKS = ((0, 1, 2, 3, 4), (0, 1, 2, 3, 6), (0, 1, 2, 3, 4, 5))
LEAST_ROWS, _MOST_ROWS = 64, 4096


def recent(rows: "pd.Index") -> "pd.Index":
    """The last labels, which decide the calendar: enough to show three weeks of trading hours."""
    import pandas as pd

    count = LEAST_ROWS
    dates = rows.to_timestamp() if isinstance(rows, pd.PeriodIndex) and _within_a_day(rows) else rows
    if isinstance(dates, pd.DatetimeIndex):
        count = max(count, int((dates[-_MOST_ROWS:] > dates[-1] - pd.Timedelta(days=22)).sum()))
    return rows[-count:]


def following(labels: "pd.Index", steps: range) -> "pd.Index | None":
    """The labels so many steps after the last; None if they keep no calendar."""
    import pandas as pd

    if (rows := typed(labels)) is None or not rows.is_monotonic_increasing:
        return None
    rows, ahead = recent(rows), np.array(steps)
    if isinstance(rows, pd.DatetimeIndex):
        found = _dates(rows, ahead)
    elif isinstance(rows, pd.PeriodIndex):
        found = _periods(rows, ahead)
    elif isinstance(rows, pd.TimedeltaIndex):
        ticks = evenly(rows.asi8, ahead, jitter=True)
        found = None if ticks is None else ticks.astype(rows.dtype)
    else:
        found = _numbers(rows, ahead)
    return None if found is None else pd.Index(found, name=rows.name)


def _within_a_day(periods: "pd.PeriodIndex") -> bool:
    return periods.freqstr.lstrip("0123456789") in ("D", "h", "min", "s", "ms", "us")


def _periods(rows: "pd.PeriodIndex", ahead: Ticks) -> Any:
    """The frequency of periods is their length. The distance between them may be longer."""
    import pandas as pd

    if len(rows) == 1:
        return [rows[0] + int(step) for step in ahead]
    if _within_a_day(rows):
        dates = _dates(pd.DatetimeIndex(rows.to_timestamp(), freq=None), ahead)
        return None if dates is None else dates.to_period(rows.freq)
    ordinals = _counted(rows.asi8, {"M": 12, "Q": 4}.get(rows.freqstr[0], 1), ahead)
    return None if ordinals is None else pd.PeriodIndex.from_ordinals(ordinals, freq=rows.freq)


def _counted(ticks: Ticks, cycle: int, ahead: Ticks) -> Ticks | None:
    """Months or quarters: at one step, or at the same places in every year, as for summers only."""
    found = cyclically(ticks, cycle, ahead) if len(set(np.diff(ticks))) > 1 else None
    return evenly(ticks, ahead) if found is None else found


def _numbers(rows: "pd.Index", ahead: Ticks) -> Any:
    if coded := as_coded_dates(rows):
        dates = _dates(recent(coded[0]), ahead)
        return None if dates is None else coded[1](dates)
    values = rows.to_numpy()
    if not np.abs(values).max() < 2**62:
        return None
    if len(rows) == 1:
        return values[0] + ahead
    if rows.dtype.kind == "f":
        return evenly(values, ahead, jitter=True)
    values = values.astype(np.int64)
    if are_years(rows // 10) and set(values % 10) == {1, 2, 3, 4} and len(rows) > 4:  # 20241 is a quarter.
        return along(values, np.arange(1, 5), 10, ahead)
    found = evenly(values, ahead)
    for size, last in ((100, 52), (1000, 365)):  # Who can say whether 202453 or 202501 follows 202452?
        places = values % size
        coded_by_year = are_years(rows // size) and 1 <= places.min() <= places.max() <= last + 1
        if coded_by_year and found is not None and found[-1] - values[-1] + places[-1] > last:
            return None
    return found


def _dates(dates: "pd.DatetimeIndex", ahead: Ticks) -> "pd.DatetimeIndex | None":
    import pandas as pd

    if dates.freq is not None:
        return _at_frequency(dates, ahead)
    if len(distinct := dates.unique()) < max(2, 0.9 * len(dates)):
        return None
    ticks = (distinct.tz_localize(None).as_unit("us").to_numpy() - _MONDAY).astype(np.int64)
    days, clocks = np.divmod(ticks, _DAY)
    instants = distinct.asi8
    steady = len(set(np.diff(instants))) == 1
    if len(set(days)) == len(days) and np.ptp(clocks) <= (0 if steady and len(days) > 2 else _DAY // 6):
        found = _days(days, ahead)
        found = None if found is None else found * _DAY + np.sort(clocks)[len(clocks) // 2]
    else:
        found = None if steady else _sessions(ticks, ahead)
        if found is None and (later := evenly(instants, ahead, jitter=True)) is not None:
            return dates[-1] + pd.to_timedelta(later - instants[-1], unit=dates.unit)
    if found is None:
        return None
    return _in_zone(pd.DatetimeIndex(_MONDAY + found.astype("timedelta64[us]")), dates.tz)


def _at_frequency(dates: "pd.DatetimeIndex", ahead: Ticks) -> "pd.DatetimeIndex":
    """Hours and less pass evenly. Days and more follow the local clock."""
    import pandas as pd

    step, last = dates.freq, dates[-1]
    if isinstance(step, pd.offsets.Tick) and not isinstance(step, pd.offsets.Day):
        return last + pd.to_timedelta(ahead * pd.Timedelta(step).to_timedelta64())
    local = last.tz_localize(None)
    return _in_zone(pd.DatetimeIndex([local + step * int(count) for count in ahead]), dates.tz)


def _in_zone(local: "pd.DatetimeIndex", zone: Any) -> "pd.DatetimeIndex":
    """A time that a change of clocks repeats is its first, and one that it skips is the next that exists."""
    return local.tz_localize(zone, ambiguous=np.ones(len(local), bool), nonexistent="shift_forward")


def _days(days: Ticks, ahead: Ticks) -> Ticks | None:
    dates = _MONDAY.astype("datetime64[D]") + days.astype("timedelta64[D]")
    months = dates.astype("datetime64[M]")
    gaps = np.diff(days)
    steady = len(set(gaps)) == 1
    if usual_gap(days) >= 26 and len(set(months)) == len(months):
        found = _once_a_month(dates, ahead, steady)
        if found is not None:
            return (found - _MONDAY.astype("datetime64[D]")).astype(np.int64)
    if steady:
        return evenly(days, ahead)
    if 7 < usual_gap(days) < 20:  # The 1st and the 15th, say. The 31st stands for any month's end.
        places = np.where(dates == _on_day(months, 31), 31, (dates - months).astype(int) + 1)
        if (
            len(set(places)) <= 3
            and (found := cyclically(32 * months.astype(int) + places, 32, ahead)) is not None
        ):
            later = _on_day((found // 32).astype("datetime64[M]"), found % 32)
            return (later - _MONDAY.astype("datetime64[D]")).astype(np.int64)
    found = _sessions(days * _DAY, ahead)
    return evenly(days, ahead) if found is None else found // _DAY


def _on_day(months: np.ndarray, day: Any) -> np.ndarray:
    """That day of each month, or its last if it is shorter."""
    first, last = months.astype("datetime64[D]"), (months + np.timedelta64(1, "M")).astype("datetime64[D]")
    return np.minimum(first + np.asarray(day, "timedelta64[D]"), last) - np.timedelta64(1, "D")


def _once_a_month(dates: np.ndarray, ahead: Ticks, steady: bool) -> np.ndarray | None:
    """Dates a whole number of months apart, on the day that a rule picks."""
    months = dates.astype("datetime64[M]")
    if (counts := _counted(months.astype(int), 12, ahead)) is None:
        return None
    later, places = counts.astype("datetime64[M]"), (dates - months).astype(int) + 1
    for day in (31, places.max()):
        if (_on_day(months, day) == dates).all():
            return _on_day(later, day)
    if steady and len(dates) > 3:  # Every four weeks is not once a month.
        return None
    # The third Friday, say; then the last or first working day, or the working day next to a fixed one.
    weekday = [int(day == (dates[-1].astype(int) + 3) % 7) for day in range(7)]
    rules: list[tuple[int, Any, Any]] = [(day, "forward", weekday) for day in (1, 8, 15, 22)]
    rules = [*rules, (31, "backward", weekday)] * (len(dates) > 3)
    working = [(31, "backward"), (1, "forward"), (places.max(), "backward"), (places.min(), "forward")]
    working += [(int(np.median(places)), roll) for roll in ("backward", "forward")]
    rules += [(*rule, "1111100") for rule in working]

    def apply(rule: tuple[int, Any, Any], months: np.ndarray) -> np.ndarray:
        return np.busday_offset(_on_day(months, rule[0]), 0, *rule[1:])

    best = max(rules, key=lambda rule: np.sum(apply(rule, months) == dates))
    misses = np.abs((apply(best, months) - dates).astype(int))
    # Holidays move a few.
    return apply(best, later) if np.mean(misses == 0) > 0.6 and misses.max() <= 7 else None


def _sessions(ticks: Ticks, ahead: Ticks) -> Ticks | None:
    """Times on some days of the week, or in some hours of the day. Nobody knows the holidays to come."""
    days, clocks = np.divmod(ticks, _DAY)
    # Only the hours of the last days count, since they move in UTC when the clocks change.
    hours = np.unique(clocks[days >= np.unique(days)[-3:][0]])
    if len(ticks) < 1.25 * len(hours):
        return None
    if days[-1] - days[0] >= 14:
        return cyclically(ticks[np.isin(clocks, hours)], 7 * _DAY, ahead)
    seen, passed = set(days % 7), set(np.arange(days[0], days[-1]) % 7)
    shuts = len(hours) > 1 and hours[0] + _DAY - hours[-1] > 4 * usual_gap(hours)
    week = next(
        (week for week in _WORKING_WEEKS if seen <= set(week) and (shuts or passed - set(week))), range(7)
    )
    return along(ticks, np.add.outer(np.array(week) * _DAY, hours).ravel(), 7 * _DAY, ahead)
