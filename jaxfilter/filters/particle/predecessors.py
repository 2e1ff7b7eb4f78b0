"""Draws a predecessor among the particles for each of many states, at a cost close to linear.

Most are found by rejection sampling (Douc, Garivier, Moulines and Olsson 2011). Each round spreads a fixed
number of proposals over the states that still wait, so the hard ones get more and more of them. When that
stops paying, the rest are weighed against every particle.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxfilter.beliefs.particles import Particles
from jaxfilter.numerics import noise
from jaxfilter.numerics.log_weights import normalise
from jaxfilter.numerics.primitives import cumulative_sum, take
from jaxfilter.numerics.resampling import discrete

LogDensity = Callable[[Array, Array], Float[Array, ""]]

_PROPOSALS_A_STATE = 4
# A proposal costs about as much as weighing this many particles in a row.
_PROPOSAL_COST = 2
_EXACT_BATCH = 4
_CANDIDATE_STREAM, _ACCEPTANCE_STREAM = 2, 3


def draw_ancestors(
    log_density: LogDensity, bound: Float[Array, ""], belief: Particles, targets: Array, key: PRNGKeyArray
) -> Int[Array, " m"]:
    """For each target z, an index i drawn in proportion to weight i times `exp(log_density(point i, z))`.

    `bound` is the ceiling of `log_density`. Nothing may carry a gradient.
    """
    first, second = jax.random.split(key)
    chosen = _by_rejection(log_density, bound, belief, targets, first)
    return _by_weighing(log_density, belief, targets, chosen, second)


def _waiting(chosen: Int[Array, " m"]) -> tuple[Int[Array, " m"], Int[Array, ""]]:
    """The positions that have no ancestor yet, moved to the front, and their number."""
    size = len(chosen)
    ranks = cumulative_sum((chosen < 0).astype(float)).astype(jnp.int32)
    places = jnp.where(chosen < 0, ranks - 1, size)
    return jnp.zeros(size, jnp.int32).at[places].set(jnp.arange(size, dtype=jnp.int32), mode="drop"), ranks[
        -1
    ]


def _by_rejection(
    log_density: LogDensity, bound: Float[Array, ""], belief: Particles, targets: Array, key: PRNGKeyArray
) -> Int[Array, " m"]:
    weights, size, count = belief.weights, len(belief.points), len(targets)
    slots = jnp.arange(_PROPOSALS_A_STATE * count, dtype=jnp.int32)
    worthwhile = max(1.0, _PROPOSAL_COST * len(slots) / size)

    def one_round(carry: PyTree) -> PyTree:
        chosen, _, key = carry
        key, now = jax.random.split(key)
        order, waiting = _waiting(chosen)
        owners = take(order, lax.rem(slots, jnp.maximum(waiting, 1)))
        picks = (noise.uniform(now, slots.shape, _CANDIDATE_STREAM) * size).astype(jnp.int32)
        candidates = take(discrete.systematic(now, weights), jnp.minimum(picks, size - 1))
        densities = jax.vmap(log_density)(take(belief.points, candidates), take(targets, owners))
        accepted = noise.uniform(now, slots.shape, _ACCEPTANCE_STREAM) < jnp.exp(densities - bound)
        winners = jnp.full(count, -1, jnp.int32).at[owners].max(jnp.where(accepted, slots, -1))
        found = jnp.sum(winners >= 0)
        again = (found >= worthwhile) & (waiting - found > _EXACT_BATCH)
        return jnp.where(winners >= 0, candidates[winners], chosen), again, key

    start = (jnp.full(count, -1, jnp.int32), jnp.array(True), key)
    return lax.while_loop(lambda carry: carry[1], one_round, start)[0]


def _by_weighing(
    log_density: LogDensity, belief: Particles, targets: Array, chosen: Int[Array, " m"], key: PRNGKeyArray
) -> Int[Array, " m"]:
    order, waiting = _waiting(chosen)

    def draw(position: Int[Array, ""]) -> Int[Array, ""]:
        joint = belief.log_weights + jax.vmap(log_density, (0, None))(belief.points, targets[position])
        joint = jnp.where(jnp.isnan(joint), -jnp.inf, joint)
        # A filter that interpolates can make a state that none of the particles before it can reach.
        joint = jnp.where(jnp.any(joint > -jnp.inf), joint, belief.log_weights)
        return discrete.multinomial(jax.random.fold_in(key, position), jnp.exp(normalise(joint)[0]), 1)[0]

    def one_batch(batch: Int[Array, ""], chosen: Int[Array, " m"]) -> Int[Array, " m"]:
        positions = order[jnp.minimum(batch * _EXACT_BATCH + jnp.arange(_EXACT_BATCH), waiting - 1)]
        return chosen.at[positions].set(jax.vmap(draw)(positions))

    return lax.fori_loop(0, -(-waiting // _EXACT_BATCH), one_batch, chosen)
