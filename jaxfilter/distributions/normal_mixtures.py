"""Reads a mixture of normals off a distribution."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxfilter.distributions import support
from jaxfilter.distributions.gaussian import Gaussian
from jaxfilter.distributions.mixed import Mixed
from jaxfilter.distributions.shifted import Shifted
from jaxfilter.distributions.transformed import Linear
from jaxfilter.tracing import Dependence, dependence

Parts = tuple[Float[Array, " k"], Float[Array, "k m"], Float[Array, "k m m"]]
# Independent mixtures in each component of a vector multiply out to at most this many parts.
_MOST_PARTS = 4096


def normal_parts(law: Any) -> Parts | None:
    """The log weights, means and covariances of a mixture of normals; None for any other distribution."""
    if isinstance(law, Gaussian):
        return jnp.zeros(1), law.loc.reshape(1, -1), law.covariance()[None]
    found = _joint_parts(law) if support.traits(law).normal_mixture else None
    if found is None:
        return None
    # A weight of zero would leave a merged component with no mean.
    return jnp.log(jnp.maximum(found[0], jnp.finfo(found[0].dtype).tiny ** 0.5)), found[1], found[2]


def _scalar_parts(law: Any) -> tuple[Array, ...]:
    """Probabilities, means and variances, with the parts along the last axis after the batch."""
    if isinstance(law, Shifted):
        inner = _scalar_parts(law.noise)
        shape = (*law.batch_shape, inner[0].shape[-1])
        loc, scale, chances, means, spreads = (
            jnp.broadcast_to(x, shape) for x in (law.loc[..., None], law.scale[..., None], *inner)
        )
        return chances, loc + scale * means, scale**2 * spreads
    if not isinstance(law, Mixed):
        return jnp.ones((*law.batch_shape, 1)), law.mean()[..., None], law.variance()[..., None]
    each = [_scalar_parts(part) for part in law.parts]
    found = []
    for (chances, means, spreads), weights in zip(each, law.shares(), strict=True):
        shape = (*weights.shape, chances.shape[-1])
        columns = jnp.broadcast_to(chances, shape) * weights[..., None], means, spreads
        found.append([jnp.broadcast_to(x, shape).reshape(*law.batch_shape, -1) for x in columns])
    return tuple(jnp.concatenate(column, axis=-1) for column in zip(*found, strict=True))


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


def _joint_parts(law: Any) -> Parts | None:
    """Probabilities, means and covariances."""
    if isinstance(law, Gaussian):
        return jnp.ones(1), law.loc.reshape(1, -1), law.covariance()[None]
    if not tuple(law.event_shape):
        return _multiply_out(*_scalar_parts(law))
    if isinstance(law, Mixed) and law.batched:
        return law.weights, *law.each_moments()
    each = [_joint_parts(part) for part in ((law.base,) if isinstance(law, Linear) else law.parts)]
    found = [parts for parts in each if parts is not None]
    if len(found) < len(each):
        return None
    if isinstance(law, Linear):
        return found[0][0], *jax.vmap(law.image)(*found[0][1:])
    if isinstance(law, Mixed):
        chances, means, covariances = zip(*found, strict=True)
        shares = [share * own for share, own in zip(law.shares(), chances, strict=True)]
        return jnp.concatenate(shares), jnp.concatenate(means), jnp.concatenate(covariances)
    return _side_by_side(found)


def _side_by_side(blocks: list[Parts]) -> Parts | None:
    """The joint mixture of independent mixtures."""
    counts = [len(chances) for chances, _, _ in blocks]
    if math.prod(counts) > _MOST_PARTS:
        return None
    choices = np.indices(counts).reshape(len(counts), -1)
    chances, locs, covariances = (
        [block[i][rows] for block, rows in zip(blocks, choices, strict=True)] for i in range(3)
    )
    return jnp.prod(jnp.stack(chances), axis=0), jnp.hstack(locs), jax.vmap(block_diag)(*covariances)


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
