"""Many rows of a stream at once."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree

from jaxfilter.core.arguments import as_inputs, match_shape, require_possible, to_numpy
from jaxfilter.core.context import unit_of
from jaxfilter.core.feedback import warn_of_filling
from jaxfilter.core.timing import with_gaps
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import Status, merged
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.padding import pad, padded_length
from jaxfilter.numerics.stacks import at, later
from jaxfilter.streaming import rows, steps
from jaxfilter.streaming.calendar import Calendar, labels_after
from jaxfilter.streaming.setup import Setup
from jaxfilter.support.dates.times import is_dated
from jaxfilter.support.labels import is_pandas, labels_of
from jaxfilter.support.labels.matching import map_tables
from jaxfilter.tracing import compiled, is_staging, is_traced

# Fewer dated rows than this show too little of their calendar, and are taken one by one.
LEAST_DATED = 32


def row_of(y: Any, inputs: PyTree, number: int) -> tuple[Any, PyTree]:
    """One of the rows, with its labels."""

    def row(place: str, values: Any) -> Any:
        return values.iloc[[number]] if is_pandas(values) else values[number]

    return row("", y), map_tables(row, inputs)


def later_rows(setup: Setup, problem: Problem, length: Any, y: Any, inputs: PyTree) -> tuple[Setup, Problem]:
    """The setup and the problem for all rows but the first, which has brought the stream to `length`."""
    own, model = labels_of(y, inputs), problem.model
    series: Any = match_shape(as_float(y) if is_traced(y) else to_numpy(y, "y"), problem.structure)
    if (
        not is_traced(series)
        and (infinite := np.argwhere(np.abs(series) > jnp.finfo(jnp.result_type(float)).max)).size
    ):
        raise ValueError(f"y is infinite at index {infinite[0][0]}. Use NaN for a missing value.")
    # The first row's gap is known already, so that row counts as missing here.
    shown = None if is_traced(series) else np.concatenate([series[:1] * np.nan, series[1:]])
    given = later(with_gaps(model, as_inputs(inputs, len(series)), own.times, shown))
    series, given = series[1:].astype(jnp.result_type(float)), rows.input_rows(given, problem)
    require_possible(model, series, given)
    if problem.structure._takes_fill and not is_traced((series, length)) and np.isnan(series).any():
        warn_of_filling(problem.structure, int(length) + int(np.argwhere(np.isnan(series))[0][0]))
    if not is_traced(length) and (is_dated(own.times) or (unit_of(model) and not setup.own_gaps)):
        past = labels_after(setup.calendar, length)
        labels = dataclasses.replace(past, rows=own.rows, input_rows=own.input_rows, unlabelled=0)
        setup = dataclasses.replace(setup, calendar=Calendar.at(int(length) + len(series), labels))
    return setup, rows.with_row(problem, series, given)


def take_all(problem: Problem, before: steps.Progress) -> tuple[steps.Progress, Status]:
    """The progress after the rows of `problem`, and the status of those steps alone."""
    count = len(problem.y)
    size = count if is_staging() else padded_length(count, coarse=True)
    padded = rows.with_row(problem, *pad((problem.y, problem.inputs), size))
    return compiled(_scan, problem.method._heavy)(padded, before, np.arange(size) < count)


def _scan(problem: Problem, before: steps.Progress, active: Bool[Array, " time"]) -> PyTree:
    def take(carry: PyTree, row: PyTree) -> PyTree:
        progress, now = steps.take(rows.with_row(problem, *at(row, None)), carry[0])
        return progress, merged(carry[1], now)

    def step(carry: PyTree, item: PyTree) -> tuple[PyTree, None]:
        return lax.cond(item[1], take, lambda carry, _: carry, carry, item[0]), None

    fine = Status(*map(jnp.int32, (0, -1, 0, -1)))
    return lax.scan(step, (before, fine), ((problem.y, problem.inputs), active))[0]
