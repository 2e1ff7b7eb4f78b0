"""The smoother for a Gaussian-sum filter. It retraces the filter's branches and merges."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxfilter.beliefs import branching, kalman
from jaxfilter.beliefs.backward_kernel import backward_kernel
from jaxfilter.beliefs.branching import observe
from jaxfilter.beliefs.gaussian import GaussianBelief, GaussianMixture
from jaxfilter.beliefs.kalman import Affine
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model, initial_of, observation_of, transition_of
from jaxfilter.engine.driver import run
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.smoother import Smoothed, scan_back
from jaxfilter.filters.kalman.backward import draw_paths, is_flat, never_identified, smooth_linear
from jaxfilter.filters.mixture.states import Merged
from jaxfilter.numerics import linalg
from jaxfilter.numerics.linalg import clipped_ldl, clipped_root, matmul, matvec
from jaxfilter.numerics.resampling import discrete
from jaxfilter.numerics.stacks import at, earlier, later, prepend, select

# Paths are drawn this many at a time, because each keeps a covariance for every time.
PATH_BATCH = 64


class _Branches(NamedTuple):
    """All ways from the components at one time to the next. Branch b leaves component b mod K."""

    beliefs: GaussianBelief
    log_shares: Float[Array, " branches"]
    """The share of each in the component that it was merged into."""
    transitions: Affine
    """Branch b used the one at b modulo their number."""
    observations: Affine


def _retrace(
    model: Model, before: GaussianMixture, labels: Int[Array, " branches"], datum: Datum
) -> _Branches:
    predicted, transitions = branching.predict(lambda x: transition_of(model, x, datum.u), before)
    branches, observations = observe(model, predicted, datum)
    _, log_shares = branching.group_shares(branches.log_weights, labels, len(before.log_weights))
    return _Branches(branches.components, log_shares, transitions, observations)


def gaussian_sum_smoother(problem: Problem, num_paths: int, key: PRNGKeyArray | None) -> Smoothed:
    """Share each smoothed component among the branches merged into it, and take each branch one step back.

    It is exact when the filter merges nothing that differs.
    """
    model, data = problem.model, problem.data()
    forward = run(problem, lambda state: state)
    states: Merged = forward.records
    count = states.mixture.log_weights.shape[1]

    def back(after: GaussianMixture, item: PyTree) -> GaussianMixture:
        before, (merged, labels), datum = item
        branches = _retrace(model, before, labels, datum)
        numbers, ways = jnp.arange(len(labels)), jnp.arange(len(branches.transitions.offset))
        kernels = jax.vmap(backward_kernel)(at(before.components, ways % count), branches.transitions)
        maps = jax.vmap(transport)(merged.components.covariance, after.components.covariance)

        def one(branch: GaussianBelief, way: Int[Array, ""], label: Int[Array, ""]) -> GaussianBelief:
            whole, smoothed, matrix = at((merged.components, after.components, maps), label)
            centre = smoothed.loc.ravel()
            moved = (
                centre + matvec(matrix, (branch.loc - whole.loc).ravel()),
                matmul(matmul(matrix, branch.covariance), matrix.T),
            )
            mean, covariance = at(kernels, way).apply(
                *select(is_flat(whole), (centre, smoothed.covariance), moved)
            )
            return GaussianBelief(mean.reshape(branch.loc.shape), covariance)

        parts = jax.vmap(one)(branches.beliefs, numbers % len(ways), labels)
        log_weights = after.log_weights[labels] + branches.log_shares
        return branching.merge(GaussianMixture(log_weights, parts), numbers % count, count)

    last = at(states.mixture, -1)
    last = GaussianMixture(last.log_weights, GaussianBelief(last.components.loc, last.components.covariance))
    beliefs = scan_back(back, last, (earlier(states.mixture), later(states), later(data)), problem.ongoing)
    if states.mixture.components.diffuse is not None:
        parts = beliefs.components
        flat = jnp.broadcast_to(_never_identified(problem, states, data)[:, None], parts.covariance.shape)
        beliefs = GaussianMixture(beliefs.log_weights, GaussianBelief(parts.loc, parts.covariance, flat))
    paths = None if key is None or not num_paths else _draw_paths(problem, states, num_paths, key)
    return Smoothed(forward, beliefs, paths)


def whitening(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The matrix that makes components independent with variance one, or zero if they are known."""
    lower, scales = clipped_ldl(covariance)
    inverse = jnp.where(scales > 0, 1 / jnp.where(scales > 0, scales, 1.0), 0.0)
    return inverse[:, None] * linalg.solve_unit_lower(lower, jnp.eye(len(scales)))


def transport(filtered: Float[Array, "n n"], smoothed: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The matrix that turns deviations of the `filtered` covariance into those of the `smoothed` one."""
    return matmul(clipped_root(smoothed), whitening(filtered))


def _never_identified(problem: Problem, states: Merged, data: Datum) -> Float[Array, "time n n"]:
    """The directions that stay flat, which are the same on every branch."""
    model, x = problem.model, states.mixture.components.loc[0, 0]

    def matrices(make: PyTree, u: PyTree) -> Array:
        return branching.tangent_parts(lambda x: make(model, x, u), x)[1].matrix[0]

    def both(_: Array, u: PyTree) -> tuple[Array, Array]:
        return matrices(transition_of, u), matrices(observation_of, u)

    transitions, observations = jax.vmap(both)(data.y, data.u)
    directions = kalman.as_belief(initial_of(model)).diffuse
    assert directions is not None
    return never_identified(directions, transitions[1:], observations, data.observed)


def _draw_paths(problem: Problem, states: Merged, count: int, key: PRNGKeyArray) -> Array:
    """Draw a sequence of branches backwards, and then a path from the linear Gaussian model that it gives."""
    size, shape = states.mixture.log_weights.shape[1], states.mixture.components.loc.shape[2:]
    model, labels, data, ongoing = problem.model, states.labels[1:], later(problem.data()), problem.ongoing
    branches = jax.vmap(_retrace, (None, 0, 0, 0))(model, earlier(states.mixture), labels, data)
    times = jnp.arange(len(labels))

    def choose(after: tuple[Array, Array], item: PyTree) -> tuple[Array, Array]:
        (component, _), (log_shares, labels, key) = after, item
        branch = discrete.multinomial(key, jnp.where(labels == component, jnp.exp(log_shares), 0.0), 1)[0]
        return branch % size, branch

    def advance(belief: GaussianBelief, item: PyTree) -> tuple[GaussianBelief, GaussianBelief]:
        transition, observation, datum = item
        belief, _ = kalman.update(kalman.predict(belief, transition), observation, datum.y, datum.observed)
        return belief, belief

    def one_path(key: PRNGKeyArray) -> Array:
        keys = jax.random.split(key, len(times) + 2)
        end = discrete.multinomial(keys[0], at(states.mixture, -1).weights, 1)[0]
        components, chosen = scan_back(choose, (end, end), (branches.log_shares, labels, keys[2:]), ongoing)
        start, chosen = components[0], chosen[:-1]
        transitions = at(branches.transitions, (times, chosen % branches.transitions.offset.shape[1]))
        observations, first = (
            at(branches.observations, (times, chosen)),
            at(states.mixture.components, (0, start)),
        )
        filtered = prepend(first, lax.scan(advance, first, (transitions, observations, data))[1])
        means, covariances, kernels = smooth_linear(filtered, transitions, observations, data)
        return draw_paths(means, covariances, kernels, 1, keys[1], ongoing).reshape(-1, *shape)

    batches = -(-count // PATH_BATCH)
    paths = lax.map(jax.vmap(one_path), jax.random.split(key, (batches, min(count, PATH_BATCH))))
    return paths.reshape(-1, *paths.shape[2:])[:count]
