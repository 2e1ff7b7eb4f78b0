"""Refuses a stored online state that no stream could have reached."""

import math
from typing import Any

import numpy as np

from jaxfilter.engine.codes import Code
from jaxfilter.streaming.calendar import Calendar
from jaxfilter.streaming.state import Online

# How far below zero rounding could leave a variance, beside the largest covariance.
_ROUNDING = 1e-3
_TIMES = {"dates": (str,), "periods": (str,), "durations": (str,), "numbers": (int, float)}


def checked_calendar(parts: Any) -> Calendar:
    """The calendar with these fields, if its times can be read."""
    try:
        calendar = Calendar(**parts)
        hash(calendar)
        rows = calendar.after(calendar.length).times
        sound = (
            type(calendar.length) is int
            and type(calendar.times) is type(calendar.columns) is tuple
            and len(calendar.times) <= calendar.length
            and calendar.kind in _TIMES
            and all(type(time) in _TIMES[calendar.kind] for time in calendar.times)
            and all(type(place) is str and type(names) is tuple for place, names in calendar.input_columns)
            and (rows is None or not rows.hasnans)
            and (rows is None or rows.is_monotonic_increasing or calendar.kind not in ("dates", "periods"))
        )
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        raise ValueError(f"the calendar cannot be read: {str(error).partition(chr(10))[0]}") from None
    if not sound:
        raise ValueError("the calendar's length, kind, times and columns do not agree")
    return calendar


def require_like(arrays: dict[str, Any], expected: dict[str, Any]) -> None:
    """Raise unless the arrays have the expected names, shapes and kinds of number."""
    if odd := set(expected) ^ set(arrays):
        raise ValueError(f"the array {min(odd)!r} is {'missing' if min(odd) in expected else 'unknown'}")
    for name, array in arrays.items():
        like = expected[name]
        if not hasattr(array, "dtype") or not _may_stand_for(array, like.dtype, name.startswith("state")):
            raise ValueError(f"{name!r} is not an array of {like.dtype}")
        if array.shape != like.shape:
            raise ValueError(f"the array {name!r} has shape {array.shape}, not {like.shape}")


def _may_stand_for(array: Any, dtype: Any, of_state: bool) -> bool:
    """A filter may have changed the type in which it keeps a state that takes whole values."""
    kinds = {array.dtype.kind, dtype.kind}
    return len(kinds) == 1 or (of_state and "b" not in kinds and bool(np.all(array == np.round(array))))


def require_sound(stream: Online, arrays: dict[str, Any]) -> None:
    """Raise unless the counts, the status and the estimates of a stream with these arrays are possible."""
    length, calendar, seen = int(arrays["length"]), stream._setup.calendar, arrays["first_seen"]
    if not 1 <= length < 2**31 or (calendar and calendar.length > length):
        raise ValueError(f"the length {length} is impossible, or less than the calendar's")
    if calendar and seen.ndim < 2 and len(calendar.columns) not in (0, seen.size):
        raise ValueError(f"the calendar names {len(calendar.columns)} columns, and the model has {seen.size}")
    for kind, when in (("status.code", "status.time"), ("status.warning", "status.warning_time")):
        code, time = int(arrays[kind]), int(arrays[when])
        if code not in list(Code) or not (0 <= time < length if code else time == -1):
            raise ValueError(f"{kind} {code} at index {time} is none that this release knows")
    if arrays["status.code"]:
        return
    for name in ("log_likelihood", "rounding", "increment"):
        if not math.isfinite(arrays[name]):
            raise ValueError(f"the array {name!r} is {arrays[name]}, although the filter has not failed")
    matrix = np.asarray(arrays.get("state.covariance", 0.0))
    least = -_ROUNDING * (1 + np.abs(matrix).max(initial=0))
    if matrix.ndim > 1 and not arrays["status.warning"] and (np.diagonal(matrix, 0, -2, -1) < least).any():
        raise ValueError("the array 'state.covariance' gives no distribution: it has a negative variance")
    # A state may hold NaN in places that count for nothing, so its estimates decide. They cost a compilation.
    odd = [name for name, array in arrays.items() if name.startswith("state") and _is_odd(name, array)]
    if odd and np.isfinite(seen).all():
        mean, variance = np.asarray(stream.mean), np.asarray(stream.variance)
        if not np.isinf(variance).any() and not np.isfinite([mean, variance]).all():
            raise ValueError(f"the array {odd[0]!r} gives no distribution for the state")


def _is_odd(name: str, array: Any) -> bool:
    array = np.asarray(array)
    if "log_" in name and array.size:
        return bool(np.isnan(array).any() or np.isinf(array.max()))
    return not np.isfinite(array).all()
