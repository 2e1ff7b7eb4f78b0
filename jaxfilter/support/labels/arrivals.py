"""Holds one more row to the labels of the data before it, and adds its own to them."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import PyTree

from jaxfilter.support.dates.agreement import are_same_times, require_no_earlier
from jaxfilter.support.dates.rhythm import LEAST_ROWS, following
from jaxfilter.support.dates.spellings import ISO
from jaxfilter.support.dates.times import is_dated, names_time, times_of, typed
from jaxfilter.support.labels.containers import as_one_row
from jaxfilter.support.labels.matching import (
    by_place,
    inputs_in_order,
    labels_of,
    map_tables,
    observations_in_order,
    require_dates_of_inputs,
)
from jaxfilter.support.labels.tables import Labels

if TYPE_CHECKING:
    import pandas as pd


def has_labels(y: Any, inputs: PyTree) -> bool:
    """Whether one time's data carry a date or names."""
    return any(as_one_row(values) is not None for values in (y, *by_place(inputs).values()))


def next_row(y: Any, inputs: PyTree, past: Labels) -> tuple[Any, PyTree, Labels]:
    """One time's data with their entries in the order of the `past`; and their own labels."""

    def tabled(place: str, values: Any) -> Any:
        if (row := as_one_row(values)) is None:
            return values
        # A row taken out of a table keeps its label, but not what that label was called.
        return (
            row if past.times is None or any(row.index.names) or row.index.nlevels > 1 else _named(row, past)
        )

    def untabled(place: str, values: Any) -> Any:
        return (
            values.iloc[0] if getattr(values, "ndim", 0) == 2 and as_one_row(values) is not None else values
        )

    y, inputs = tabled("", y), map_tables(tabled, inputs)
    own = labels_of(y, inputs)
    require_dates_of_inputs(inputs, own, past.times)
    y, inputs = observations_in_order(y, "y", past), inputs_in_order(inputs, "inputs", past)
    return untabled("", y), map_tables(untabled, inputs), own


def _named(row: Any, past: Labels) -> Any:
    assert past.times is not None
    return row.rename_axis(index=past.times.name)


def extended(past: Labels, own: Labels) -> Labels | None:
    """Labels that end with a row's `own`; None if those tell nothing that the `past` did not foresee."""
    if past == Labels(unlabelled=past.unlabelled):
        return own if is_dated(own.times) else dataclasses.replace(own, rows=None)
    if own.times is None or len(own.times) != 1 or times_of(own.times) is None:
        return None
    if past.times is None or times_of(past.times) is None:
        if not is_dated(own.times):
            return None
        return dataclasses.replace(past, rows=own.rows, input_rows=own.input_rows, unlabelled=0)
    known, passed = past.times, past.unlabelled
    presumed = following(known, range(max(1, passed - LEAST_ROWS), passed + 2))
    if presumed is not None and are_same_times(own.times, presumed[-1:], known):
        return None
    if presumed is not None and passed:
        known = presumed[:-1] if passed > LEAST_ROWS else known.append(presumed[:-1])
    require_no_earlier(own.times, "y" if own.input_rows is None else "inputs", known)
    if (now := typed(own.times)) is None:
        return None
    times = now.rename(known.name) if (both := appended(known, now)) is None else both
    return dataclasses.replace(
        past, unlabelled=0, **{"rows" if past.input_rows is None else "input_rows": times}
    )  # type: ignore[arg-type]


def appended(earlier: "pd.Index", later: "pd.Index") -> "pd.Index | None":
    """The labels with later ones in their own type; None if those are of quite another."""
    import pandas as pd

    if (known := typed(earlier)) is None or (now := typed(later)) is None:
        return None
    if isinstance(now, pd.DatetimeIndex) and isinstance(known, pd.PeriodIndex):
        now = now.tz_localize(None).to_period(known.freq)
    elif isinstance(now, pd.DatetimeIndex) and isinstance(known, pd.DatetimeIndex):
        now = now.tz_convert(known.tz) if now.tz and known.tz else now.tz_localize(None).tz_localize(known.tz)
    both = known.append(now)
    return None if both.dtype == object else both.rename(known.name)


def as_times(values: Any, name: str) -> "pd.Index":
    """Dates, durations or numbers that were given as the argument `name`."""
    import pandas as pd

    listed = values if np.ndim(values) else [values]
    if np.ndim(listed) != 1 or not len(listed):
        raise ValueError(f"{name} must list at least one date or number, but has shape {np.shape(listed)}.")
    rows = (
        listed
        if isinstance(listed, pd.Index)
        else pd.Index(listed if hasattr(listed, "isna") else np.asarray(listed))
    )
    if all(isinstance(text, str) and ISO.fullmatch(text) for text in rows):  # These may name a zone.
        rows = pd.Index([pd.Timestamp(text) for text in rows])
    if (times := typed(rows)) is None:
        raise ValueError(f"{name} must hold dates or numbers that can be read in one way, not {rows[0]!r}.")
    return times if names_time(times.name) else times.rename("time")


def dates_among(inputs: PyTree) -> "pd.Index | None":
    """The dates of the first input that has any."""
    return labels_of(None, inputs).times
