"""The one scan over time. It owns missing data, keys, flat starts, checkpointing and the status."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model, initial_of
from jaxfilter.core.parameters import within_constraints
from jaxfilter.core.structure import Structure
from jaxfilter.engine.filter import Filter, Step
from jaxfilter.engine.flat_start import state_given_observation
from jaxfilter.engine.status import Code, Status, first_code, flag
from jaxfilter.numerics.arrays import gradient_only
from jaxfilter.numerics.primitives import KEPT
from jaxfilter.tracing import forward_if_few, hoist

# A gradient recomputes each step from its state once a state has this many numbers...
_RECOMPUTE_STATE_SIZE = 64
# ...and keeps only every sqrt(T)-th state once all states together have this many.
_CHECKPOINT_HISTORY_SIZE = 2**24


class Problem(eqx.Module):
    """The checked arguments of a verb."""

    model: Model
    y: Float[Array, "time *observation"]
    inputs: PyTree
    key: PRNGKeyArray | None
    method: Filter
    structure: Structure = eqx.field(static=True)

    def with_model(self, model: Model) -> "Problem":
        """The same problem at other parameter values."""
        return Problem(model, self.y, self.inputs, self.key, self.method, self.structure)

    def with_key(self, key: PRNGKeyArray | None) -> "Problem":
        """The same problem with other random numbers."""
        return Problem(self.model, self.y, self.inputs, key, self.method, self.structure)

    @property
    def starts_flat(self) -> bool:
        """Whether the filter waits for the first observation to give it a proper distribution."""
        return self.structure.diffuse and not self.method.exact_diffuse

    def data(self) -> Datum:
        """Every time's `Datum`, stacked. The key for time t is `fold_in(key, t)`."""
        y = jnp.asarray(self.y)
        observed = jnp.isfinite(y)
        # A value that was really observed is in the support, so masked densities have finite gradients.
        stand_in = jnp.take_along_axis(y, jnp.argmax(observed, axis=0, keepdims=True), axis=0)
        stand_in = lax.stop_gradient(jnp.where(jnp.isfinite(stand_in), stand_in, 0.5))
        keys = None
        if self.key is not None:
            keys = jax.vmap(jax.random.fold_in, (None, 0))(self.key, jnp.arange(len(y)))
        return Datum(jnp.where(observed, y, stand_in), observed, jax.tree.map(jnp.asarray, self.inputs), keys)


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
    """A filter's first step. Under a flat prior the observation is spent on identifying the state."""
    model, method = problem.model, problem.method
    if not problem.starts_flat:
        return _tidy(method.init(model, initial_of(model), datum), datum)
    spent = datum._replace(observed=jnp.zeros_like(datum.observed))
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
    first = begin(problem, jax.tree.map(lambda rows: rows[start], data))

    state_size = sum(jnp.size(leaf) for leaf in jax.tree.leaves(first.state))
    blocked = state_size * length > _CHECKPOINT_HISTORY_SIZE

    def body(state: PyTree, item: tuple[Datum, Bool[Array, ""]]) -> tuple[PyTree, PyTree]:
        datum, active = item
        step = advance(problem, state, datum)
        if problem.starts_flat or blocked:
            idle = Step(state, jnp.zeros(()), jnp.zeros((), jnp.int32))
            step = jax.tree.map(lambda new, old: jnp.where(active, new, old), step, idle)
        return step.state, (step.increment, step.warning, record(step.state))

    state, outputs = first.state, jax.tree.map(lambda x: x[None], (*first[1:], record(first.state)))
    if length > 1:
        items = (jax.tree.map(lambda rows: rows[1:], data), jnp.arange(1, length) > start)
        lean = hoist(body, state, jax.tree.map(lambda rows: rows[0], items))
        if state_size >= _RECOMPUTE_STATE_SIZE and problem.method.recompute:
            lean = jax.checkpoint(
                lean, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names(KEPT)
            )
        scan = problem.method._sweep(problem.model) or (_scan_in_blocks if blocked else lax.scan)
        state, later = scan(lean, state, items)
        outputs = jax.tree.map(lambda head, tail: jnp.concatenate([head, tail]), outputs, later)

    increments, doubts, records = outputs
    status = judge(problem, increments, doubts)
    increments = jnp.where(status.ok | (jnp.arange(length) < status.time), increments, -jnp.inf)
    return Run(jnp.sum(increments), increments, status, records, state, start)


def likelihood(problem: Problem) -> tuple[Float[Array, " time"], Status]:
    """The increments and the status alone, by the cheaper way of differentiating them."""

    def increments() -> tuple[Float[Array, " time"], Status]:
        outcome = run(problem)
        return outcome.increments, outcome.status

    most = problem.method._forward_parameters
    return forward_if_few(increments, most) if most else increments()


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
    rows = jnp.reshape(problem.y, (len(increments), -1))
    codes = flag(~jnp.isfinite(increments), Code.NOT_A_NUMBER)
    codes = flag(increments == -jnp.inf, Code.IMPOSSIBLE_OBSERVATION, codes)
    named = (doubts > Code.OK) & (doubts < Code.GRID_EDGE)
    codes, doubts = jnp.where(named, doubts, codes), jnp.where(named, 0, doubts)
    if not problem.structure.observation.allows_partial:
        codes = flag(jnp.isnan(rows).any(axis=1) & ~jnp.isnan(rows).all(axis=1), Code.PARTLY_MISSING, codes)
    codes = flag(jnp.isinf(rows).any(axis=1), Code.INFINITE_OBSERVATION, codes)
    codes = flag(~within_constraints(problem.model), Code.INVALID_PARAMETER, codes)
    return Status(*first_code(codes), *first_code(doubts))
