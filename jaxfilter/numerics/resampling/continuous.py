"""Rank-stratified resampling of scalar particles, continuous in their positions and weights."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.numerics.primitives import cumulative_sum, sort_order, take


def sort_particles(
    points: Float[Array, " n"], weights: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The particles and their weights in increasing order of position."""
    order = sort_order(points)
    return take(points, order), take(weights, order)


def interpolated(points: Float[Array, " n"], weights: Float[Array, " n"]) -> Float[Array, " n"]:
    """The medians of n equal strata of the interpolated distribution function, in increasing order.

    Each particle stands at the middle of its probability interval (Malik and Pitt 2011; McCulloch 2021,
    equation 11). The result is continuous provided that particles in the same place have the same weight.
    """
    size = points.shape[0]
    points, weights = sort_particles(points, weights)
    knots = (cumulative_sum(weights) - weights / 2) * size
    # The number of knots at or below each median, counted by marking the first median that each knot passes.
    first_above = jnp.ceil(lax.stop_gradient(knots) - 0.5).astype(jnp.int32)
    marks = jnp.zeros(size).at[first_above].add(1, mode="drop", wrap_negative_indices=False)
    left = jnp.clip(cumulative_sum(marks).astype(jnp.int32) - 1, 0, size - 2)
    width = take(knots, left + 1) - take(knots, left)
    distance = jnp.arange(size) + 0.5 - take(knots, left)
    inside = (distance > 0) & (distance < width)
    share = jnp.where(inside, distance / jnp.where(inside, width, 1.0), distance > 0)
    return take(points, left) + share * (take(points, left + 1) - take(points, left))


def tapered_masses(size: int) -> Float[np.ndarray, " n"]:
    """The probabilities of the strata of `averaged`, which rise linearly from each end to the middle."""
    edges = np.linspace(0, 1, size + 1)
    return np.diff(np.where(edges < 0.5, 2 * edges**2, 1 - 2 * (1 - edges) ** 2))


def averaged(points: Float[Array, " n"], weights: Float[Array, " n"]) -> Float[Array, " n"]:
    """The mean of each of n rank strata whose probabilities are `tapered_masses`, in increasing order.

    This is optimal transport on the line. It keeps the mean, and it is continuous whatever the weights:
    two particles that swap places have no gap between them. The outermost strata hold 2 / n**2 each.
    """
    size = points.shape[0]
    points, weights = sort_particles(points, weights)
    # Each gap between neighbours lifts the strata above it, and part of the stratum in which it falls.
    gaps = points[1:] - points[:-1]
    below = cumulative_sum(weights)[:-1]
    # In float32, 1 - below would round the upper tail away.
    above = 1 - below if weights.dtype == jnp.float64 else cumulative_sum(weights[::-1])[::-1][1:]
    lower_half = below < above
    # In units of 2 / n**2, the k strata nearest an end hold k**2.
    tail = jnp.maximum(jnp.where(lower_half, below, above), 0.0) * (size**2 / 2)
    rank = jnp.floor(jnp.sqrt(lax.stop_gradient(tail)))
    is_middle = 2 * rank + 1 == size
    outer_part = (tail - rank**2) / (2 * rank + jnp.where(is_middle, 0.5, 1.0))
    stratum = jnp.where(lower_half, rank, size - 1 - rank).astype(jnp.int32)
    lifted = gaps * jnp.where(lower_half, 1 - outer_part, outer_part)
    sums = (
        jnp.zeros((size, 2))
        .at[stratum]
        .add(jnp.stack([gaps, lifted], axis=1), mode="drop", wrap_negative_indices=False)
    )
    return points[0] + (cumulative_sum(sums[:, 0]) - sums[:, 0] + sums[:, 1])
