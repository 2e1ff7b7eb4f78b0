"""Weighted points that stand for a belief in an integral."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfilter.beliefs.base import Belief
from jaxfilter.beliefs.particles import Particles
from jaxfilter.distributions import operations
from jaxfilter.numerics import noise
from jaxfilter.numerics.arrays import as_float, gradient_only
from jaxfilter.numerics.linalg import clipped_root
from jaxfilter.numerics.primitives import sort_order
from jaxfilter.numerics.resampling import lattice
from jaxfilter.numerics.resampling.lattice import inside_unit

NUM_NODES = 4096
# The trapezoid rule on a normal density converges geometrically. It is used when each scalar component can
# have the least of these numbers of nodes. A component gets the second, or its share of the third if more.
_LEAST_EVEN, _ENOUGH_EVEN, _EVEN_IN_ALL = 8, 64, 512
# The rule reaches this many deviations out; less where it goes through a quantile function.
_REACH, _QUANTILE_REACH = 8.0, 5.2


def staggered(count: int, each: int) -> Float[np.ndarray, "count each"]:
    """Rows of evenly spaced points of the unit interval, at offsets that step by the golden ratio."""
    offsets = (0.5 + np.arange(count) * (math.sqrt(5) - 1) / 2) % 1
    return (np.arange(each) + offsets[:, None]) / each


def _even_scores(count: int, most: int, reach: float) -> tuple[Float[np.ndarray, "count each"], Array]:
    """Normal scores and their log shares, for `count` trapezoid rules whose errors tend to cancel."""
    each = min(most, max(_ENOUGH_EVEN, _EVEN_IN_ALL // count))
    z = min(reach, math.sqrt(math.pi * each)) * (2 * staggered(count, each) - 1)
    return z, as_float(-(z**2) / 2)


def latin_levels(key: PRNGKeyArray, count: int, size: int) -> Float[Array, "count size"]:
    """Points of the unit cube with one in each of `count` equal slices along every axis."""
    orders = jax.vmap(sort_order)(noise.uniform(key, (size, count)))
    return inside_unit(lattice.medians(count))[orders.T]


def as_points(belief: Belief, key: PRNGKeyArray) -> Particles:
    """Quadrature nodes for a belief. Their weights are NaN if it has a flat direction."""
    if (own := belief._as_points()) is not None:
        return own
    if (mixture := belief._as_mixture()) is None:
        return Particles(jnp.full(NUM_NODES, -math.log(NUM_NODES)), belief.sample(key, NUM_NODES))
    parts, count = mixture.components, len(mixture.log_weights)
    size, each = parts.covariance.shape[-1], max(NUM_NODES // count, 1)
    if size == 1 and each >= _LEAST_EVEN - 1:  # a few nodes more are a small price for that rule
        scores, log_shares = _even_scores(count, max(each, _LEAST_EVEN), _REACH)
        z = as_float(scores[:, :, None])
    else:
        z = noise.normal_quantile(latin_levels(key, count * each, size)).reshape(count, each, size)
        log_shares = jnp.zeros((count, each))
    roots = jax.vmap(clipped_root)(parts.covariance)
    points = parts.loc.reshape(count, 1, size) + jnp.einsum("kij,krj->kri", roots, z, precision="highest")
    log_weights = jax.nn.log_softmax((mixture.log_weights[:, None] + log_shares).ravel())
    if parts.diffuse is not None:
        log_weights = jnp.where(jnp.any(parts.diffuse != 0), jnp.nan, log_weights)
    return Particles(log_weights, points.reshape(-1, *parts.loc.shape[1:]))


def scatter(make: Callable[[Array], Any], belief: Particles, key: PRNGKeyArray) -> Particles:
    """Points for the distribution of a draw from `make(x)`, stratified if it has a quantile function."""
    count, example = len(belief.points), make(belief.points[0])
    copies = max(NUM_NODES // count, belief._least_copies)
    shape = operations.value_shape(example)
    stratified = not tuple(example.event_shape) and operations.has_quantile(example)
    if stratified and math.prod(shape) == 1 and copies >= _LEAST_EVEN:
        z, log_shares = _even_scores(count, copies, _QUANTILE_REACH)
        levels, points = (
            inside_unit(np.vectorize(math.erfc)(-z / math.sqrt(2)) / 2).reshape(-1, *shape),
            jnp.repeat(belief.points, z.shape[1], axis=0),
        )
        log_weights = jax.nn.log_softmax((belief.log_weights[:, None] + log_shares).ravel())
    else:
        points = jnp.repeat(belief.points, copies, axis=0)
        log_weights = jnp.repeat(belief.log_weights, copies) - math.log(copies)
        if not stratified:
            moved, scores = operations.draw_each(make, points, key)
            return Particles(log_weights + scores, moved)
        levels = latin_levels(key, len(points), math.prod(shape)).reshape(-1, *shape)
    return Particles(log_weights, jax.vmap(lambda x, level: make(x).quantile(level))(points, levels))


def equalise(belief: Particles, least: int = NUM_NODES) -> Particles:
    """At least so many points of equal weight, which inherit the gradients of the old weights."""
    count, points = max(least, len(belief.points)), belief.points
    scalar = points[0].size == 1
    order = sort_order(as_float(points).ravel()) if scalar else jnp.arange(len(points))
    totals = jnp.cumsum(lax.stop_gradient(belief.weights)[order])
    chosen = order[jnp.searchsorted(totals, totals[-1] * as_float(lattice.medians(count)))]
    log_weights = jax.nn.log_softmax(gradient_only(belief.log_weights[chosen]))
    return Particles(jnp.where(jnp.isnan(totals[-1]), jnp.nan, log_weights), points[chosen])
