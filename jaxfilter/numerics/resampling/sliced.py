"""Resampling that is continuous in any dimension, by sliced optimal transport.

Instead of copying particles it moves them, until the equally weighted cloud looks like the weighted one
along many directions (Pitié, Kokaram and Dahyot 2005). An affine map before and after makes the mean and
the covariance exact. The cost is linear in the number of particles, where a transport plan's is quadratic.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.numerics import linalg
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.primitives import take

# Each direction's distributions are compared at this many nodes, within this many deviations of the mean.
_NODES, _REACH = 48, 5.0
_SPACING = 2 * _REACH / (_NODES - 1)
# Where fewer effective particles than this lie within a bandwidth, moves are damped.
_SPARSE = 2.0
# Between modes the density is near zero, and an unbounded move would overshoot. In deviations.
_LONGEST_MOVE = 0.5


class Frame(NamedTuple):
    """A cloud as `mean + factor @ coordinates`, whose coordinates have zero mean and unit covariance."""

    mean: Float[Array, " d"]
    factor: Float[Array, "d d"]
    coordinates: Float[Array, "d n"]


def whiten(cloud: Float[Array, "d n"], weights: Float[Array, " n"]) -> Frame:
    """The frame of a weighted cloud. A direction with no spread gets coordinates near zero."""
    offsets = cloud - cloud[:, :1]
    shift = linalg.matvec(offsets, weights)
    centred = offsets - shift[:, None]
    covariance = jnp.matmul(centred * weights[None, :], centred.T, precision="highest")
    precision = jnp.finfo(cloud.dtype)
    ridge = precision.eps**0.6 * jnp.diagonal(covariance) + precision.tiny**0.5
    lower, pivots = linalg.ldl(covariance + jnp.diag(ridge))
    deviations = jnp.sqrt(pivots)
    coordinates = linalg.solve_unit_lower(lower, centred) / deviations[:, None]
    return Frame(cloud[:, 0] + shift, lower * deviations[None, :], coordinates)


def sliced(points: Float[Array, "n d"], weights: Float[Array, " n"]) -> tuple[Float[Array, "n d"], Frame]:
    """Equally weighted points with the distribution of the weighted ones, and their frame.

    Equal weights leave the points where they are. The number of directions and their resolution grow with n.
    """
    count, size = points.shape
    equal = jnp.full(count, 1 / count)
    target = whiten(points.T, weights)
    effective = 1 / jnp.sum(weights**2)
    bandwidth = effective**-0.2
    distances = as_float(np.subtract.outer(np.arange(_NODES), np.arange(_NODES)) * _SPACING)
    kernel = jnp.exp(-0.5 * (distances / bandwidth) ** 2)
    kernel = kernel / jnp.sum(kernel, axis=1, keepdims=True)

    def match(cloud: Float[Array, "d n"], axes: Float[Array, "d d"]) -> tuple[Float[Array, "d n"], None]:
        node, share = _locate(_rotate(axes, cloud))
        have = _masses(node, share, equal) @ kernel
        want = _masses(*_locate(_rotate(axes, target.coordinates)), weights) @ kernel
        # The mass that must cross each node, over the density there, is how far the points must move.
        # Both clouds are smoothed alike, so the smoothing slows the matching but does not bias it.
        crossing = jnp.cumsum(have - want, axis=1) - (have - want) / 2
        density = (have + want) / (2 * _SPACING) + _SPARSE / (effective * bandwidth)
        moves = (crossing / (density + jnp.abs(crossing) / _LONGEST_MOVE)).ravel()
        return cloud + _rotate(axes.T, take(moves, node) * (1 - share) + take(moves, node + 1) * share), None

    cloud, _ = lax.scan(match, whiten(points.T, equal).coordinates, as_float(_bases(size, count)))
    coordinates = whiten(cloud, equal).coordinates
    return (target.mean[:, None] + _rotate(target.factor, coordinates)).T, target._replace(
        coordinates=coordinates
    )


def _rotate(matrix: Float[Array, "d d"], cloud: Float[Array, "d n"]) -> Float[Array, "d n"]:
    return jnp.matmul(matrix, cloud, precision="highest")


def _locate(projections: Float[Array, "d n"]) -> tuple[Array, Float[Array, "d n"]]:
    """The node below each projection, numbered across directions, and the share of the way to the next."""
    position = (jnp.clip(projections, -_REACH, _REACH) + _REACH) / _SPACING
    node = jnp.clip(position.astype(jnp.int32), 0, _NODES - 2)
    return node + _NODES * jnp.arange(len(node), dtype=jnp.int32)[:, None], position - node


def _masses(node: Array, share: Float[Array, "d n"], weights: Float[Array, " n"]) -> Float[Array, "d nodes"]:
    """Each weight split linearly between the nodes on either side."""
    upper = share * weights[None, :]
    masses = jnp.zeros(len(node) * _NODES)
    for index, mass in ((node, weights[None, :] - upper), (node + 1, upper)):
        masses = masses.at[index].add(mass, mode="promise_in_bounds", wrap_negative_indices=False)
    return masses.reshape(-1, _NODES)


def _bases(size: int, count: int) -> Float[np.ndarray, "rounds d d"]:
    """A fixed sequence of orthonormal bases that ends with the coordinate axes."""
    rounds = max(2, math.ceil(count**0.25) - 2)
    scattered = np.linalg.qr(np.random.default_rng(0).standard_normal((rounds - 1, size, size)))[0]
    return np.concatenate([scattered, np.eye(size)[None]])
