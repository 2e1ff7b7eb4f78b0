"""Whether labels run forwards, name the same times as others, or carry on from them."""

import itertools
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfilter.support.dates.rhythm import following, recent
from jaxfilter.support.dates.times import Times, are_years, times_of

if TYPE_CHECKING:
    import pandas as pd

_BY_POSITION = "To go by position instead, pass the values alone, as with .to_numpy()."
# In days: the longest that a market shuts, and the least step of yearly down to monthly data.
_LONGEST_CLOSURE = 11
_MONTHS_AT = ((360, 12), (175, 6), (85, 3), (26, 1))


def require_forwards(rows: "pd.Index | None", name: str) -> None:
    """Raise if time ever goes backwards. It may stand still, as for two trades in one second."""
    if rows is None or (times := times_of(rows)) is None:
        return
    known = [reading.dropna() for reading in times.readings]
    if any(reading.is_monotonic_increasing for reading in known):
        return
    at = int(np.argmax(known[0][1:] < known[0][:-1]))
    before, after = map(show, rows[times.readings[0].notna()][at : at + 2])
    if times.sure:
        advice = (
            "Put the oldest first with .sort_index() in pandas, .sort() in polars or .sortby() in xarray."
        )
        if rows.inferred_type in ("string", "categorical"):
            advice = "They are text, so convert them with pandas.to_datetime before .sort_index()."
        if known[0].is_monotonic_decreasing:
            advice = (
                "The newest comes first. Turn the rows over with [::-1], or sort dates with .sort_index()."
            )
        raise ValueError(f"The dates of {name} are out of order: {after} comes after {before}. {advice}")
    if known[0].is_monotonic_decreasing or are_years(known[0]):
        _warn(
            f"The labels of {name} are out of order: {after} comes after {before}. If they are times, "
            "put the oldest first with .sort_index(). If not, drop them with .reset_index(drop=True)."
        )


def require_same_times(
    rows: "pd.Index | None", name: str, own: "pd.Index | None", owner: str, calendar: "pd.Index | None" = None
) -> None:
    """Raise unless `rows` name the times that `own` do. A month's first and last day both name that month.

    The step of `calendar`, by default of `own`, says how finely to compare.
    """
    if rows is None or own is None or len(rows) != len(own) or rows.equals(own):
        return
    theirs, ours, paced = times_of(rows), times_of(own), times_of(calendar)
    if theirs is None or ours is None:
        if rows.is_unique and rows.nlevels == own.nlevels and set(rows) == set(own):
            _warn(
                f"{name} has the row labels of {owner} in another order. Align them with .loc. {_BY_POSITION}"
            )
        return
    clashes = [_clash(a, b, paced.readings[0] if paced else a) for a, b in _pairs(ours, theirs)]
    if None not in clashes:
        at = max(at for at in clashes if at is not None)
        _object(
            f"The dates of {name} are not those of {owner}: row {at} is {show(rows[at])}, where {owner} has "
            f"{show(own[at])}. Select the same dates, as with .loc, and make a lag with .shift(). "
            f"{_BY_POSITION}",
            ours,
            theirs,
        )


def are_same_times(rows: "pd.Index", own: "pd.Index", calendar: "pd.Index") -> bool:
    """Whether two sets of labels can be read as the same times, at the step of `calendar`."""
    theirs, ours, paced = times_of(rows), times_of(own), times_of(calendar)
    if theirs is None or ours is None or paced is None:
        return False
    pairs = [(a, b) for a, b in _pairs(ours, theirs) if _on_one_scale(a, b)]
    return any(_clash(a, b, recent(paced.readings[0])) is None for a, b in pairs)


def require_sequel(rows: "pd.Index | None", name: str, past: "pd.Index | None", unlabelled: int = 0) -> bool:
    """Raise unless `rows` can be the next times after `past` and `unlabelled` more.

    Returns whether they tell what the calendar of `past` did not, such as a holiday.
    """
    theirs, ours = times_of(rows), times_of(past)
    if rows is None or past is None or theirs is None or ours is None:
        return False
    expected = following(past, range(unlabelled + 1, unlabelled + len(rows) + 1))
    if expected is not None and are_same_times(rows, expected, past):
        return False
    pairs = [(recent(a.dropna()), b) for a, b in _pairs(ours, theirs)]
    verdicts = [_may_follow(a, b, expected is not None, unlabelled) for a, b in pairs]
    if all(verdict is False for verdict in verdicts):
        due = "" if expected is None else f", so {_span(expected)} should come next"
        more = f" with {unlabelled} more rows after it" * (unlabelled > 0)
        _object(
            f"The dates of {name}, {_span(rows)}, do not follow those of the data, whose last is "
            f"{show(past[-1])}{more}{due}. {_BY_POSITION}",
            ours,
            theirs,
        )
    return True in verdicts and ours.sure and theirs.sure


def require_no_earlier(rows: "pd.Index", name: str, past: "pd.Index") -> None:
    """Raise if the time in `rows` comes before the last of `past`."""
    theirs, ours = times_of(rows), times_of(past)
    if theirs is None or ours is None:
        return
    for a, b in _pairs(ours, theirs):
        pair = _on_one_scale(a[-1:], b)
        if pair is None or not pair[1][0] < pair[0][0] or _clash(a[-1:], b, a) is None:
            return
    _object(
        f"The dates of {name} are out of order: {show(rows[0])} comes after {show(past[-1])}. "
        f"Give the oldest first, and each only once. {_BY_POSITION}",
        ours,
        theirs,
    )


def _pairs(ours: Times, theirs: Times) -> Iterable[tuple["pd.Index", "pd.Index"]]:
    """The readings to compare. Where both are in doubt, both have the day first or neither has."""
    if len(ours.readings) == len(theirs.readings):
        return zip(ours.readings, theirs.readings, strict=True)
    return itertools.product(ours.readings, theirs.readings)


def _object(message: str, ours: Times, theirs: Times) -> None:
    """Refuse, or only warn if the labels may be mere row numbers."""
    if ours.sure and theirs.sure:
        raise ValueError(message)
    _warn(message)


def _warn(message: str) -> None:
    warnings.warn(message, UserWarning, stacklevel=2)


def show(label: Any) -> str:
    """A label as messages name it."""
    return str(label).removesuffix(" 00:00:00")


def _span(rows: "pd.Index") -> str:
    return show(rows[0]) if len(rows) == 1 else f"{show(rows[0])} to {show(rows[-1])}"


def _as_moments(times: "pd.Index") -> "pd.DatetimeIndex | None":
    import pandas as pd

    if isinstance(times, pd.PeriodIndex):
        return times.to_timestamp()
    if times.dtype.kind in "iu" and are_years(times):
        return pd.DatetimeIndex(
            (times.to_numpy(np.int64) - 1970).astype("datetime64[Y]").astype("datetime64[s]")
        )
    return times if isinstance(times, pd.DatetimeIndex) else None


def _on_one_scale(a: "pd.Index", b: "pd.Index") -> tuple[np.ndarray, np.ndarray] | None:
    """Both as floats, which count days if they are dates; None if the two cannot be compared."""
    if a.dtype.kind in "iuf" and b.dtype.kind in "iuf":
        return a.to_numpy(float), b.to_numpy(float)
    if a.dtype.kind == b.dtype.kind == "m":
        return a.to_numpy() / np.timedelta64(1, "D"), b.to_numpy() / np.timedelta64(1, "D")
    first, second = _as_moments(a), _as_moments(b)
    if first is None or second is None:
        return None
    if first.tz is not None and second.tz is not None:
        return _in_days(first.tz_convert("UTC")), _in_days(second.tz_convert("UTC"))
    return _in_days(first), _in_days(second)


def _in_days(dates: "pd.DatetimeIndex") -> np.ndarray:
    """By the local clock. A period's last nanosecond would round up into the next."""
    return (
        dates.tz_localize(None).to_numpy().astype("datetime64[us]") - np.datetime64(0, "s")
    ) / np.timedelta64(1, "D")


def _gaps(times: "pd.Index") -> np.ndarray:
    pair = _on_one_scale(times, times)
    assert pair is not None
    return (gaps := np.diff(pair[0]))[gaps > 0]


def _clash(a: "pd.Index", b: "pd.Index", calendar: "pd.Index") -> int | None:
    """The first row at which two readings name different times, judged at the step of `calendar`."""
    if (pair := _on_one_scale(a, b)) is None:
        return None
    apart = np.abs(pair[0] - pair[1])
    if a.dtype.kind in "iufm" and b.dtype.kind in "iufm":
        gaps = _gaps(calendar)
        differs = apart > (np.median(gaps) / 2 if len(gaps) else 0)
    else:
        differs = (apart > 0) & _in_other_periods(a, b, apart, calendar)
    return int(np.argmax(differs)) if differs.any() else None


def _in_other_periods(a: "pd.Index", b: "pd.Index", apart: np.ndarray, calendar: "pd.Index") -> np.ndarray:
    import pandas as pd

    first, second, paced = (_as_moments(times) for times in (a, b, calendar))
    assert first is not None and second is not None
    outside = [
        dates.tz_localize(None).to_period(periods.freq) != periods
        for periods, dates in ((a, second), (b, first))
        if isinstance(periods, pd.PeriodIndex) and periods.freqstr[0] in "YQW"
    ]
    if outside:  # A fiscal quarter is no calendar quarter.
        return np.all(outside, axis=0)
    gaps = _gaps(calendar if paced is None else paced)
    step = np.median(gaps) if len(gaps) else np.inf
    if months := next((months for least, months in _MONTHS_AT if step >= least), None):
        return np.not_equal(*((12 * dates.year + dates.month - 1) // months for dates in (first, second)))
    days = np.floor([_in_days(first), _in_days(second)])
    if round(step) == 7:  # Day zero was a Thursday, and weeks start on Monday or on Sunday.
        return np.not_equal(*((days + 3) // 7)) & np.not_equal(*((days + 4) // 7))
    return np.abs(days[0] - days[1]) >= max(1, round(gaps.min())) if step > 0.9 else apart > step / 2


def _may_follow(past: "pd.Index", rows: "pd.Index", has_calendar: bool, unlabelled: int) -> bool | None:
    """Whether times that the calendar did not foresee are possible all the same; None if nothing can tell."""
    if (pair := _on_one_scale(past, rows)) is None:
        return None
    before, after = np.diff(pair[0]), np.diff(pair[1], prepend=pair[0][-1])
    if after[0] < 0 or (after[0] == 0 and (before > 0).all()):
        return False
    if has_calendar and _clash(past[-1:], rows[:1], past) is None:
        return False
    if not len(before) or not (has_calendar or before.max() < 1.5 * before.min()):
        return True
    shuts = past.dtype.kind not in "iufm" and before.min() < 1.5
    unbroken = before.max() < 1.5 * before.min() and not (shuts and before.sum() < 7)
    if unbroken and has_calendar:
        return False
    longest = max(1.5 * before.max(), _LONGEST_CLOSURE * shuts)
    after = after[1:] if unlabelled else after
    return bool(((after >= before.min() / 2) & (after <= longest)).all())
