"""The common random numbers: spread evenly, and the same at all parameter values."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfilter.numerics import linalg, noise
from jaxfilter.numerics.quadrature import sobol_points

_BITS = 22


def offsets(key: PRNGKeyArray, count: int, stream: int) -> Float[Array, " count"]:
    """Uniform draws in antithetic pairs."""
    first = noise.uniform(key, ((count + 1) // 2,), stream)
    return jnp.stack([first, 1 - first], axis=1).ravel()[:count]


def stratified(key: PRNGKeyArray, count: int, stream: int) -> Float[Array, " count"]:
    """One uniform draw from each of `count` equal parts of the unit interval."""
    return (jnp.arange(count) + offsets(key, count, stream)) / count


def sobol(key: PRNGKeyArray, count: int, size: int, stream: int) -> Float[Array, "count size"]:
    """Sobol points under a random digital shift, which makes each uniform on the open unit cube."""
    digits = (sobol_points(size, count) * 2**_BITS).astype(np.int32)
    shift = (noise.uniform(key, (1, size), stream) * 2**_BITS).astype(jnp.int32)
    return ((digits ^ shift).astype(float) + 0.5) * 2.0**-_BITS


def normals(key: PRNGKeyArray, count: int, size: int, stream: int) -> Float[Array, "count size"]:
    """Standard normal Sobol points in antithetic pairs, with an exact mean and, if enough, covariance."""
    half = noise.normal_quantile(sobol(key, count // 2, size, stream))
    if len(half) >= 4 * size:
        lower, pivots = linalg.ldl(linalg.matmul(half.T, half) * (2 / count))
        whitening = linalg.solve_unit_lower(lower, jnp.eye(size)) / jnp.sqrt(pivots)[:, None]
        half = linalg.matmul(half, whitening.T)
    pairs = jnp.stack([half, -half], axis=1).reshape(-1, size)
    return jnp.concatenate([pairs, jnp.zeros((count % 2, size))])
