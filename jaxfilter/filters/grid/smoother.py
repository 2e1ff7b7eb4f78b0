"""The smoother for beliefs on a grid (Kitagawa 1987)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxfilter.beliefs.grid import GridBelief
from jaxfilter.core.datum import Datum, unseen
from jaxfilter.core.model import transition_of
from jaxfilter.distributions import operations
from jaxfilter.engine.codes import Code
from jaxfilter.engine.driver import run
from jaxfilter.engine.filter import Smoother
from jaxfilter.engine.needs import Need
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.reversal import Reversed, reversible, smoothed_from
from jaxfilter.engine.smoother import Smoothed, scan_back, with_codes
from jaxfilter.engine.status import flag
from jaxfilter.filters.grid.kernel import Kernel
from jaxfilter.numerics import noise
from jaxfilter.numerics.log_weights import log_sum_rows, normalise
from jaxfilter.numerics.stacks import at, earlier, later

# Later data can move probability to the end of a grid that was laid for the filter.
_EDGE_MASS = 1e-4


def grid_smoother(problem: Problem, num_paths: int, key: PRNGKeyArray | None) -> Smoothed:
    """Reweigh the filter's nodes backwards in time. Paths are drawn between the nodes."""
    model, data, length = problem.model, problem.data(), len(problem.y)
    forward = run(problem, lambda state: state)
    shown, state = problem.method.belief, at(forward.records, -1)
    last = GridBelief(state.log_weights, state.points)
    keys = None if key is None or not num_paths else jax.random.split(key, length)

    def reweigh(after: GridBelief, draws: Array | None, belief: GridBelief, datum: Datum) -> PyTree:
        kernel = Kernel.build(model, belief, datum.u)
        joint = kernel.log_joint(after.points.ravel())
        predicted = log_sum_rows(joint)
        ratios = after.log_weights - jnp.where(predicted > -jnp.inf, predicted, 0.0)
        smoothed = GridBelief(normalise(log_sum_rows(joint.T + ratios[:, None]))[0], belief.points)
        if draws is not None:
            draws = _draw_before(kernel, smoothed, draws, datum.key, shown)
        edge = jnp.maximum(smoothed.weights[0], smoothed.weights[-1]) > _EDGE_MASS
        return smoothed, draws, flag(edge, Code.GRID_TAIL)

    def extend(after: GridBelief, draws: Array | None, belief: GridBelief, datum: Datum) -> PyTree:
        backwards = Reversed(model)
        step = problem.method.step(backwards, after, unseen(datum))
        if draws is not None:
            assert datum.key is not None
            draws, _ = operations.draw_each(lambda x: transition_of(backwards, x, datum.u), draws, datum.key)
        return step.state, draws, jnp.asarray(step.warning, jnp.int32)

    def back(carry: PyTree, item: PyTree) -> PyTree:
        (after, draws, _), (belief, datum, before_start) = carry, item
        if reversible(problem):
            return lax.cond(before_start, extend, reweigh, after, draws, belief, datum)
        found = reweigh(after, draws, belief, datum)
        return *found[:2], jnp.where(before_start, 0, found[2])

    ends = None if keys is None else shown(last).sample(keys[0], num_paths)
    final = (last, ends, jnp.zeros((), jnp.int32))
    items = (earlier(forward.records), later(data._replace(key=keys)), jnp.arange(length - 1) < forward.start)
    beliefs, draws, codes = scan_back(jax.checkpoint(back, prevent_cse=False), final, items, problem.ongoing)
    paths = None if draws is None else draws.swapaxes(0, 1)
    return Smoothed(smoothed_from(problem, with_codes(forward, codes)), jax.vmap(shown)(beliefs), paths)


GRID_SMOOTHER = Smoother("grid", grid_smoother, "a filter on an even grid", (Need.TRANSITION_DENSITY,))


def _draw_before(
    kernel: Kernel,
    smoothed: GridBelief,
    draws: Float[Array, "count *state"],
    key: PRNGKeyArray | None,
    shown: Callable[[GridBelief], Any],
) -> Float[Array, "count *state"]:
    """A draw of the state given each of the `draws` of the next one."""
    assert key is not None
    belief = kernel.state

    def draw(log_weights: Float[Array, " n"], level: Float[Array, ""]) -> Array:
        # Interpolation can leave a draw just outside the reach of a transition with bounded support.
        log_weights = jnp.where(jnp.any(log_weights > -jnp.inf), log_weights, smoothed.log_weights)
        return shown(GridBelief(normalise(log_weights)[0], belief.points)).quantile(level[None])[0]

    joint = kernel.log_joint(draws.ravel())
    return jax.vmap(draw)(joint.T, noise.uniform(key, (len(draws),)))
