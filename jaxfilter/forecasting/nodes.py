"""Weighted points that stand for a belief in an integral."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfilter.core.beliefs import Belief, GaussianBelief, GaussianMixture, GridBelief, Particles
from jaxfilter.core.conditional_mixture import ConditionalMixture
from jaxfilter.distributions import noise, operations
from jaxfilter.filters import mixtures
from jaxfilter.filters.continuous import inside_unit
from jaxfilter.filters.linearisation import clipped_root
from jaxfilter.filters.particles import normalise
from jaxfilter.resampling import lattice
from jaxfilter.resampling.primitives import sort_order

NUM_NODES = 4096
_LATTICE_LEVELS = 64
# The trapezoid rule on a normal density converges geometrically. It is used when each scalar component can
# have between these numbers of nodes, which reach this many deviations out.
_LEAST_EVEN, _MOST_EVEN, _REACH = 32, 512, 8.0


def as_mixture(belief: Belief) -> GaussianMixture | None:
    """A belief made of normal distributions as a mixture over the whole state; None for any other."""
    if isinstance(belief, GaussianBelief):
        return mixtures.single(belief)
    if isinstance(belief, ConditionalMixture):
        return belief.joint()
    return belief if isinstance(belief, GaussianMixture) else None


def latin_levels(key: PRNGKeyArray, count: int, size: int) -> Float[Array, "count size"]:
    """Points of the unit cube with one in each of `count` equal slices along every axis."""
    orders = jax.vmap(sort_order)(noise.uniform(key, (size, count)))
    return inside_unit(lattice.medians(count))[orders.T]


def as_points(belief: Belief, key: PRNGKeyArray) -> Particles:
    """Quadrature nodes for a belief. Their weights are NaN if it has a flat direction."""
    if isinstance(belief, Particles):
        return belief
    if (mixture := as_mixture(belief)) is None:
        return Particles(jnp.full(NUM_NODES, -math.log(NUM_NODES)), belief.sample(key, NUM_NODES))
    parts, count = mixture.components, len(mixture.log_weights)
    size, each = parts.covariance.shape[-1], max(NUM_NODES // count, 1)
    if size == 1 and each >= _LEAST_EVEN:
        line = jnp.linspace(-_REACH, _REACH, min(each, _MOST_EVEN))
        z, log_shares = (
            jnp.broadcast_to(line[None, :, None], (count, len(line), 1)),
            normalise(-(line**2) / 2)[0],
        )
    else:
        z = noise.normal_quantile(latin_levels(key, count * each, size)).reshape(count, each, size)
        log_shares = jnp.full(each, -math.log(each))
    roots = jax.vmap(clipped_root)(parts.covariance)
    points = parts.loc.reshape(count, 1, size) + jnp.einsum("kij,krj->kri", roots, z, precision="highest")
    log_weights = (mixture.log_weights[:, None] + log_shares[None, :]).ravel()
    if parts.diffuse is not None:
        log_weights = jnp.where(jnp.any(parts.diffuse != 0), jnp.nan, log_weights)
    return Particles(log_weights, points.reshape(-1, *parts.loc.shape[1:]))


def scatter(make: Callable[[Array], Any], belief: Particles, key: PRNGKeyArray) -> Particles:
    """Points for the distribution of a draw from `make(x)`, stratified if it has a quantile function."""
    count, ordered = len(belief.points), isinstance(belief, GridBelief)
    copies = _LATTICE_LEVELS if ordered else max(NUM_NODES // count, 1)
    points = jnp.repeat(belief.points, copies, axis=0)
    log_weights = jnp.repeat(belief.log_weights, copies) - math.log(copies)
    example = make(points[0])
    if tuple(example.event_shape) or not operations.has_quantile(example):
        moved, scores = operations.draw_each(make, points, key)
        return Particles(log_weights + scores, moved)
    shape = operations.value_shape(example)
    if ordered and math.prod(shape) == 1:
        # Every node takes all strata, at an offset that steps by the golden ratio from node to node.
        offsets = (0.5 + np.arange(count) * (math.sqrt(5) - 1) / 2) % 1
        levels = inside_unit((np.arange(copies) + offsets[:, None]).ravel() / copies).reshape(-1, *shape)
    else:
        levels = latin_levels(key, len(points), math.prod(shape)).reshape(-1, *shape)
    return Particles(log_weights, jax.vmap(lambda x, level: make(x).quantile(level))(points, levels))
