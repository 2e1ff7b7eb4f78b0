"""The driver's scan, taken one turn at a time."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxfilter.core.context import blank_past, counted, pasts
from jaxfilter.core.datum import Datum, data_of, first_values
from jaxfilter.engine.codes import Code, is_failure
from jaxfilter.engine.driver import advance, begin, judge, run
from jaxfilter.engine.filter import Step
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.rounding import coarse_state
from jaxfilter.engine.status import Status, flag, merged
from jaxfilter.numerics.stacks import at
from jaxfilter.tracing import compiled


class Progress(NamedTuple):
    """All that the scan would carry from one time to the next."""

    state: PyTree
    length: Int[Array, ""]
    first_seen: Float[Array, "*observation"]
    """The first value of each component, which stands in for missing ones; NaN until there is one."""
    log_likelihood: Float[Array, ""]
    rounding: Float[Array, ""]
    """What the sum has lost so far. Without it a long stream in float32 would stop adding up."""
    increment: Float[Array, ""]
    status: Status
    past: Float[Array, "past *observation"] | None = None
    """The last observations, the latest first, if the model reads them."""


def catch_up(problem: Problem) -> Progress:
    """The progress after a whole series."""
    outcome, y = run(problem), problem.series()
    totals = outcome.log_likelihood, jnp.zeros(()), outcome.increments[problem.last]
    return _firm(
        Progress(
            outcome.state,
            jnp.int32(problem.last + 1),
            first_values(y),
            *totals,
            outcome.status,
            problem.next_past(),
        )
    )


@compiled
def take(problem: Problem, before: Progress | None) -> tuple[Progress, Status]:
    """The progress after the one row of `problem`, and the status of that step alone."""
    y, reads = jnp.asarray(problem.y), problem.structure._reads
    old = before if before is not None else _nothing_yet(y[0])._replace(past=blank_past(reads))
    series = counted(reads, y, old.past)
    first_seen = jnp.where(jnp.isnan(old.first_seen), first_values(series), old.first_seen)
    datum = at(data_of(y, problem.inputs, problem.key, old.length, first_seen, reads=reads, past=old.past), 0)
    past = pasts(reads, y, old.past)[-1] if reads and reads.past else None
    # Judged alone, the row would lack its past, and so count as missing.
    judged = dataclasses.replace(
        problem, y=series, structure=dataclasses.replace(problem.structure, _reads=None)
    )
    if before is None:
        step = _first(problem, datum)
    elif problem.starts_flat:
        started = jnp.isfinite(old.first_seen).any()
        step = lax.cond(started, lambda: advance(problem, old.state, datum), lambda: _first(problem, datum))
    else:
        step = advance(problem, old.state, datum)

    doubt = flag(
        coarse_state(problem, step.state, datum) & ~is_failure(step.warning), Code.COARSE_FLOATS, step.warning
    )
    now = judge(judged, step.increment[None], doubt[None])
    now = Status(now.code, _when(now.code, old.length), now.warning, _when(now.warning, old.length))
    status = merged(old.status, now)
    addend = step.increment + old.rounding
    total = old.log_likelihood + addend
    rounding = jnp.where(status.ok, lax.stop_gradient(addend - (total - old.log_likelihood)), 0.0)
    total, increment = (jnp.where(status.ok, value, -jnp.inf) for value in (total, step.increment))
    return _firm(
        Progress(step.state, old.length + 1, first_seen, total, rounding, increment, status, past)
    ), now


def _first(problem: Problem, datum: Datum) -> Step:
    step = begin(problem, datum)
    if not problem.starts_flat:
        return step
    # While nothing has been seen the state is only a placeholder, which can neither fail nor doubt.
    seen = datum.observed.any()
    return Step(step.state, jnp.where(seen, step.increment, 0.0), jnp.where(seen, step.warning, 0))


def _nothing_yet(y: Array) -> Progress:
    zero, none, never = jnp.zeros(()), jnp.int32(0), jnp.int32(-1)
    return Progress(None, none, jnp.full_like(y, jnp.nan), zero, zero, zero, Status(none, never, none, never))


def _when(code: Int[Array, ""], time: Int[Array, ""]) -> Int[Array, ""]:
    return jnp.where(code != 0, time, -1).astype(jnp.int32)


def _firm(tree: PyTree) -> PyTree:
    """The same arrays with no weak types, which would make the next step compile again."""
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), tree)
