"""The smoother of `ErrorGrid`: the filter's nodes, reweighed backwards in time."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxfilter.beliefs.grid import GridBelief
from jaxfilter.core.datum import Datum, unseen
from jaxfilter.core.model import transition_of
from jaxfilter.core.structure import has_point_errors
from jaxfilter.distributions import operations
from jaxfilter.engine.driver import run
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.reversal import Reversed, reversible, smoothed_from
from jaxfilter.engine.smoother import Smoothed, scan_back
from jaxfilter.filters.error_grid.prediction import Nodes, bridged_kernel
from jaxfilter.numerics import noise
from jaxfilter.numerics.log_weights import log_sum_rows, normalise
from jaxfilter.numerics.stacks import at, earlier, later


def error_grid_smoother(problem: Problem, num_paths: int, key: PRNGKeyArray | None) -> Smoothed:
    """Smooth a problem whose method is `ErrorGrid`. A scalar's paths are drawn between the nodes."""
    model, method, data, length = problem.model, problem.method, problem.data(), len(problem.y)
    forward = run(problem, lambda state: state)
    keys = None if key is None or not num_paths else jax.random.split(key, length)

    def draw(state: Nodes, level: Float[Array, ""]) -> Array:
        on_node = state.points[jnp.argmax(jnp.cumsum(jnp.exp(state.log_weights)) >= level * (1 - 1e-6))]
        if not isinstance(belief := method.belief(state), GridBelief):
            return on_node
        between = belief.quantile(level[None])[0]
        return jnp.where(state.bridged, between, on_node) if has_point_errors(problem.structure) else between

    def log_joint(state: Nodes, targets: Array, u: PyTree) -> Float[Array, "n k"]:
        kernel_state = state._replace(bridged=state.bridged & (not method.random))
        return bridged_kernel(model, kernel_state, targets, u) + state.log_weights[:, None]

    def reweigh(after: Nodes, paths: Array | None, state: Nodes, datum: Datum, key: PyTree) -> PyTree:
        joint = log_joint(state, after.points, datum.u)
        predicted = log_sum_rows(joint)
        ratios = after.log_weights - jnp.where(predicted > -jnp.inf, predicted, 0.0)
        smoothed = state._replace(log_weights=normalise(log_sum_rows(joint.T + ratios[:, None]))[0])

        def draw_before(log_weights: Float[Array, " n"], level: Float[Array, ""]) -> Array:
            # A draw between nodes can lie just outside the reach of a transition with bounded support.
            log_weights = jnp.where(jnp.any(log_weights > -jnp.inf), log_weights, smoothed.log_weights)
            return draw(state._replace(log_weights=normalise(log_weights)[0]), level)

        if paths is not None:
            paths = jax.vmap(draw_before)(
                log_joint(state, paths, datum.u).T, noise.uniform(key, (num_paths,))
            )
        return smoothed, paths

    def extend(after: Nodes, paths: Array | None, state: Nodes, datum: Datum, key: PyTree) -> PyTree:
        backwards = Reversed(model)
        if paths is not None:
            paths, _ = operations.draw_each(lambda x: transition_of(backwards, x, datum.u), paths, key)
        return method.step(backwards, after, unseen(datum)).state, paths

    def back(carry: PyTree, item: PyTree) -> PyTree:
        *rest, before_start = item
        if reversible(problem):
            return lax.cond(before_start, extend, reweigh, *carry, *rest)
        return reweigh(*carry, *rest)

    last = at(forward.records, -1)
    ends = None if keys is None else jax.vmap(draw, (None, 0))(last, noise.uniform(keys[0], (num_paths,)))
    items = (earlier(forward.records), later(data), later(keys), jnp.arange(length - 1) < forward.start)
    states, paths = scan_back(jax.checkpoint(back, prevent_cse=False), (last, ends), items, problem.ongoing)
    beliefs = jax.vmap(method.belief)(states)
    return Smoothed(smoothed_from(problem, forward), beliefs, None if paths is None else paths.swapaxes(0, 1))
