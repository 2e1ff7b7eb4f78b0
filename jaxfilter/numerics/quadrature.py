"""Expectations of a function under weighted points and under a normal distribution."""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxfilter.numerics import linalg
from jaxfilter.numerics.arrays import as_float

# Gauss-Hermite nodes on each axis, by dimension. In more dimensions a product rule is too large.
_ORDERS = {1: 40, 2: 20, 3: 10, 4: 6, 5: 5}
_SOBOL_POINTS = 4096


def weighted_average(
    function: Callable[[Array], PyTree], points: Array, weights: Float[Array, " n"]
) -> PyTree:
    """The weighted sum of `function` over the rows of `points`. It never sees a point of zero weight."""
    used = (weights > 0).reshape(-1, *[1] * (points.ndim - 1))
    values = jax.vmap(function)(jnp.where(used, points, lax.stop_gradient(points[jnp.argmax(weights)][None])))
    return jax.tree.map(lambda rows: jnp.tensordot(weights, as_float(rows), 1, precision="highest"), values)


def normal_average(
    function: Callable[[Array], PyTree], loc: Array, covariance: Float[Array, "n n"]
) -> PyTree:
    """The expectation of `function` under a normal distribution, which may be singular."""
    nodes, weights = normal_rule(loc.size)
    lower, pivots = linalg.ldl(covariance)
    root = lower * linalg.safe_sqrt(jnp.where(pivots < 0, 0.0, pivots))[None, :]
    points = loc.reshape(1, -1) + linalg.matmul(as_float(nodes), root.T)
    return weighted_average(function, points.reshape(-1, *loc.shape), as_float(weights))


def normal_rule(size: int) -> tuple[Float[np.ndarray, "k n"], Float[np.ndarray, " k"]]:
    """Nodes and weights for a standard normal vector; exact for a quadratic in any dimension."""
    if size in _ORDERS:
        return hermite_rule(size, _ORDERS[size])
    return normal_design(size, _SOBOL_POINTS), np.full(_SOBOL_POINTS, 1 / _SOBOL_POINTS)


@functools.cache
def hermite_rule(size: int, order: int) -> tuple[Float[np.ndarray, "k n"], Float[np.ndarray, " k"]]:
    """The product of Gauss-Hermite rules of `order` nodes, for a standard normal vector."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    indices = np.array(list(itertools.product(range(order), repeat=size)))
    return nodes[indices], np.prod(weights[indices] / weights.sum(), axis=1)


@functools.cache
def sobol_points(size: int, count: int) -> Float[np.ndarray, "count size"]:
    """The first points of one fixed, scrambled Sobol sequence in the unit cube."""
    from scipy.stats import qmc

    return qmc.Sobol(size, seed=0).random_base2((count - 1).bit_length())[:count]


@functools.cache
def normal_design(size: int, count: int) -> Float[np.ndarray, "count size"]:
    """Evenly spread points whose moments up to the third are those of a standard normal vector."""
    from scipy.special import ndtri

    half = ndtri(
        sobol_points(size, count // 2) if size > 1 else (np.arange(count // 2)[:, None] + 0.5) / count
    )
    points = np.concatenate([half, -half, np.zeros((count % 2, size))])
    return np.linalg.solve(np.linalg.cholesky(points.T @ points / count), points.T).T
