"""The error of a filter that resamples by rank, from two traits that its particles hand on.

Such a filter is a quadrature rule. One error lies in the tails that it leaves out. Those are about as
probable as its outermost particles, and later data favour them as much. So when the descendants of those
particles come to hold much of the weight, as much again is missing, however even the weights at each step.

The other lies between its nodes. Had one step used only every second draw of the noise, each weight would
have doubled or vanished. Those changes cancel where the draws are dense, and are handed on where they are
sparse, as after a jump. What later data make of them is the change in the log-likelihood, to first order.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfilter.beliefs.particles import Particles
from jaxfilter.engine.codes import Code
from jaxfilter.engine.status import flag
from jaxfilter.filters.particle.lineage import MOST_FROM_EDGES, crossing
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.primitives import take

# Sways are pooled over so many neighbouring bins, within which they cancel.
_BINS, _POOLED = 256, 8
_FEWEST, _FEWEST_IF_TAPERED, _MOST_IF_TAPERED = 32, 256, 0.1
# Descent fades this many times as fast as ordinary steps add to it, so that long series stay quiet.
_FADING = 20.0
# Where the weights are smooth, half of a lattice has about this many times the variance of the whole.
_HALF_LATTICE = 8.0
# A few draws decide the result if halving them moves it by this much, with this memory of the last steps.
_MOST_SWAY, _MEMORY = 0.2, 0.5
# Few particles leave this much sway, over their number, where all is well.
_CHANCE_SWAY = 20.0


class Edges(NamedTuple):
    """The mean traits of the particles in bins that widen away from a centre, and what they have shown."""

    centre: Float[Array, ""]
    scale: Float[Array, ""]
    descent: Float[Array, " bin"]
    """The share of the weight that descends from an outermost particle."""
    sways: Float[Array, " pool"]
    """The relative change in the weight with half of the noise."""
    sway: Float[Array, ""]
    """The recent change in the log-likelihood with half of the noise."""
    variance: Float[Array, ""]
    """The estimated variance of the log-likelihood."""

    def error(self) -> Float[Array, ""]:
        """The estimated error of the log-likelihood."""
        return jnp.sqrt(self.variance)


def unmarked() -> Edges:
    """The record before any particle has been outermost."""
    zero, bins = jnp.zeros((), float), (jnp.zeros(_BINS), jnp.zeros(_BINS // _POOLED))
    return Edges(zero, zero + 1, *bins, zero, zero)


def _bin(centre: Array, scale: Array, points: Float[Array, " n"]) -> Int[Array, " n"]:
    """Sixteen bins for each doubling of the distance. The leading bits of a float are its logarithm."""
    distances = (1 + jnp.abs(points - centre) * (0.5 / scale)).astype(jnp.float32)
    steps = jnp.clip((lax.bitcast_convert_type(distances, jnp.int32) >> 19) - 127 * 16, 0, _BINS // 2 - 1)
    return jnp.where(points < centre, _BINS // 2 - 1 - steps, _BINS // 2 + steps)


def marked(
    edges: Edges,
    parents: Array,
    after: Particles,
    *,
    lattice: bool,
    tapered: bool = False,
    invented: bool = False,
) -> tuple[Edges, Int[Array, ""]]:
    """The record once the resampled `parents` have moved to `after`, in the order of the noise; and a code.

    The outermost strata are far lighter if they are `tapered`, so less of the weight may descend from them.
    If the next parents may be `invented` where no particle is, those will count as outermost.
    """
    parents, points, weights = lax.stop_gradient((parents.ravel(), after.points.ravel(), after.weights))
    count, origins = len(points), _bin(edges.centre, edges.scale, parents)
    inherited = take(edges.descent, origins)
    sways = take(edges.sways, origins // _POOLED) + as_float((-1.0) ** np.arange(count))

    centre, ends = jnp.sum(weights * points), jnp.stack([jnp.min(points), jnp.max(points)])
    scale = jnp.maximum(jnp.sum(weights * jnp.abs(points - centre)), 1e-30)
    # A whole number at an end is an atom, beyond which nothing lies; and so is the only point of all.
    open_ends = (ends != jnp.round(ends)) & (ends[0] < ends[1])
    outermost = (open_ends[0] & (points == ends[0])) | (open_ends[1] & (points == ends[1]))
    traits = jnp.stack([jnp.ones(count), inherited, jnp.where(outermost, 1 - inherited, 0.0), sways], axis=1)
    sums = (
        jnp.zeros((_BINS, 4))
        .at[_bin(centre, scale, points)]
        .add(weights[:, None] * traits, mode="promise_in_bounds", wrap_negative_indices=False)
    )
    pools = jnp.sum(sums.reshape(-1, _POOLED, 4), axis=1)
    _, old, new, change = jnp.sum(pools, axis=0)

    kept = 1 - jnp.minimum(_FADING * jnp.minimum(new, 2 / count), 0.9)
    most = _MOST_IF_TAPERED if tapered and count >= _FEWEST_IF_TAPERED else MOST_FROM_EDGES
    adrift = (kept * old + new > most) & (count >= _FEWEST)
    descent = jnp.where(adrift, 0.0, (kept * sums[:, 1] + sums[:, 2]) / _mass(sums))
    if invented:
        bins, (low, high) = jnp.arange(_BINS), _bin(centre, scale, ends)
        known = jnp.repeat(pools[:, 0] > 0, _POOLED) & (bins >= low) & (bins <= high)
        descent = jnp.where(known, descent, 1.0)
    sway = _MEMORY * edges.sway + change
    variance = edges.variance + change**2 / (_HALF_LATTICE if lattice else 1.0)
    code = flag(
        (jnp.abs(sway) > _MOST_SWAY + _CHANCE_SWAY / count) & (count >= _FEWEST),
        Code.SPARSE_DRAWS,
        crossing(edges.variance, variance),
    )
    record = Edges(centre, scale, descent, pools[:, 3] / _mass(pools) - change, sway, variance)
    return record, flag(adrift, Code.BEYOND_PARTICLES, code)


def _mass(sums: Float[Array, "bin 4"]) -> Float[Array, " bin"]:
    return jnp.where(sums[:, 0] > 0, sums[:, 0], 1.0)
