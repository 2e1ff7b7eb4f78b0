"""Turns the times of the rows into gaps for a model that reads them, and flags uneven ones for any other."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxfilter.core.arguments import as_data, as_gaps, to_numpy
from jaxfilter.core.columns import by_column
from jaxfilter.core.context import unit_of
from jaxfilter.core.model import Model
from jaxfilter.core.precision import DataWarning
from jaxfilter.core.structure import describe
from jaxfilter.numerics.arrays import as_float
from jaxfilter.support.dates.agreement import show
from jaxfilter.support.dates.spacing import SECONDS_IN, elapsed, odd_steps, out_of_step, reading_of
from jaxfilter.support.labels import CheckedGaps, Gaps, Labels, continued, labels_of, without_gaps
from jaxfilter.support.labels.arrivals import appended, as_times, dates_among
from jaxfilter.tracing import is_traced

if TYPE_CHECKING:
    import pandas as pd


def timed_data(model: Model, y: Any, inputs: PyTree) -> tuple[Any, PyTree]:
    """`as_data`, with the gaps among the inputs if the model reads them."""
    series, rows = as_data(y, inputs := by_column(model, inputs))
    return series, with_gaps(model, rows, labels_of(y, inputs).times, series)


def with_gaps(model: Model, inputs: PyTree, times: "pd.Index | None", y: Any = None) -> PyTree:
    """Converted inputs, as `CheckedGaps` if the model reads gaps. `y` holds any observations."""
    unit = unit_of(model)
    if isinstance(inputs, CheckedGaps) and unit is not None:
        return inputs
    if isinstance(inputs, Gaps):
        gaps = checked_gaps(inputs.values, unit)
        if not is_traced(gaps) and len(gaps) > 2 and out_of_step(gaps[1:]).any():
            _warn_of_steps(model, "The gaps are uneven", "")
        return inputs.inputs if unit is None else CheckedGaps(gaps, inputs.inputs)
    if unit is None:
        _warn_if_uneven(model, times, (y, inputs))
        return inputs
    gaps = _from_times(times, unit, type(model).__name__)
    _warn_if_uneven(model, times, None)
    if y is None or is_traced(y) or not np.isnan(y[0]).all():
        warn_of_first_gap(model, inputs)
    return CheckedGaps(gaps, inputs)


def times_in(unit: str, inputs: PyTree, times: "pd.Index | None", reader: str) -> Float[np.ndarray, " time"]:
    """The time of each row in `unit`, from some origin: by the converted inputs' gaps, or else by `times`."""
    return np.cumsum(
        checked_gaps(inputs.values, unit) if isinstance(inputs, Gaps) else _from_times(times, unit, reader)
    )


def _from_times(times: "pd.Index | None", unit: str, reader: str) -> Float[np.ndarray, " time"]:
    if times is None or reading_of(times) is None:
        raise ValueError(
            f"{reader} reads the gap since the last row, but the rows have no times. Give y an index of "
            "dates, or of numbers named 'time'; or pass the gaps as inputs=jf.Gaps(gaps, inputs)."
        )
    return np.r_[1.0, gaps_between(times, unit)]


def warn_of_first_gap(model: Model, inputs: PyTree) -> None:
    """Warn if the model needs the gap before the first date, which dates cannot give."""
    if unit_of(model) and describe(model, inputs)._observes_gap:
        _warn(
            f"{type(model).__name__}.observation reads u.gap, but no date tells the gap before the first "
            "row, so it is taken as 1. Put a missing observation at the starting time, or pass jf.Gaps."
        )


def checked_gaps(values: Any, unit: str | None) -> Float[Any, " time"]:
    """Given gaps as numbers in the model's unit."""
    if is_traced(values):
        gaps: Any = as_float(values)
    elif (gaps := as_gaps(values)).dtype.kind == "m":
        gaps = gaps / np.timedelta64(1, "s") / SECONDS_IN[unit or "day"]
    if gaps.ndim != 1:
        raise ValueError(f"Gaps takes one number for each row, but has shape {gaps.shape}.")
    if not is_traced(gaps) and len(bad := np.flatnonzero(~(gaps >= 0) | np.isinf(gaps))):
        raise ValueError(f"A gap must be finite and not negative, but is {gaps[bad[0]]:g} at index {bad[0]}.")
    return gaps


def gaps_between(times: "pd.Index", unit: str) -> Float[np.ndarray, " steps"]:
    """The gap before each row but the first. Each time must be later than the last."""
    if (reading := reading_of(times)) is None:
        raise ValueError(f"{show(times[-1])} cannot be read as a time in one way. Use pandas.to_datetime.")
    if reading.hasnans or (reading.dtype.kind == "f" and np.isinf(reading).any()):
        raise ValueError("A row has no time, so the gap before it is unknown. Drop that row.")
    gaps = elapsed(reading, unit)
    if len(bad := np.flatnonzero(gaps <= 0)):
        before, after = map(show, times[bad[0] : bad[0] + 2])
        raise ValueError(
            f"The times are out of order: {after} comes after {before}. Put the oldest first."
            if gaps[bad[0]]
            else f"The time {after} is repeated. Keep one row for each time; or, for separate measurements "
            "at one time, pass inputs=jf.Gaps(gaps) with a gap of zero."
        )
    return gaps


def future_with_gaps(
    model: Model, future_inputs: PyTree, labels: Labels, horizon: int, times: Any, dated: bool
) -> tuple[PyTree, Labels, int]:
    """`continued`, with the gaps of a model that reads them; and the horizon, which future `times` set.

    `dated` says whether the gaps so far came from the data's times.
    """
    unit, name = unit_of(model), type(model).__name__
    if unit is None:
        if times is not None:
            raise ValueError(
                f"{name} reads no gap, so it takes one step a row. Give a horizon in place of times."
            )
        return *continued(without_gaps(future_inputs), labels), horizon
    past = labels.times
    if isinstance(future_inputs, Gaps):
        if times is not None:
            raise ValueError("Give the future either as times or as jf.Gaps, not both.")
        gaps = checked_gaps(future_inputs.values, unit)
        ahead = _after(past, gaps, unit) if dated and not is_traced(gaps) else None
        rest, labels = continued(future_inputs.inputs, labels, ahead)
        return CheckedGaps(gaps, rest), labels, _horizon(horizon, len(gaps))
    if not dated or past is None:
        raise ValueError(
            "The gaps so far were given, so give the next ones too: future_inputs=jf.Gaps(gaps)."
        )
    ahead = dates_among(future_inputs) if times is None else as_times(times, "times")
    if ahead is None and (ahead := labels.following(horizon)) is None:
        raise ValueError(
            f"{name} reads the gap, and the data keep no calendar. Say when to forecast with times=."
        )
    both = _joined(past, ahead)
    rest, labels = continued(future_inputs, labels, both[-len(ahead) :])
    return CheckedGaps(gaps_between(both, unit), rest), labels, _horizon(horizon, len(ahead))


def _joined(past: "pd.Index", later: "pd.Index") -> "pd.Index":
    """The last time of `past`, followed by `later` in the same form."""
    if (both := appended(past, later)) is None:
        raise ValueError(
            f"The time {show(later[0])} is not of the same kind as the data's, {show(past[-1])}."
        )
    return both[-len(later) - 1 :]


def next_gap(model: Model, labels: Labels, now: "pd.Index") -> tuple[Float[np.ndarray, ""], Labels]:
    """The gap before one more row at the time `now`, and the labels with that row."""
    gap, unit = 1.0, unit_of(model)
    assert unit is not None
    if (past := labels.times) is not None:
        gap = gaps_between(pair := _joined(past, now), unit)[0]
        now = appended(past, pair[1:])
    place = "rows" if labels.input_rows is None else "input_rows"
    return np.asarray(gap), dataclasses.replace(labels, unlabelled=0, **{place: now})  # type: ignore[arg-type]


def _horizon(horizon: int, count: int) -> int:
    if horizon not in (1, count):
        raise ValueError(f"horizon is {horizon}, but there are {count} future times. Leave it out.")
    return count


def _after(past: "pd.Index | None", gaps: np.ndarray, unit: str) -> "pd.Index | None":
    import pandas as pd

    if (reading := reading_of(past)) is None:
        return None
    spans = np.cumsum(gaps)
    spans = spans if reading.dtype.kind in "iuf" else pd.to_timedelta(spans * SECONDS_IN[unit], unit="s")
    return pd.Index(reading[-1] + spans, name=reading.name)


def _warn_if_uneven(model: Model, times: "pd.Index | None", data: PyTree) -> None:
    if times is None or not model._row_steps() or not (odd := odd_steps(times)).any():
        return
    if not _carries(data, elapsed(reading_of(times), "day")):
        _warn_of_times(
            model, times, int(np.argmax(odd)), f", one of {odd.sum()} such steps" * bool(odd.sum() > 1)
        )


def warn_if_last_is_odd(model: Model, times: "pd.Index | None", row: PyTree) -> None:
    """Warn if a model takes one step a row, the last time breaks the rhythm, and no input is that gap."""
    if times is None or not model._row_steps() or not odd_steps(times)[-1:].any() or is_traced(row):
        return
    gaps = np.array([elapsed(reading_of(times), unit)[-1] for unit in SECONDS_IN])
    given = np.concatenate([[], *(np.ravel(to_numpy(leaf, "inputs")) for leaf in jax.tree.leaves(row))])
    if not np.isclose(given[:, None], gaps[None], rtol=1e-3, atol=0).any():
        _warn_of_times(model, times, len(times) - 2, "")


def _warn_of_times(model: Model, times: "pd.Index", at: int, more: str) -> None:
    _warn_of_steps(
        model,
        f"The times are uneven: {show(times[at + 1])} follows {show(times[at])}{more}",
        "Put NaN at absent dates, as with .asfreq(), or to count rows pass .to_numpy(). ",
    )


def _carries(data: PyTree, steps: np.ndarray) -> bool:
    """Whether a column holds the gaps or the times in some unit, so that the model is told of them anyway."""
    for leaf in jax.tree.leaves(data):
        if is_traced(leaf):
            continue
        for column in np.reshape(leaf, (len(steps) + 1, -1)).T.astype(float):
            for values in (column[1:], column[:-1], np.diff(column)):
                ratio = values.sum() / steps.sum() if steps.any() else 0.0
                if ratio > 0 and np.allclose(values, ratio * steps, rtol=1e-3, atol=0):
                    return True
    return False


def _warn_of_steps(model: Model, finding: str, remedy: str) -> None:
    if subject := model._row_steps():
        _warn(
            f"{finding}. But {subject} takes one step a row, whatever time has passed. {remedy}"
            "For uneven time use components such as OrnsteinUhlenbeck, or a model with jf.Reads(gap=...)."
        )


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)
