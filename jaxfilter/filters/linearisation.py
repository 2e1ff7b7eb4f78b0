"""Linear Gaussian stand-ins for a distribution that depends on the state in any way."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.core.beliefs import GaussianBelief
from jaxfilter.distributions import linalg, operations
from jaxfilter.distributions.base import as_float
from jaxfilter.distributions.gaussian import Gaussian, IndependentNormal
from jaxfilter.distributions.linalg import matmul, matvec
from jaxfilter.filters.gaussian import Affine


def moments(distribution: Any) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    """The mean and the covariance matrix, with a scalar as a vector of one."""
    if isinstance(distribution, Gaussian):
        return distribution.loc.ravel(), distribution.covariance()
    shape = operations.value_shape(distribution)
    try:
        mean = jnp.broadcast_to(as_float(distribution.mean()), shape).ravel()
        if tuple(distribution.event_shape):
            return mean, as_float(distribution.covariance())
        return mean, jnp.diag(jnp.broadcast_to(as_float(distribution.variance()), shape).ravel())
    except (NotImplementedError, AttributeError):
        raise ValueError(
            f"This filter needs a mean and a variance, which {type(distribution).__name__} does not give. "
            "Use Grid or a particle filter."
        ) from None


def clipped_ldl(covariance: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """L and s with covariance = L diag(s)² L', for a computed matrix that rounding may leave indefinite.

    Correlations are held within one, or a pivot that is mere rounding could magnify the rest of its column.
    """
    size, eps = len(covariance), jnp.finfo(covariance.dtype).eps
    rows, rounding = jnp.arange(size), 4 * size * eps * jnp.abs(jnp.diagonal(covariance))
    columns, pivots = [], []
    for k in range(size):
        left, positive = jnp.diagonal(covariance), covariance[k, k] > rounding[k]
        pivot = jnp.where(positive, covariance[k, k], 1.0)
        limit = lax.stop_gradient((1 + eps**0.5) * jnp.sqrt(jnp.maximum(left + rounding, 0.0) / pivot))
        below = jnp.where((rows > k) & positive, covariance[:, k] / pivot, 0.0)
        below = jnp.where(jnp.abs(below) > limit, jnp.sign(below) * limit, below)
        columns.append(below + (rows == k))
        pivots.append(jnp.where(positive, pivot, 0.0 * covariance[k, k]))
        covariance = covariance - pivot * jnp.outer(below, below)
    return jnp.stack(columns, axis=1), linalg.safe_sqrt(jnp.stack(pivots))


def clipped_root(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A lower triangular square root of a computed covariance matrix."""
    lower, scales = clipped_ldl(covariance)
    return lower * scales[None, :]


def tangent(make: Callable[[Array], Any], belief: GaussianBelief) -> Affine:
    """The tangent of the conditional mean at the belief's mean, with the conditional covariance there."""
    centre, there = belief.loc.ravel(), make(belief.loc)
    mean, covariance = moments(there)
    matrix = jax.jacfwd(lambda x: moments(make(x.reshape(belief.loc.shape)))[0])(centre)
    independent = isinstance(there, IndependentNormal) or not tuple(there.event_shape)
    return Affine(matrix, mean - matvec(matrix, centre), covariance, independent)


def regression(
    make: Callable[[Array], Any], belief: GaussianBelief, alpha: float, beta: float, kappa: float
) -> Affine:
    """The regression on the state over sigma points, which has the moments of the unscented transform.

    Its noise is the mean conditional covariance plus the spread of the conditional means about the line.
    """
    centre, size = belief.loc.ravel(), belief.loc.size
    reach = alpha**2 * (size + kappa)
    lower, scales = clipped_ldl(belief.covariance)
    lengths = reach**0.5 * scales
    steps = lower.T * lengths[:, None]

    def at(x: Float[Array, " n"]) -> tuple[Array, Array]:
        return moments(make(x.reshape(belief.loc.shape)))

    middle, middle_noise = at(centre)
    (above, noise_above), (below, noise_below) = (jax.vmap(at)(centre[None] + s) for s in (steps, -steps))
    bends = (above + below) / 2 - middle[None]
    shift = jnp.sum(bends, axis=0) / reach
    noise = middle_noise + jnp.sum((noise_above + noise_below) / 2 - middle_noise[None], axis=0) / reach
    # The usual weighted sum of squares, rearranged so that the large weight of the centre cancels exactly.
    noise += matmul(bends.T, bends) / reach + (beta - alpha**2) * jnp.outer(shift, shift)

    # Where a step is lost in rounding, as along a known or a flat direction, the slope is the tangent's.
    resolved = lengths > jnp.finfo(centre.dtype).eps ** 0.5 * jnp.abs(centre)
    secants = (above - below) / (2 * jnp.where(resolved, lengths, 1.0))[:, None]
    tangents = jax.vmap(lambda v: jax.jvp(lambda x: at(x)[0], (centre,), (v,))[1])(lower.T)
    slopes = jnp.where(resolved[:, None], secants, tangents)
    matrix = matmul(slopes.T, linalg.solve_unit_lower(lower, jnp.eye(size)))
    return Affine(matrix, middle + shift - matvec(matrix, centre), linalg.symmetrise(noise))
