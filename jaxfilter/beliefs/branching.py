"""Splits the components of a Gaussian mixture by the parts of a model's laws, and merges them again."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxfilter.beliefs import branching, kalman
from jaxfilter.beliefs.gaussian import GaussianBelief, GaussianMixture
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model, observation_of
from jaxfilter.distributions import operations
from jaxfilter.distributions.gaussian import Diffuse
from jaxfilter.distributions.normal_mixtures import (
    require_parts,
)
from jaxfilter.numerics import linalg


def tangent_parts(make: Callable[[Array], Any], x: Array) -> tuple[Float[Array, " k"], kalman.Affine]:
    """The log weights of the mixture `make(x)`, and the tangent at x of each of its parts."""
    log_weights, locs, covariances = require_parts(make(x))
    matrices = jax.jacfwd(lambda x: require_parts(make(x))[1])(x).reshape(*locs.shape, x.size)
    offsets = locs - jax.vmap(linalg.matvec, (0, None))(matrices, x.ravel())
    return log_weights, kalman.Affine(matrices, offsets, covariances, jnp.zeros(len(locs), bool))  # type: ignore[arg-type]


def as_mixture(law: Any) -> GaussianMixture:
    """A flat distribution or a mixture of normals as a belief."""
    if isinstance(law, Diffuse):
        return kalman.as_belief(law)._as_mixture()
    log_weights, locs, covariances = require_parts(law)
    locs = locs.reshape(-1, *operations.value_shape(law))
    return GaussianMixture(log_weights, GaussianBelief(locs, covariances))


def branch(mixture: GaussianMixture, split: Callable[[GaussianBelief], PyTree]) -> PyTree:
    """Replace each component by the parts that `split` returns: log weights, beliefs and anything more.

    Part j of component k, of K, comes at position j K + k. The weights are not normalised.
    """
    log_weights, *rest = jax.vmap(split, out_axes=1)(mixture.components)
    rest = jax.tree.map(lambda rows: rows.reshape(log_weights.size, *rows.shape[2:]), rest)
    return GaussianMixture((log_weights + mixture.log_weights[None, :]).ravel(), rest[0]), *rest[1:]


def predict(make: Callable[[Array], Any], mixture: GaussianMixture) -> tuple[GaussianMixture, kalman.Affine]:
    """The mixture one period later, and the transition that led to each of its components."""

    def split(belief: GaussianBelief) -> PyTree:
        log_weights, parts = tangent_parts(make, belief.loc)
        return log_weights, jax.vmap(kalman.predict, (None, 0))(belief, parts), parts

    return branch(mixture, split)


def nearest_groups(mixture: GaussianMixture, count: int) -> Int[Array, " n"]:
    """Sort the components into `count` groups, none empty, of which each holds similar ones.

    The heaviest component founds the first group. Each later one is founded by the component that is worst
    served so far, by its weight and its Kullback-Leibler divergence from the nearest founder.
    """
    mixture = lax.stop_gradient(mixture)
    total, covariances = len(mixture.log_weights), mixture.components.covariance
    locs = mixture.components.loc.reshape(total, -1)
    # Singular covariances are compared after a little of the spread of all components is added to each.
    sizes = jnp.mean(jnp.abs(jnp.diagonal(covariances, axis1=1, axis2=2)), axis=0)
    sizes = jnp.where(sizes > 0, sizes, jnp.var(locs, axis=0))
    ridge = jnp.where(sizes > 0, jnp.finfo(locs.dtype).eps ** 0.5 * sizes, 1.0)
    covariances = covariances + jnp.diag(ridge)[None]
    precisions, log_volumes = jax.vmap(_invert)(covariances)

    def found(group: Int[Array, ""], carry: PyTree) -> PyTree:
        founder, labels, distances = carry
        gaps = locs - locs[founder][None]
        second = covariances + gaps[:, :, None] * gaps[:, None, :]
        divergences = jnp.sum(precisions[founder][None] * second, axis=(1, 2)) - locs.shape[1]
        divergences = jnp.maximum(
            divergences + log_volumes[founder] - log_volumes, jnp.finfo(locs.dtype).tiny
        )
        divergences = jnp.where(jnp.arange(total) == founder, -1.0, divergences)
        labels = jnp.where(divergences < distances, group.astype(jnp.int32), labels)
        distances = jnp.minimum(divergences, distances)
        return jnp.argmax(distances * urgency), labels, distances

    # The square root keeps unlikely explanations apart, which the next observations may bring back.
    urgency = jnp.maximum(jnp.exp((mixture.log_weights - mixture.log_weights.max()) / 2), 1e-15)
    start = (jnp.argmax(urgency), jnp.zeros(total, jnp.int32), jnp.full(total, jnp.inf))
    return lax.fori_loop(0, count, found, start)[1]


def _invert(covariance: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    lower, pivots = linalg.ldl(covariance)
    inverse = linalg.solve_unit_lower(lower, jnp.eye(len(pivots)))
    return linalg.matmul(inverse.T / pivots[None, :], inverse), jnp.sum(jnp.log(pivots))


def group_shares(
    log_weights: Float[Array, " n"], labels: Int[Array, " n"], count: int
) -> tuple[Float[Array, " count"], Float[Array, " n"]]:
    """The log weight of each group, and the log of each member's share in its group."""
    peaks = jax.ops.segment_max(lax.stop_gradient(log_weights), labels, count)
    relative = log_weights - peaks[labels]
    totals = jnp.log(jax.ops.segment_sum(jnp.exp(relative), labels, count))
    return peaks + totals, relative - totals[labels]


def merge(mixture: GaussianMixture, labels: Int[Array, " n"], count: int) -> GaussianMixture:
    """Replace each group of components by one with the same weight, mean and covariance."""
    log_weights, log_shares = group_shares(mixture.log_weights, labels, count)
    parts, shares = mixture.components, jnp.exp(log_shares)
    locs = parts.loc.reshape(len(labels), -1)
    means = jax.ops.segment_sum(shares[:, None] * locs, labels, count)
    gaps = locs - means[labels]
    seconds = parts.covariance + gaps[:, :, None] * gaps[:, None, :]
    covariances = jax.ops.segment_sum(shares[:, None, None] * seconds, labels, count)
    diffuse = None if parts.diffuse is None else jnp.broadcast_to(parts.diffuse[0], covariances.shape)
    return GaussianMixture(
        log_weights, GaussianBelief(means.reshape(count, *parts.loc.shape[1:]), covariances, diffuse)
    )


def observe(model: Model, mixture: GaussianMixture, datum: Datum) -> tuple[GaussianMixture, kalman.Affine]:
    """The branches given an observation, whose weights sum to its density, and the part that each used."""

    def split(belief: GaussianBelief) -> PyTree:
        log_weights, parts = branching.tangent_parts(lambda x: observation_of(model, x, datum.u), belief.loc)
        updated, densities = jax.vmap(lambda part: kalman.update(belief, part, datum.y, datum.observed))(
            parts
        )
        return log_weights + densities, updated, parts

    return branching.branch(mixture, split)
