"""The one scan over time. It owns missing data, keys, flat starts, checkpointing and the status."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfilter.core.datum import Datum, unseen
from jaxfilter.core.integers import wrapped_times
from jaxfilter.core.model import initial_of
from jaxfilter.core.parameters import within_constraints
from jaxfilter.engine.codes import Code, is_failure
from jaxfilter.engine.filter import Filter, Step
from jaxfilter.engine.flat_start import state_given_observation
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.rounding import coarse_observations, coarse_state
from jaxfilter.engine.status import Status, first_code, flag, merged
from jaxfilter.numerics.arrays import gradient_only
from jaxfilter.numerics.primitives import KEPT
from jaxfilter.numerics.stacks import at, later, select
from jaxfilter.tracing import forward_if_few, hoist, merged_calls

# A gradient recomputes each step from its state once a state has this many numbers...
_RECOMPUTE_STATE_SIZE = 64
# ...and keeps only every sqrt(T)-th state once all states together have this many.
_CHECKPOINT_HISTORY_SIZE = 2**24
# One-sided steps may be off by this much each, and by as much as so many of them in leaving a wide prior.
_STEP_ERROR, _FIRST_STEPS = 0.01, 50


class Run(NamedTuple):
    """The outcome of one pass over the data."""

    log_likelihood: Float[Array, ""]
    increments: Float[Array, " time"]
    status: Status
    records: PyTree
    """What `record` returned at each time, stacked."""
    state: PyTree
    """The filter's last state."""
    start: Int[Array, ""]
    """The first time with a proper state. Under a flat prior, earlier records repeat that time's."""


def begin(problem: Problem, datum: Datum) -> Step:
    """A filter's first step, ready to keep watch on its own error."""
    first = _first_step(problem, datum)
    return problem.method._watched(first) if problem.watch else first


def _first_step(problem: Problem, datum: Datum) -> Step:
    """A filter's first step. Under a flat prior the observation is spent on identifying the state."""
    model, method = problem.model, problem.method
    if not problem.starts_flat:
        return _tidy(method.init(model, initial_of(model), datum), datum)
    spent = unseen(datum)
    return _tidy(method.init(model, state_given_observation(model, datum), spent), spent)


def advance(problem: Problem, state: PyTree, datum: Datum) -> Step:
    """A filter's later step."""
    return _tidy(problem.method.step(problem.model, state, datum), datum)


def _tidy(step: Step, datum: Datum) -> Step:
    # A missing observation adds exactly zero, but the weights of a particle filter still carry gradient.
    silent = ~jnp.any(datum.observed) & jnp.isfinite(step.increment)
    increment = jnp.where(silent, gradient_only(step.increment), step.increment)
    return Step(step.state, increment, jnp.asarray(step.warning, jnp.int32))


def run(problem: Problem, record: Callable[[PyTree], PyTree] = lambda state: None) -> Run:
    """Filter the whole series, keeping `record(state)` from each time."""
    data, length = problem.data(), len(problem.y)
    start = jnp.argmax(data.observed) if problem.starts_flat else jnp.zeros((), int)
    stacked = problem.method._all_steps(problem.model, data)
    if stacked is None:
        state, (increments, doubts, records) = _step_by_step(problem, data, start, record)
    else:
        states, increments, doubts = jax.vmap(_tidy)(stacked, data)
        if problem.length is not None:
            idle = jnp.arange(length) > problem.last
            increments, doubts = jnp.where(idle, 0.0, increments), jnp.where(idle, 0, doubts)
            states = at(states, jnp.minimum(jnp.arange(length), problem.last))
        state, records = at(states, -1), jax.vmap(record)(states)
    return _concluded(problem, increments, _with_rounding(problem, state, doubts), records, state, start)


def _step_by_step(
    problem: Problem, data: Datum, start: Int[Array, ""], record: Callable[[PyTree], PyTree]
) -> tuple[PyTree, PyTree]:
    """The last state, and each time's increment, doubt and record."""
    method, length = problem.method, len(problem.y)
    blank = None if problem.starts_flat else method._before_first(problem.structure)
    first = begin(problem, at(data, start)) if blank is None else Step(blank, jnp.zeros(()), jnp.int32(0))
    state_size = sum(jnp.size(leaf) for leaf in jax.tree.leaves(first.state))
    blocked = state_size * length > _CHECKPOINT_HISTORY_SIZE

    def body(state: PyTree, item: tuple[tuple[Datum, Any], Bool[Array, ""]]) -> tuple[PyTree, PyTree]:
        (datum, opens), active = item
        if opens is None:
            step = advance(problem, state, datum)
        else:
            step = _tidy(method._any_step(problem.model, state, datum, opens), datum)
        if problem.starts_flat or blocked or problem.length is not None:
            step = select(active, step, Step(state, jnp.zeros(()), jnp.zeros((), jnp.int32)))
        return step.state, (step.increment, step.warning, record(step.state))

    state, outputs = first.state, jax.tree.map(lambda x: x[None], (*first[1:], record(first.state)))
    if length > 1 or blank is not None:
        if blank is None:
            times = jnp.arange(1, length)
            items: Any = ((later(data), None), (times > start) & (times <= problem.last))
        else:
            items = ((data, jnp.arange(length) == 0), jnp.arange(length) <= problem.last)
        lean = hoist(body, state, at(items, 0))
        if state_size >= _RECOMPUTE_STATE_SIZE and problem.method.recompute:
            lean = jax.checkpoint(
                lean, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names(KEPT)
            )
        scan = problem.method._sweep(problem.model) or (_scan_in_blocks if blocked else lax.scan)
        state, rest = scan(lean, state, items)
        if blank is not None:
            return state, rest
        outputs = jax.tree.map(lambda head, tail: jnp.concatenate([head, tail]), outputs, rest)
    return state, outputs


def _with_rounding(problem: Problem, state: PyTree, doubts: Int[Array, " time"]) -> Int[Array, " time"]:
    """The doubts, with that of a last `state` for which float32 is too short."""
    if jax.enable_x64.value:
        return doubts
    data, length = problem.data(), len(doubts)
    seen_last = jnp.argmax(jnp.arange(length) * data.observed.reshape(length, -1).any(axis=1))
    coarse = coarse_state(problem, state, at(data, seen_last)) & (jnp.arange(length) == seen_last)
    return flag(coarse & ~is_failure(doubts), Code.COARSE_FLOATS, doubts)


def _concluded(problem: Problem, increments: Array, doubts: Array, *rest: Any) -> Run:
    status = judge(problem, increments, doubts)
    increments = until_failure(increments, status)
    return Run(jnp.sum(increments), increments, status, *rest)


def until_failure(increments: Float[Array, " time"], status: Status) -> Float[Array, " time"]:
    """The increments, which are minus infinity from a failure onwards."""
    return jnp.where(status.ok | (jnp.arange(len(increments)) < status.time), increments, -jnp.inf)


def sees_whole_series(problem: Problem) -> bool:
    """Whether the filter has a `whole_series` that can take the model's prior."""
    return type(problem.method).whole_series is not Filter.whole_series and not problem.starts_flat


def run_whole(problem: Problem) -> Run:
    """The best pass for the likelihood. If that is the filter's `whole_series`, it is the run's `records`."""
    if not sees_whole_series(problem):
        return run(problem)
    whole = problem.method.whole_series(problem.model, initial_of(problem.model), problem.data())
    times, increments = jnp.arange(len(problem.y)), whole.increments
    doubts = flag(times <= problem.last, 1) * whole.warnings
    if problem.length is not None:  # A share that falls on an idle time belongs to the last true one.
        rest = jnp.sum(increments, where=times >= problem.last)
        increments = jnp.where(times < problem.last, increments, jnp.where(times == problem.last, rest, 0.0))
    return _concluded(problem, increments, doubts, whole, None, jnp.zeros((), int))


def checked_total(problem: Problem, steps: Run) -> tuple[Float[Array, ""], Float[Array, ""] | None, Status]:
    """The best log-likelihood, its stated error and the status, given the run of the one-sided `steps`."""
    if not sees_whole_series(problem):
        return steps.log_likelihood, problem.method._stated_error(steps.state), steps.status
    whole = run_whole(problem)
    total = jnp.where(steps.status.ok & whole.status.ok, whole.log_likelihood, steps.log_likelihood)
    allowed = _STEP_ERROR * (_FIRST_STEPS + jnp.sum(steps.increments != 0))
    apart = steps.status.ok & ~(jnp.abs(whole.log_likelihood - steps.log_likelihood) <= allowed)
    doubts = Status(steps.status.code, steps.status.time, whole.status.warning, whole.status.warning_time)
    own = Status(doubts.code, doubts.time, *first_code(flag(apart, Code.STEPS_DISAGREE)[None]))
    return total, whole.records.error, merged(merged(steps.status, doubts), own)


def likelihood(problem: Problem, varying: int = 0) -> tuple[Float[Array, " time"], Status]:
    """The increments and the status alone, by the cheaper way of differentiating their sum.

    One increment alone may not have its own derivative. A caller that may stand under `grad(vmap(...))` says
    how many numbers are `varying`. With many, the code stays out of a custom rule, inside which JAX cannot
    transpose a batched `cond`.
    """
    if (bare := problem.method._bare_steps(problem)) is not None:
        status = judge(
            problem, bare.increment, _with_rounding(problem, bare.state, jnp.asarray(bare.warning))
        )
        return until_failure(bare.increment, status), status

    def increments() -> tuple[Float[Array, " time"], Status]:
        quick = problem.method._increments(problem.model, problem.data())
        outcome = run_whole(problem) if quick is None else _concluded(problem, *quick, None, None, None)
        return outcome.increments, outcome.status

    structure = problem.structure
    tabulated = any(law._traits.tabulated for law in (structure.transition, structure.observation))
    lean = functools.partial(merged_calls, increments) if tabulated else increments
    most = problem.method._forward_limit(structure)
    return forward_if_few(lean, most) if most and varying <= most else lean()


def _scan_in_blocks(body: Callable[..., PyTree], state: PyTree, items: PyTree) -> tuple[PyTree, PyTree]:
    """A scan whose gradient stores about 2 sqrt(T) states. The last block is filled with idle steps."""
    data, active = items
    length = len(active)
    size = math.isqrt(length - 1) + 1
    times = jnp.arange(-(-length // size) * size).reshape(-1, size)
    data, active = jax.tree.map(lambda rows: rows[jnp.minimum(times, length - 1)], (data, active))
    block = jax.checkpoint(lambda state, items: lax.scan(body, state, items), prevent_cse=False)
    state, outputs = lax.scan(block, state, (data, active & (times < length)))
    return state, jax.tree.map(lambda rows: rows.reshape(times.size, *rows.shape[2:])[:length], outputs)


def judge(problem: Problem, increments: Float[Array, " time"], doubts: Int[Array, " time"]) -> Status:
    """The status of a run with these increments and warning codes."""
    rows = jnp.reshape(problem.series(), (len(increments), -1))
    codes = flag(~jnp.isfinite(increments), Code.NOT_A_NUMBER)
    codes = flag(increments == -jnp.inf, Code.IMPOSSIBLE_OBSERVATION, codes)
    named = is_failure(doubts)
    codes, doubts = jnp.where(named, doubts, codes), jnp.where(named, 0, doubts)
    if not problem.structure.observation.allows_partial:
        codes = flag(jnp.isnan(rows).any(axis=1) & ~jnp.isnan(rows).all(axis=1), Code.PARTLY_MISSING, codes)
    codes = flag(jnp.isinf(rows).any(axis=1), Code.INFINITE_OBSERVATION, codes)
    codes = flag(~within_constraints(problem.model), Code.INVALID_PARAMETER, codes)
    # Rounding is the cause of whatever else goes wrong with it, so it is named first.
    coarse = coarse_observations(problem, increments) | (doubts == Code.COARSE_FLOATS)
    doubts = jnp.where(coarse.any(), flag(coarse, Code.COARSE_FLOATS), doubts)
    if (wrapped := wrapped_times(problem.model, problem.inputs)) is not False:
        doubts = jnp.where(jnp.any(wrapped), flag(jnp.asarray(wrapped), Code.WRAPPED_INTEGERS), doubts)
    return Status(*first_code(codes), *first_code(doubts))
