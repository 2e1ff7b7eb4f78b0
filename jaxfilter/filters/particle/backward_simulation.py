"""Backward simulation (Godsill, Doucet and West 2004), for any filter whose belief is weighted points."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxfilter.beliefs.particles import Particles
from jaxfilter.core.model import initial_of, transition_of
from jaxfilter.distributions import operations
from jaxfilter.engine.codes import Code
from jaxfilter.engine.driver import run
from jaxfilter.engine.filter import Smoother
from jaxfilter.engine.needs import Need
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.reversal import Reversed, reversible, smoothed_from
from jaxfilter.engine.smoother import Smoothed, scan_back, with_codes
from jaxfilter.engine.status import flag
from jaxfilter.filters.particle.predecessors import draw_ancestors
from jaxfilter.filters.particle.weights import degeneracy
from jaxfilter.numerics.arrays import gradient_only
from jaxfilter.numerics.primitives import take
from jaxfilter.numerics.resampling import discrete
from jaxfilter.numerics.stacks import at, earlier, later

# There is a path for each particle up to this number, and never fewer than one for every four.
_FULL_SIZE = 4096


class Draws(Particles):
    """Equally weighted draws from among a filter's particles, some of them repeated."""

    distinct: Float[Array, ""]
    """The effective number of different particles."""

    def ess(self) -> Float[Array, ""]:
        return self.distinct


def backward_simulation(problem: Problem, num_paths: int, key: PRNGKeyArray | None) -> Smoothed:
    """Draw whole paths backwards through the particles. The beliefs are the paths' values at each time."""
    assert key is not None
    forward = run(problem, problem.method.belief)
    model, filtered, data = lax.stop_gradient(
        (problem.model, forward.records, problem.data()._replace(key=None))
    )
    length, size = filtered.log_weights.shape
    count = max(min(size, _FULL_SIZE), size // 4, num_paths)
    keys = jax.random.split(key, length)

    def choose(after: Array, belief: Particles, u: PyTree, key: PRNGKeyArray) -> PyTree:
        def log_density(x: Array, z: Array) -> Float[Array, ""]:
            return operations.log_density(transition_of(model, x, u), z)

        # The highest density among one move of each particle is exceeded with a chance of one in their
        # number, so it serves as the ceiling for any distribution.
        trial, pick, key = jax.random.split(key, 3)
        sources = take(belief.points, discrete.systematic(pick, belief.weights))
        moved, _ = operations.draw_each(lambda x: transition_of(model, x, u), sources, trial)
        densities = jax.vmap(log_density)(sources, moved)
        bound = jnp.max(jnp.where(jnp.isfinite(densities), densities, -jnp.inf))
        degenerate = jnp.mean(jnp.isfinite(densities)) < 0.5
        chosen = lax.cond(
            degenerate | ~forward.status.ok,
            lambda: jnp.zeros(count, jnp.int32),
            lambda: draw_ancestors(log_density, bound, belief, after, key),
        )
        points, distinct, code = _gather(belief, chosen)
        return points, distinct, code, flag(degenerate, Code.NO_TRANSITION_DENSITY)

    def extend(after: Array, belief: Particles, u: PyTree, key: PRNGKeyArray) -> PyTree:
        if reversible(problem):
            after, _ = operations.draw_each(lambda x: transition_of(Reversed(model), x, u), after, key)
        return after, jnp.array(count, float), jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32)

    def back(after: PyTree, item: PyTree) -> PyTree:
        *rest, before_start = item
        if problem.starts_flat:
            return lax.cond(before_start, extend, choose, after[0], *rest)
        return choose(after[0], *rest)

    last = at(filtered, -1)
    final = (*_gather(last, discrete.multinomial(keys[0], last.weights, count)), jnp.zeros((), jnp.int32))
    items = (earlier(filtered), later(data.u), keys[1:], jnp.arange(length - 1) < forward.start)
    points, distinct, doubts, failures = scan_back(back, final, items, problem.ongoing)
    forward = smoothed_from(problem, with_codes(with_codes(forward, jnp.roll(failures, 1)), doubts))

    # The paths are fixed, and the weights carry their scores: that makes gradients of moments consistent.
    scores = gradient_only(_log_joint(problem, points, forward.start))
    log_weights = jnp.broadcast_to(scores - jnp.mean(scores) - math.log(count), (length, count))
    paths = points[:, :num_paths].swapaxes(0, 1) if num_paths else None
    return Smoothed(forward, Draws(log_weights, points, distinct), paths)


BACKWARD_SIMULATION = Smoother(
    "backward-simulation", backward_simulation, "a particle filter", (Need.TRANSITION_DENSITY,), random=True
)


def _gather(belief: Particles, chosen: Int[Array, " m"]) -> tuple[Array, Float[Array, ""], Int[Array, ""]]:
    """The chosen points, the effective number of different ones, and a warning if one dominates."""
    shares = jnp.zeros(len(belief.points)).at[chosen].add(1 / len(chosen))
    warning = degeneracy(jnp.log(shares.max()), len(shares))
    return take(belief.points, chosen), 1 / jnp.sum(shares**2), warning


def _log_joint(problem: Problem, points: Array, start: Int[Array, ""]) -> Float[Array, " m"]:
    """The log density of each path together with the observations."""
    model, data, times = problem.model, problem.data(), jnp.arange(len(points) - 1)

    def of_path(path: Array) -> Float[Array, ""]:
        moves = jax.vmap(lambda x, z, u: operations.log_density(transition_of(model, x, u), z))(
            path[:-1], path[1:], later(data.u)
        )
        seen = jax.vmap(lambda x, datum: datum.log_density(model, x))(path, data)
        moves = jnp.where((times >= start) & (times < problem.last), moves, 0.0)
        return operations.log_density(initial_of(model), path[0]) + jnp.sum(moves) + jnp.sum(seen)

    return jax.vmap(of_path, 1)(points)
