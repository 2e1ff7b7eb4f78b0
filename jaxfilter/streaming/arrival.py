"""Takes in one row's labels, and the time that has passed since the row before."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxfilter.core import timing
from jaxfilter.core.context import unit_of
from jaxfilter.streaming.calendar import Calendar, admit, labels_after
from jaxfilter.streaming.setup import Setup
from jaxfilter.support.dates.spacing import reading_of
from jaxfilter.support.labels import CheckedGaps, Gaps, Labels, require_same_times, without_gaps
from jaxfilter.support.labels.arrivals import as_times, has_labels, next_row
from jaxfilter.tracing import is_traced


def arrive(setup: Setup, length: Any, y: Any, inputs: PyTree, time: Any) -> tuple[Any, PyTree, Setup]:
    """The row after `length` others, with its gap if the model reads that; and the setup that takes it in."""
    model, unit = setup.model, unit_of(setup.model)
    if unit is not None and not isinstance(inputs, Gaps):
        return _dated(setup, length, y, inputs, time)
    if time is not None:
        cause = "reads no gap, so it takes one step a row" if unit is None else "was given its gap"
        raise ValueError(f"{type(model).__name__} {cause}. Leave out time.")
    y, rest, calendar = admit(setup.calendar, length, y, without_gaps(inputs))
    if calendar is not setup.calendar:
        setup = dataclasses.replace(setup, calendar=calendar)
        if unit is None:
            timing.warn_if_last_is_odd(model, labels_after(calendar, length + 1).times, rest)
    if unit is None:
        return y, rest, setup
    gap = inputs.values if is_traced(inputs.values) else np.asarray(inputs.values)
    if np.size(gap) != 1:
        raise ValueError(f"update takes one gap, not {np.size(gap)}.")
    gap = timing.checked_gaps(gap.reshape(1), unit)[0]
    return y, CheckedGaps(gap, rest), setup if setup.own_gaps else dataclasses.replace(setup, own_gaps=True)


def _dated(setup: Setup, length: Any, y: Any, inputs: PyTree, time: Any) -> tuple[Any, PyTree, Setup]:
    name = type(setup.model).__name__
    if setup.own_gaps or is_traced((length, time)):
        cause = "The gaps so far were given" if setup.own_gaps else "Times cannot be traced"
        raise ValueError(f"{cause}, so pass this row's as inputs=jf.Gaps(gap, inputs).")
    past, own = labels_after(setup.calendar, length), Labels()
    if has_labels(y, inputs):
        y, inputs, own = next_row(y, inputs, past)
    now = own.times if time is None else as_times([time], "time")
    if now is None or (time is None and reading_of(now) is None):
        raise ValueError(f"{name} reads the gap. Give update a time=, a dated row, or inputs=jf.Gaps(gap).")
    require_same_times(now, "time", own.times, "y", past.times)
    if past.times is None:
        past = Labels(columns=own.columns, input_columns=own.input_columns)
    gap, labels = timing.next_gap(setup.model, past, now)
    return (
        y,
        CheckedGaps(gap, inputs),
        dataclasses.replace(setup, calendar=Calendar.at(int(length) + 1, labels)),
    )
