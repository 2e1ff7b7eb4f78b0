"""How much of the weight descends from the outermost particles, for filters that resample by rank.

Such a filter is a quadrature rule, whose error lies in the tails that it leaves out. Those are about as
probable as its outermost particles, and later data favour them as much. So when the descendants of those
particles come to hold much of the weight, as much again is missing, however even the weights at each step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfilter.beliefs.particles import Particles
from jaxfilter.engine.codes import Code
from jaxfilter.engine.status import flag
from jaxfilter.filters.particle.lineage import MOST_FROM_EDGES, at_end, crossing
from jaxfilter.numerics.primitives import take

_BINS = 64
_MOST_IF_TAPERED = 0.1
# Descent fades this many times as fast as ordinary steps add to it, so that long series stay quiet.
_FADING = 20.0


class Edges(NamedTuple):
    """The share of the weight that descends from an outermost particle, in even bins over the range."""

    low: Float[Array, ""]
    width: Float[Array, ""]
    shares: Float[Array, " bin"]
    variance: Float[Array, ""]
    """What noise that is paired at random has added to the variance of the log-likelihood."""


def unmarked() -> Edges:
    """The record before any particle has been outermost."""
    return Edges(
        jnp.full((), -1e30, float), jnp.full((), 2e30, float), jnp.zeros(_BINS), jnp.zeros((), float)
    )


def _bin(low: Array, width: Array, points: Float[Array, " n"]) -> Int[Array, " n"]:
    return jnp.clip(((points - low) * (_BINS / width)).astype(jnp.int32), 0, _BINS - 1)


def marked(
    edges: Edges,
    parents: Array,
    after: Particles,
    log_masses: Float[Array, " n"] | None = None,
    *,
    tapered: bool = False,
    invented: bool = False,
) -> tuple[Edges, Int[Array, ""]]:
    """The record once the resampled `parents` have moved to `after`, and a status code.

    `log_masses` are the weights before the observation, if noise and particles were paired at random.
    The outermost strata are far lighter if they are `tapered`, so less of the weight may descend from them.
    Parents beyond the range of the last particles count as outermost if their tail is `invented`.
    """
    parents, points, weights = lax.stop_gradient((parents.ravel(), after.points.ravel(), after.weights))
    inherited = take(edges.shares, _bin(edges.low, edges.width, parents))
    if invented:
        inherited = jnp.where((parents < edges.low) | (parents > edges.low + edges.width), 1.0, inherited)
    inherited *= weights
    low, high = jnp.min(points), jnp.max(points)
    width = jnp.where(high > low, high - low, 1.0)
    sums = (
        jnp.zeros((_BINS, 2))
        .at[_bin(low, width, points)]
        .add(jnp.stack([weights, inherited], axis=1), mode="promise_in_bounds", wrap_negative_indices=False)
    )
    ends = [at_end(points, end, len(points) - 1) for end in (low, high)]
    new = jnp.stack([jnp.sum(weights - inherited, where=end) for end in ends])
    kept = 1 - jnp.minimum(_FADING * jnp.minimum(jnp.sum(new), 2 / len(points)), 0.9)
    descent = (kept * sums[:, 1]).at[jnp.array([0, _BINS - 1])].add(new)
    most = _MOST_IF_TAPERED if tapered and len(points) >= 4 * _BINS else MOST_FROM_EDGES
    adrift = (jnp.sum(descent) > most) & (len(points) >= _BINS // 2)
    shares = jnp.where(adrift | (sums[:, 0] == 0), 0.0, descent / sums[:, 0])

    variance = edges.variance
    if log_masses is not None:
        variance += jnp.sum((weights - jnp.exp(lax.stop_gradient(log_masses))) ** 2)
    code = flag(adrift, Code.BEYOND_PARTICLES, crossing(edges.variance, variance))
    return Edges(low, width, shares, variance), code
