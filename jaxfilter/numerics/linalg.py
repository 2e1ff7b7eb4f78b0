"""Linear algebra for the small, possibly singular matrices of a state-space model."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

# Up to this size a product written as multiply-and-sum fuses with its neighbours and beats a library call.
_FUSED_SIZE = 8
# Beyond this size a substitution or a clipped factorisation is a loop, so that compilation does not grow.
_UNROLLED_SIZE = 16
# Waking threads for a larger triangular solve, at every step of a loop, costs far more than the solve.
_SINGLE_THREADED_SIZE = 28


def matvec(matrix: Float[Array, "m n"], vector: Float[Array, " n"]) -> Float[Array, " m"]:
    """The product of a matrix and a vector."""
    return jnp.sum(matrix * vector[None, :], axis=1)


def matmul(left: Float[Array, "m k"], right: Float[Array, "k n"]) -> Float[Array, "m n"]:
    """The product of two matrices, in full precision on every device."""
    if max(*left.shape, *right.shape) <= _FUSED_SIZE:
        return jnp.sum(left[:, :, None] * right[None, :, :], axis=1)
    return jnp.matmul(left, right, precision="highest")


def diagonal(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """The diagonal, as a slice, which costs less to trace and to run than `jnp.diagonal`."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def symmetrise(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The symmetric part of a matrix."""
    return (matrix + matrix.T) / 2


def safe_sqrt(value: Float[Array, "..."]) -> Float[Array, "..."]:
    """A square root whose gradient at zero is zero, not infinite."""
    return jnp.where(value == 0, 0.0, jnp.sqrt(jnp.where(value == 0, 1.0, value)))


def ldl(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """Factor a positive semi-definite matrix as L diag(d) L' with L unit lower triangular.

    A pivot within rounding of zero becomes zero and keeps gradients finite. A negative pivot is kept,
    so that an invalid matrix fails later instead of passing for a valid one.
    """
    size = matrix.shape[0]
    rows = jnp.arange(size)
    rounding = 4 * size * jnp.finfo(matrix.dtype).eps * jnp.abs(jnp.diagonal(matrix))

    def eliminate(matrix: Array, k: Any) -> tuple[Array, tuple[Array, Array]]:
        singular = jnp.abs(matrix[k, k]) <= rounding[k]
        pivot = jnp.where(singular, 0.0, matrix[k, k])
        below = jnp.where((rows > k) & ~singular, matrix[:, k] / jnp.where(singular, 1.0, pivot), 0.0)
        return matrix - pivot * jnp.outer(below, below), (below + (rows == k), pivot)

    return _by_columns(eliminate, matrix, _FUSED_SIZE)


def _by_columns(eliminate: Callable[..., Any], matrix: Array, unrolled: int) -> tuple[Array, Array]:
    """The columns and the pivots of an elimination, which is a loop beyond the size `unrolled`."""
    if len(matrix) > unrolled:
        columns, pivots = lax.scan(eliminate, matrix, jnp.arange(len(matrix)))[1]
        return columns.T, pivots
    found = []
    for k in range(len(matrix)):
        matrix, column = eliminate(matrix, k)
        found.append(column)
    return jnp.stack([column for column, _ in found], axis=1), jnp.stack([pivot for _, pivot in found])


def solve_unit_lower(lower: Float[Array, "n n"], right: Float[Array, "n m"]) -> Float[Array, "n m"]:
    """Solve `lower @ x = right` for a unit lower triangular matrix."""
    strict = jnp.tril(lower, -1)
    if len(lower) > _UNROLLED_SIZE:
        items = (strict.T, jnp.arange(len(lower)))
        right = right.astype(jnp.result_type(lower, right))
        return lax.scan(lambda x, item: (x - jnp.outer(item[0], x[item[1]]), None), right, items)[0]
    for k in range(lower.shape[0] - 1):
        right = right - jnp.outer(strict[:, k], right[k])
    return right


def square_root(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A lower triangular S with S S' equal to a covariance matrix that may be singular."""
    lower, pivots = ldl(covariance)
    return lower * safe_sqrt(pivots)[None, :]


def restrict(covariance: Float[Array, "n n"], observed: Bool[Array, " n"]) -> Float[Array, "n n"]:
    """Replace the rows and columns that are not `observed` by those of the identity."""
    return jnp.where(observed[:, None] & observed[None, :], covariance, jnp.eye(covariance.shape[0]))


def clipped_ldl(covariance: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """L and s with covariance = L diag(s)² L', for a computed matrix that rounding may leave indefinite.

    Correlations are held within one, or a pivot that is mere rounding could magnify the rest of its column.
    """
    size, eps = len(covariance), jnp.finfo(covariance.dtype).eps
    rows, rounding = jnp.arange(size), 4 * size * eps * jnp.abs(jnp.diagonal(covariance))

    def eliminate(covariance: Array, k: Any) -> tuple[Array, tuple[Array, Array]]:
        left, positive = jnp.diagonal(covariance), covariance[k, k] > rounding[k]
        pivot = jnp.where(positive, covariance[k, k], 1.0)
        limit = lax.stop_gradient((1 + eps**0.5) * jnp.sqrt(jnp.maximum(left + rounding, 0.0) / pivot))
        below = jnp.where((rows > k) & positive, covariance[:, k] / pivot, 0.0)
        below = jnp.where(jnp.abs(below) > limit, jnp.sign(below) * limit, below)
        kept = jnp.where(positive, pivot, 0.0 * covariance[k, k])
        return covariance - pivot * jnp.outer(below, below), (below + (rows == k), kept)

    lower, pivots = _by_columns(eliminate, covariance, _UNROLLED_SIZE)
    return lower, safe_sqrt(pivots)


def clipped_root(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A lower triangular square root of a computed covariance matrix."""
    lower, scales = clipped_ldl(covariance)
    return lower * scales[None, :]


# From this size of state, library products beat fused sums, above all when `vmap` makes many of them one.
_LIBRARY_SIZE = 3


def times(left: Array, right: Array) -> Array:
    """A matrix times a vector or the transpose of a matrix."""
    if right.shape[-1] >= _LIBRARY_SIZE:
        return jnp.inner(left, right, precision="highest")
    return matvec(left, right) if right.ndim == 1 else matmul(left, right.T)


def sandwich(matrix: Float[Array, "m n"], covariance: Float[Array, "n n"]) -> Float[Array, "m m"]:
    """The covariance of `matrix` times a vector with this `covariance`."""
    return times(times(covariance, matrix).T, matrix)


def invert_lower(lower: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of a lower triangular matrix, by halves that are too small for BLAS to start threads."""
    if (size := len(lower)) <= _SINGLE_THREADED_SIZE:
        return lax.linalg.triangular_solve(lower, jnp.eye(size), left_side=True, lower=True)
    half = size // 2
    first, second = invert_lower(lower[:half, :half]), invert_lower(lower[half:, half:])
    corner = -matmul(second, matmul(lower[half:, :half], first))
    return jnp.block([[first, jnp.zeros((half, size - half))], [corner, second]])
