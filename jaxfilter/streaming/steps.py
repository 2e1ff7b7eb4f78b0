"""The driver's scan, taken one turn at a time."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxfilter.core.datum import Datum
from jaxfilter.engine.driver import Problem, advance, begin, judge, run
from jaxfilter.engine.filter import Step
from jaxfilter.engine.status import Status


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


@eqx.filter_jit
def catch_up(problem: Problem) -> Progress:
    """The progress after a whole series."""
    outcome, y = run(problem), jnp.asarray(problem.y)
    first = jnp.take_along_axis(y, jnp.argmax(jnp.isfinite(y), axis=0, keepdims=True), axis=0)[0]
    totals = outcome.log_likelihood, jnp.zeros(()), outcome.increments[-1]
    return _firm(
        Progress(outcome.state, jnp.int32(len(y)), lax.stop_gradient(first), *totals, outcome.status)
    )


@eqx.filter_jit
def take(problem: Problem, before: Progress | None) -> tuple[Progress, Status]:
    """The progress after the one row of `problem`, and the status of that step alone."""
    y = jnp.asarray(problem.y)[0]
    old = before if before is not None else _nothing_yet(y)
    observed = jnp.isfinite(y)
    first_seen = lax.stop_gradient(jnp.where(observed & jnp.isnan(old.first_seen), y, old.first_seen))
    datum = Datum(
        jnp.where(observed, y, jnp.nan_to_num(first_seen, nan=0.5)),
        observed,
        jax.tree.map(lambda rows: jnp.asarray(rows)[0], problem.inputs),
        None if problem.key is None else jax.random.fold_in(problem.key, old.length),
    )
    if before is None:
        step = _first(problem, datum)
    elif problem.starts_flat:
        started = jnp.isfinite(old.first_seen).any()
        step = lax.cond(started, lambda: advance(problem, old.state, datum), lambda: _first(problem, datum))
    else:
        step = advance(problem, old.state, datum)

    now = judge(problem, step.increment[None], jnp.asarray(step.warning)[None])
    now = Status(now.code, _when(now.code, old.length), now.warning, _when(now.warning, old.length))
    status = Status(
        *(jnp.where(old.status.code != 0, getattr(old.status, n), getattr(now, n)) for n in ("code", "time")),
        *(
            jnp.where(old.status.warning != 0, getattr(old.status, n), getattr(now, n))
            for n in ("warning", "warning_time")
        ),
    )
    addend = step.increment + old.rounding
    total = old.log_likelihood + addend
    rounding = jnp.where(status.ok, lax.stop_gradient(addend - (total - old.log_likelihood)), 0.0)
    total, increment = (jnp.where(status.ok, value, -jnp.inf) for value in (total, step.increment))
    return _firm(Progress(step.state, old.length + 1, first_seen, total, rounding, increment, status)), now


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
