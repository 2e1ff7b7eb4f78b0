"""Holds many new rows to the labels of the data before them, and joins the two."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfilter.core.arguments import to_numpy
from jaxfilter.core.columns import by_column
from jaxfilter.core.context import unit_of
from jaxfilter.core.model import Model
from jaxfilter.support.dates.agreement import require_sequel
from jaxfilter.support.dates.times import is_dated
from jaxfilter.support.labels import (
    Labels,
    as_pandas,
    is_pandas,
    labels_of,
    require_dates_of_inputs,
    require_time_order,
)
from jaxfilter.support.labels.arrivals import appended
from jaxfilter.support.labels.matching import by_place, inputs_in_order, map_tables, observations_in_order
from jaxfilter.tracing import is_traced


def next_rows(model: Model, y: Any, inputs: PyTree, past: Labels) -> tuple[Any, PyTree]:
    """New rows as arrays or pandas objects, with dates checked and columns in the past's order."""

    def converted(place: str, values: Any) -> Any:
        values = as_pandas(values)
        return values if is_pandas(values) or is_traced(values) else np.asarray(values)

    y = y if is_traced(y) or is_pandas(y := as_pandas(y)) else to_numpy(y, "y")
    inputs = map_tables(converted, by_column(model, inputs))
    if not np.ndim(y) or not len(y):
        raise ValueError("y must hold one or more new rows, with time as its first axis.")
    for place, leaf in by_place(inputs).items():
        if np.shape(leaf)[:1] != (len(y),):
            raise ValueError(f"inputs{place} has shape {np.shape(leaf)}, but y has {len(y)} new rows.")
    own = labels_of(y, inputs)
    require_time_order(y)
    require_dates_of_inputs(inputs, own, past.times)
    if not unit_of(model):  # Otherwise any later times will do, and their gaps are checked.
        require_sequel(own.times, "y" if own.input_rows is None else "inputs", past.times, past.unlabelled)
    return observations_in_order(y, "y", past), inputs_in_order(inputs, "inputs", past)


def joined_data(model: Model, y: Any, inputs: PyTree, new_y: Any, new_inputs: PyTree) -> tuple[Any, PyTree]:
    """The old rows followed by the new ones. Those without dates take the next ones of the calendar."""
    y, inputs = as_pandas(y), map_tables(lambda _, leaf: as_pandas(leaf), by_column(model, inputs))
    new_y, new_inputs = next_rows(model, new_y, new_inputs, labels_of(y, inputs))
    new, times = by_place(new_inputs), labels_of(new_y, new_inputs).times
    if new.keys() != by_place(inputs).keys():
        were = "have the same entries" if jax.tree.leaves(inputs) else "be left out"
        raise ValueError(f"inputs must {were}, as for the earlier data, with a row for each new time.")
    if unit_of(model) and ".values" not in new and times is None:
        raise ValueError(f"{type(model).__name__} reads the gap, so the new rows need an index of times.")
    return _joined(y, new_y, times, "y"), map_tables(
        lambda place, leaf: _joined(leaf, new[place], times, f"inputs{place}"), inputs
    )


def _joined(old: Any, new: Any, times: Any, name: str) -> Any:
    import pandas as pd

    before, after = (x if np.asarray(x).dtype.kind in "iubm" else to_numpy(x, name) for x in (old, new))
    before, after = np.asarray(before), np.asarray(after)
    if before.shape[1:] != after.shape[1:] and not before[0].size == after[0].size == 1:
        raise ValueError(f"A new row of {name} has shape {after.shape[1:]}, not {before.shape[1:]}.")
    values = np.concatenate([before, after.reshape(len(after), *before.shape[1:])])
    if not is_pandas(old):
        return values
    index = appended(old.index, times) if is_dated(times) else None
    if index is None and is_dated(old.index) and Labels(old.index).following(len(after)) is None:
        raise ValueError(
            f"The dates of {name} keep no calendar, so the new rows need dates of the same kind."
        )
    if index is None:
        index = old.index.append(Labels(old.index).future(len(before), len(after)))
    return (
        pd.Series(values, index, name=old.name) if old.ndim == 1 else pd.DataFrame(values, index, old.columns)
    )
