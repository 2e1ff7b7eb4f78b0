"""Paths drawn from the approximation, and the log weights that correct it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxfilter.beliefs.particles import Particles
from jaxfilter.distributions.gaussian import HALF_LOG_TWO_PI
from jaxfilter.filters.laplace.mode import Approximation
from jaxfilter.filters.laplace.proposal import Potentials, Proposal
from jaxfilter.filters.laplace.signals import Density
from jaxfilter.filters.laplace.system import Path, System, Time
from jaxfilter.filters.particle.weights import resample_if_due, survivors
from jaxfilter.numerics import noise
from jaxfilter.numerics.linalg import matmul, matvec
from jaxfilter.numerics.log_weights import normalise
from jaxfilter.numerics.primitives import take
from jaxfilter.numerics.resampling import discrete
from jaxfilter.numerics.stacks import at
from jaxfilter.tracing import hoist

_NOISE_STREAM = 4
# Each whole path is the survivor of a twisted filter with this many particles.
_PARTICLES_A_PATH, _PATHS_AT_ONCE = 16, 32


class Cloud(NamedTuple):
    """Draws of one state, each with the approximate log density that it gives the later observations."""

    states: Float[Array, "draw n"]
    promise: Float[Array, " draw"]


def _stepper(
    system: System, proposal: Proposal, count: int, keys: PyTree
) -> tuple[Callable[..., PyTree], Cloud, PyTree]:
    """The step from a cloud and a time's item to the next cloud and its log weights; the start; the items.

    The weights of a path multiply to its importance weight. Each time's is that time's error of
    approximation, since what the approximation expects of later observations is added in advance (Vihola,
    Helske and Franks 2020).
    """

    def advance(cloud: Cloud, item: PyTree) -> tuple[Cloud, Float[Array, " draw"]]:
        time, centre, ((state, shock), shift, gain, root, future, _), key = item
        z = jnp.zeros((1, system.size))
        if count > 1:
            z = noise.normal(key, (count // 2, system.size), _NOISE_STREAM)
            z = jnp.concatenate([z, -z])
        shocks = (shock + shift)[None] + matmul(cloud.states - centre[None], gain.T) + matmul(z, root.T)
        states = system.move(cloud.states, shocks, time)
        densities = _inside(system.density(time.datum), states.T, state)
        states = jnp.where(jnp.isfinite(densities)[:, None], states, state[None])
        distances = states - state[None]
        promise = jnp.sum(distances * (future.slope[None] - matmul(distances, future.curvature) / 2), axis=1)
        ratio = (jnp.sum(z**2, axis=1) - system.prior_square(shocks, time.first)) / 2 + _normaliser(
            system, time, root
        )
        return Cloud(states, promise), densities + ratio + promise - cloud.promise

    centres = system.before(proposal.path.states)
    start, items = (
        Cloud(jnp.tile(centres[0], (count, 1)), jnp.zeros(count)),
        (system.times, centres, proposal, keys),
    )
    return jax.checkpoint(hoist(advance, start, at(items, 0)), prevent_cse=False), start, items


def weighted_paths(
    system: System, found: Approximation, count: int
) -> tuple[Float[Array, "time draw n"], Float[Array, "time draw"]]:
    """Antithetic pairs of paths, a half apart, and each time's log weights. One path is the mean itself."""
    if system.linear:
        return _linear_paths(system, found, count)
    advance, start, items = _stepper(system, found.proposal, count, system.data.key)

    def body(cloud: Cloud, item: PyTree) -> tuple[Cloud, PyTree]:
        cloud, log_weights = advance(cloud, item)
        return cloud, (cloud.states, log_weights)

    return lax.scan(body, start, items)[1]


def _linear_paths(system: System, found: Approximation, count: int) -> tuple[Array, Array]:
    """The same when the transition is linear. It then cancels, and a pair of paths needs one recursion."""
    proposal, size = found.proposal, system.size

    def advance(deviations: Array, item: PyTree) -> tuple[Array, Array]:
        (_, matrix, root), gain, spread, z = item
        return (matmul(matrix + matmul(root, gain), deviations) + matmul(matmul(root, spread), z),) * 2

    def weigh(
        time: Time, mean: Path, centre: Array, seen: Potentials, root: Array, deviations: Array
    ) -> PyTree:
        slope = seen.slope - matvec(seen.curvature, mean.states - centre)
        tilt, bend = (
            jnp.sum(deviations * part, axis=0)
            for part in (slope[:, None], matmul(seen.curvature, deviations) / 2)
        )
        shared = _normaliser(system, time, root) - system.prior_square(mean.shocks[None], time.first) / 2
        if count > 1:
            deviations, tilt, bend = (
                jnp.concatenate([x, sign * x], axis=-1)
                for x, sign in ((deviations, -1), (tilt, -1), (bend, 1))
            )
        states = mean.states[:, None] + deviations
        return states.T, _inside(system.density(time.datum), states, mean.states) - tilt + bend + shared

    deviations = jnp.zeros((len(system.data.y), size, 1))
    if count > 1:
        z = jax.vmap(lambda datum: noise.normal(datum.key, (size, count // 2), _NOISE_STREAM))(system.data)
        deviations = lax.scan(advance, jnp.zeros_like(z[0]), (found.moves, proposal.gain, proposal.root, z))[
            1
        ]
    return jax.vmap(weigh)(
        system.times, found.mean, proposal.path.states, found.seen, proposal.root, deviations
    )


def _normaliser(system: System, time: Time, root: Float[Array, "n n"]) -> Float[Array, ""]:
    """The log of the prior's constant for a shock over the proposal's. A flat component has none."""
    flat = jnp.where(time.first, jnp.sum(system.flat) - jnp.trace(system.pinned), 0.0)
    return jnp.sum(jnp.log(jnp.diagonal(root))) + HALF_LOG_TWO_PI * flat


def _inside(
    density: Density, states: Float[Array, "n draw"], safe: Float[Array, " n"]
) -> Float[Array, " draw"]:
    """The log densities. A draw outside the model's domain has no weight, and spoils no gradient."""
    inside = jnp.isfinite(lax.stop_gradient(jax.vmap(density, 1)(states)))
    return jnp.where(inside, jax.vmap(density, 1)(jnp.where(inside[None], states, safe[:, None])), -jnp.inf)


class Twisted(NamedTuple):
    """A particle filter that moves by the approximation."""

    particles: Particles
    ancestors: Int[Array, "time draw"]
    increments: Float[Array, " time"]
    """They sum to the log of an unbiased estimate of the likelihood."""
    largest: Float[Array, " time"]
    """The log of the largest share of the weight."""


def twisted(system: System, proposal: Proposal, count: int, keys: PRNGKeyArray | None) -> Twisted:
    """Run that filter, and resample when half of the effective sample is lost."""
    advance, start, items = _stepper(system, proposal, count, keys)

    def body(carry: PyTree, item: PyTree) -> tuple[PyTree, Twisted]:
        cloud, last = carry[0], Particles(carry[1], carry[0].states)
        ancestors, log_weights = resample_if_due(last, 0.5, *survivors(last, item[-1], "systematic"))
        cloud, gained = advance(jax.tree.map(lambda rows: take(rows, ancestors), cloud), item)
        log_weights, increment, largest = normalise(log_weights + gained)
        return (cloud, log_weights), Twisted(
            Particles(log_weights, cloud.states), ancestors, increment, largest
        )

    return lax.scan(body, (start, jnp.full(count, -math.log(count))), items)[1]


def draw_paths(
    system: System, proposal: Proposal, count: int, key: PRNGKeyArray
) -> Float[Array, "path time n"]:
    """Independent draws of the whole path, corrected for the approximation."""
    times = jnp.arange(len(system.data.y))

    def one(key: PRNGKeyArray) -> Float[Array, "time n"]:
        moving, choosing = jax.random.split(key)
        run = twisted(
            system, proposal, _PARTICLES_A_PATH, jax.vmap(jax.random.fold_in, (None, 0))(moving, times)
        )

        def back(index: Array, item: PyTree) -> tuple[Array, Array]:
            return item[1][index], item[0][index]

        last = discrete.multinomial(choosing, at(run.particles, -1).weights, 1)[0].astype(run.ancestors.dtype)
        return lax.scan(back, last, (run.particles.points, run.ancestors), reverse=True)[1]

    batches = -(-count // _PATHS_AT_ONCE)
    paths = lax.map(jax.vmap(one), jax.random.split(key, (batches, min(count, _PATHS_AT_ONCE))))
    return paths.reshape(-1, *paths.shape[2:])[:count]
