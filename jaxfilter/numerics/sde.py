"""Exact steps of linear stochastic differential equations, accurate from tiny gaps to huge ones.

None subtracts nearly equal matrices, as the usual P - A P A' does at a tiny gap, and none exponentiates minus
the drift, as Van Loan's block matrix does, which overflows at a huge one.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.numerics.linalg import matmul, matvec, symmetrise

Step = tuple[Float[Array, "n n"], Float[Array, "n n"]]
"""A transition matrix and the covariance of its shocks."""

FORGOTTEN = 80.0
"""After so many time constants nothing is left of a stationary state, in any precision."""
INSTANT = 1e-24
"""It stands for a gap of zero, where the deviation of a shock would have no derivative."""
_TERMS, _DOUBLINGS = 24, 64


def _powers(x: Float[Array, ""], count: int) -> Float[Array, " count"]:
    """x**k / k! from k = 0, with finite gradients at zero."""
    terms = [jnp.ones_like(x)]
    for k in range(1, count):
        terms.append(terms[-1] * x / k)
    return jnp.stack(terms)


def _chain(time: Float[Array, ""], size: int) -> Float[Array, "n n"]:
    """The exponential of `time` times the matrix with ones above its diagonal."""
    distance = np.arange(size)[None] - np.arange(size)[:, None]
    return jnp.where(distance >= 0, _powers(time, size)[np.maximum(distance, 0)], 0.0)


def _orders(size: int) -> tuple[np.ndarray, np.ndarray]:
    """For states that lie a and b integrations from the noise: a + b + 1, and (a + b)! / (a! b!)."""
    depths = range(size - 1, -1, -1)
    counts = np.array([[math.comb(a + b, a) for b in depths] for a in depths], float)
    return np.add.outer(depths, depths) + 1, counts


def integrated_step(gap: Float[Array, ""], size: int) -> Step:
    """A value and its derivatives, of which the last is standard Brownian motion."""
    orders, counts = _orders(size)
    return _chain(gap, size), counts * _powers(gap, 2 * size)[orders]


def matern_covariance(size: int) -> Float[np.ndarray, "n n"]:
    """The stationary covariance of `matern_step`, whose first state has variance one."""
    orders, counts = _orders(size)
    return (covariance := counts / 2.0**orders) / covariance[0, 0]


def matern_step(time: Float[Array, ""], size: int) -> Step:
    """A chain of states that each decay towards the next, over `time` time constants.

    Noise drives the last. The first is then a Matérn process of smoothness `size` - 1/2.
    """
    # The share of each covariance that has built up is a Poisson tail: its series if small, else 1 - head.
    rate, small = 2 * time, time < 1
    head = jnp.cumsum(_powers(rate, 2 * size - 1))
    terms = _powers(jnp.where(small, rate, 0.0), 2 * size + _TERMS)
    tail = jnp.cumsum(terms[::-1])[::-1][1 : 2 * size]
    shares = jnp.where(small, jnp.exp(-rate) * tail, 1 - jnp.exp(-rate) * head)
    return jnp.exp(-time) * _chain(time, size), matern_covariance(size) * shares[_orders(size)[0] - 1]


def linear_step(
    drift: Float[Array, "n n"],
    offset: Float[Array, " n"],
    diffusion: Float[Array, "n n"],
    gap: Float[Array, ""],
) -> tuple[Float[Array, "n n"], Float[Array, " n"], Float[Array, "n n"]]:
    """The matrix, the shift and the covariance over `gap`: a series for a short step, then doubled."""
    speed = lax.stop_gradient(jnp.maximum(4 * jnp.abs(drift).sum(axis=1).max(), 1e-18))
    gap = jnp.clip(gap, INSTANT, 2.0**_DOUBLINGS / speed)
    count = lax.stop_gradient(jnp.clip(jnp.ceil(jnp.log2(speed * lax.stop_gradient(gap))), 0, _DOUBLINGS))
    short = gap * jnp.exp2(-count)

    # The matrix is held less the identity, so that a slow mode beside a fast one keeps its digits.
    def add_term(sums: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], None]:
        change, shift, covariance = sums
        spread = matmul(drift, covariance)
        terms = drift + matmul(drift, change), offset + matvec(drift, shift), diffusion + spread + spread.T
        return tuple(term * (short / k) for term in terms), None

    def double(sums: tuple[Array, ...]) -> tuple[Array, ...]:
        change, shift, covariance = sums
        matrix = jnp.eye(len(drift)) + change
        carried = matmul(matmul(matrix, covariance), matrix.T)
        return 2 * change + matmul(change, change), shift + matvec(matrix, shift), covariance + carried

    zeros = tuple(jnp.zeros_like(part) for part in (drift, offset, diffusion))
    sums = lax.scan(add_term, zeros, jnp.arange(_TERMS, 0, -1.0))[0]
    change, shift, covariance = lax.scan(
        lambda sums, k: (lax.cond(k < count, double, lambda same: same, sums), None),
        sums,
        jnp.arange(_DOUBLINGS),
    )[0]
    return jnp.eye(len(drift)) + change, shift, symmetrise(covariance)
