"""The verb `online`."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from jaxfilter.core.columns import by_column
from jaxfilter.core.feedback import lag_among
from jaxfilter.core.model import Model
from jaxfilter.engine.filter import Filter
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import FilterError, Status
from jaxfilter.inference.mending import Choice, mended
from jaxfilter.learning.interface import Learner
from jaxfilter.streaming import rows, steps
from jaxfilter.streaming.calendar import Calendar
from jaxfilter.streaming.setup import Setup
from jaxfilter.streaming.state import Online
from jaxfilter.support.labels import Gaps
from jaxfilter.tracing import is_traced


def online(
    model: Model,
    y: ArrayLike | None = None,
    method: Filter | Learner | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: PyTree = None,
    priors: Mapping[str, Any] | None = None,
    fixed: Iterable[str] | Mapping[str, ArrayLike] = (),
) -> Online:
    """Start a filter or a learner that takes its observations one at a time, and can be saved between them.

    With the same key it gives what `filter` or `learn` gives on the whole series. Each update is one step
    of the filter's recursion (Kalman 1960; Durbin and Koopman 2012).

    Args:
        model: The model, at the parameter values wanted.
        y: The observations so far, if any, with time first. NaN is missing. Forecasts continue its dates.
        method: A filter, or a learner; by default the best one for the model.
        key: A JAX key, for a random filter or a learner.
        inputs: Any pytree of arrays with a row for each time of `y`.
        priors: As for `learn`. With them, parameters are learnt too.
        fixed: As for `learn`.

    Raises:
        FilterError: The filter failed on `y`.

    Example:
        >>> import jaxfilter as jf
        >>> flow, model = jf.data.nile(), jf.models.LocalLevel(123.0, 38.0)
        >>> stream = jf.online(model, flow).update(815.0)
        >>> int(stream.length), round(float(stream.mean))
        (101, 803)
    """
    if isinstance(y, Filter | Learner):
        raise TypeError(f"The second argument is the data so far. Write jf.online(model, method={y!r}).")
    inputs = by_column(model, inputs)
    setup = Setup.of(model, method, key, priors, fixed, Calendar.of(y, inputs))
    if y is None:
        if inputs is not None:
            raise ValueError("inputs go with y. Give each new time's inputs to update.")
        return Online(setup)

    def attempt(problem: Problem) -> tuple[steps.Progress, Status]:
        progress = problem.solved(steps.catch_up)
        return progress, progress.status

    found = mended(attempt, setup.problem(y, inputs), Choice(method, key))
    progress, status, problem, _ = found
    if not is_traced(status) and not status.ok:
        raise FilterError(status.message)
    found.warn()
    setup = dataclasses.replace(
        setup, lag=lag_among(problem.inputs, problem.y), own_gaps=isinstance(inputs, Gaps)
    )
    latest = jax.tree.map(lambda column: jnp.asarray(column[-1:]), (problem.y, problem.inputs))
    # A learner sets aside room by the length of its data. A filter stays the one that these data chose.
    template = setup.blank_problem(latest[1]) if setup.learns else problem
    stream = Online(setup, rows.with_row(template, *latest), progress)
    return Online(setup, stream._problem, stream._with_room())
