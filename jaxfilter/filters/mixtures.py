"""Gaussian mixtures: reading them off distributions, and merging their components."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxfilter.core.beliefs import GaussianBelief, GaussianMixture
from jaxfilter.core.dependence import Dependence, dependence
from jaxfilter.distributions import linalg, operations
from jaxfilter.distributions.gaussian import Diffuse, Gaussian, IndependentNormal
from jaxfilter.distributions.shifted import Shifted
from jaxfilter.filters import gaussian

Parts = tuple[Float[Array, " k"], Float[Array, "k m"], Float[Array, "k m m"]]
# Independent mixtures in each component of a vector multiply out to at most this many parts.
_MOST_PARTS = 4096


def normal_parts(law: Any) -> Parts | None:
    """The log weights, means and covariances of a mixture of normals; None for any other distribution."""
    if isinstance(law, Gaussian):
        return jnp.zeros(1), law.loc.reshape(1, -1), law.covariance()[None]
    if tuple(law.event_shape):
        found = _vector_parts(law)
    else:
        found = _scalar_parts(law)
        found = None if found is None else _multiply_out(*found)
    if found is None:
        return None
    # A weight of zero would leave a merged component with no mean.
    return jnp.log(jnp.maximum(found[0], jnp.finfo(found[0].dtype).tiny ** 0.5)), found[1], found[2]


def _scalar_parts(law: Any) -> tuple[Array, Array, Array] | None:
    """Probabilities, means and variances, with the parts along the last axis after the batch."""
    name = type(law).__name__
    if isinstance(law, IndependentNormal):
        found = (jnp.ones(1), law.loc[..., None], law.variance()[..., None])
    elif isinstance(law, Shifted) and (inner := _scalar_parts(law.noise)) is not None:
        shape = (*law.batch_shape, inner[0].shape[-1])
        loc, scale, chances, means, spreads = (
            jnp.broadcast_to(x, shape) for x in (law.loc[..., None], law.scale[..., None], *inner)
        )
        found = (chances, loc + scale * means, scale**2 * spreads)
    elif name == "MixtureSameFamily":
        each = operations.canonical(law.components_distribution)
        if not isinstance(each, IndependentNormal):
            return None
        found = (law.mixture_distribution.probs_parameter(), each.loc, each.variance())
    elif name == "Mixture":
        each = [operations.canonical(part) for part in law.components]
        if not all(isinstance(part, IndependentNormal) for part in each):
            return None
        locs, variances = zip(*((part.loc, part.variance()) for part in each), strict=True)
        found = (law.cat.probs_parameter(), jnp.stack(locs, -1), jnp.stack(variances, -1))
    else:
        return None
    shape = (*law.batch_shape, max(x.shape[-1] for x in found if x.ndim))
    first, second, third = (jnp.broadcast_to(x, shape) for x in found)
    return first, second, third


def _multiply_out(probabilities: Array, locs: Array, variances: Array) -> Parts | None:
    """The joint mixture of independent scalar mixtures."""
    count, size = locs.shape[-1], math.prod(locs.shape[:-1])
    if size > 1 and count**size > _MOST_PARTS:
        return None
    choices = jnp.indices((count,) * size).reshape(size, -1)
    probabilities, locs, variances = (
        jnp.take_along_axis(x.reshape(size, count), choices, axis=1).T
        for x in (probabilities, locs, variances)
    )
    return jnp.prod(probabilities, axis=1), locs, jax.vmap(jnp.diag)(variances)


def _vector_parts(law: Any) -> Parts | None:
    name = type(law).__name__
    if name == "Mixture" and not tuple(law.batch_shape):
        each = [operations.canonical(part) for part in law.components]
        if all(isinstance(part, Gaussian) for part in each):
            covariances = jnp.stack([part.covariance() for part in each])
            return law.cat.probs_parameter(), jnp.stack([part.loc for part in each]), covariances
    if name == "MixtureSameFamily" and not tuple(law.batch_shape):
        probabilities, batch = law.mixture_distribution.probs_parameter(), law.components_distribution
        if isinstance(each := operations.canonical(batch), IndependentNormal):
            return probabilities, each.loc, jax.vmap(jnp.diag)(each.variance())
        if type(batch).__name__.startswith("MultivariateNormal"):
            shape = (len(probabilities), *law.event_shape)
            covariances = jnp.broadcast_to(batch.covariance(), (*shape, shape[1]))
            return probabilities, jnp.broadcast_to(batch.mean(), shape), covariances
    return None


def is_linear_mixture(make: Callable[[Array], Any], x: Array) -> bool:
    """Whether `make(x)` is a mixture of normals of which only the means depend on x, and linearly."""
    found = dependence(lambda x: normal_parts(make(x)), x)
    return found is not None and not found[0] and not found[2] and found[1] <= Dependence.AFFINE


def require_parts(law: Any) -> Parts:
    """`normal_parts`, or an error."""
    parts = normal_parts(law)
    if parts is None:
        raise ValueError(
            f"GaussianSum needs mixtures of normal distributions, with at most {_MOST_PARTS} parts in all, "
            f"and this {type(law).__name__} is not one. Use Grid or a particle filter."
        )
    return parts


def tangent_parts(make: Callable[[Array], Any], x: Array) -> tuple[Float[Array, " k"], gaussian.Affine]:
    """The log weights of the mixture `make(x)`, and the tangent at x of each of its parts."""
    log_weights, locs, covariances = require_parts(make(x))
    matrices = jax.jacfwd(lambda x: require_parts(make(x))[1])(x).reshape(*locs.shape, x.size)
    offsets = locs - jax.vmap(linalg.matvec, (0, None))(matrices, x.ravel())
    return log_weights, gaussian.Affine(matrices, offsets, covariances, jnp.zeros(len(locs), bool))  # type: ignore[arg-type]


def as_mixture(law: Any) -> GaussianMixture:
    """A flat distribution or a mixture of normals as a belief."""
    if isinstance(law, Diffuse):
        return single(gaussian.as_belief(law))
    log_weights, locs, covariances = require_parts(law)
    locs = locs.reshape(-1, *operations.value_shape(law))
    return GaussianMixture(log_weights, GaussianBelief(locs, covariances))


def single(belief: GaussianBelief) -> GaussianMixture:
    """A Gaussian as a mixture of one."""
    return GaussianMixture(jnp.zeros(1), jax.tree.map(lambda leaf: leaf[None], belief))


def branch(mixture: GaussianMixture, split: Callable[[GaussianBelief], PyTree]) -> PyTree:
    """Replace each component by the parts that `split` returns: log weights, beliefs and anything more.

    Part j of component k, of K, comes at position j K + k. The weights are not normalised.
    """
    log_weights, *rest = jax.vmap(split, out_axes=1)(mixture.components)
    rest = jax.tree.map(lambda rows: rows.reshape(log_weights.size, *rows.shape[2:]), rest)
    return GaussianMixture((log_weights + mixture.log_weights[None, :]).ravel(), rest[0]), *rest[1:]


def predict(
    make: Callable[[Array], Any], mixture: GaussianMixture
) -> tuple[GaussianMixture, gaussian.Affine]:
    """The mixture one period later, and the transition that led to each of its components."""

    def split(belief: GaussianBelief) -> PyTree:
        log_weights, parts = tangent_parts(make, belief.loc)
        return log_weights, jax.vmap(gaussian.predict, (None, 0))(belief, parts), parts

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
