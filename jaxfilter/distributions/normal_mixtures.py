"""Reads a mixture of normals off a distribution."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.distributions import operations
from jaxfilter.distributions.gaussian import Gaussian, IndependentNormal
from jaxfilter.distributions.shifted import Shifted
from jaxfilter.tracing import Dependence, dependence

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
