"""The moments that a stable linear recursion leaves unchanged.

With repeated roots near one, the linear system for them is singular to rounding. They are therefore summed
by doubling (Smith 1968), in numbers of twice the precision: each is a float and its error (Dekker 1971).
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxfilter.numerics.linalg import matmul

Pair = tuple[Array, Array]
_MOST_DOUBLINGS = 64


def _sum(a: Pair, b: tuple[Array, Array | float]) -> Pair:
    total = a[0] + b[0]
    share = total - a[0]
    error = (a[0] - (total - share)) + (b[0] - share) + a[1] + b[1]
    return total + error, error - ((total + error) - total)


def _halves(x: Array) -> Pair:
    """Two parts so short that their products are exact, whichever operations the compiler fuses."""
    limits = jnp.finfo(x.dtype)
    high = lax.reduce_precision(x, limits.nexp, (limits.nmant - 1) // 2)
    return high, x - high


def _product(left: Pair, right: Pair) -> Pair:
    """The matrix product."""

    def add(total: Pair, item: PyTree) -> tuple[Pair, None]:
        (a, b), (c, d) = item
        total = _sum(total, (jnp.outer(a, c), jnp.outer(b, d)))
        return _sum(total, (jnp.outer(a, d) + jnp.outer(b, c), 0.0)), None

    small = matmul(left[0], right[1]) + matmul(left[1], right[0])
    return lax.scan(add, (small, jnp.zeros_like(small)), (_halves(left[0].T), _halves(right[0])))[0]


def _doubled(left: Array, right: Array, first: Array) -> Array:
    """The sum over k of left^k first right^k; NaN if it diverges."""

    def unfinished(carry: PyTree) -> Bool[Array, ""]:
        count, left, *_ = carry
        return (count < _MOST_DOUBLINGS) & (jnp.abs(left[0]).max() > jnp.finfo(first.dtype).eps ** 2)

    def double(carry: PyTree) -> PyTree:
        count, left, right, total = carry
        return (
            count + 1,
            _product(left, left),
            _product(right, right),
            _sum(total, _product(_product(left, total), right)),
        )

    start: PyTree = (0, *((x, jnp.zeros_like(x)) for x in (left, right, first)))
    count, _, _, total = lax.while_loop(unfinished, double, start)
    return jnp.where(count < _MOST_DOUBLINGS, total[0], jnp.nan)


@jax.jit  # a model's methods are traced many times
def _fixed_point(left: Array, right: Array, first: Array) -> Array:
    """The X with X = left X right + first, differentiable in all three."""
    a, b = lax.stop_gradient((left, right))
    return lax.custom_linear_solve(
        lambda x: x - matmul(matmul(left, x), right),
        first,
        lambda _, given: _doubled(a, b, given),
        lambda _, given: _doubled(a.T, b.T, given),
    )


def stationary_mean(matrix: Float[Array, "n n"], offset: Float[Array, " n"]) -> Float[Array, " n"]:
    """The mean that x' = matrix x + offset + noise leaves unchanged."""
    if len(matrix) == 1:
        return offset / (1 - matrix[0])
    return _fixed_point(matrix, jnp.ones((1, 1)), offset[:, None])[:, 0]


def stationary_covariance(matrix: Float[Array, "n n"], noise: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The covariance that x' = matrix x + offset + N(0, noise) leaves unchanged."""
    return (
        noise / ((1 - matrix) * (1 + matrix)) if len(matrix) == 1 else _fixed_point(matrix, matrix.T, noise)
    )
