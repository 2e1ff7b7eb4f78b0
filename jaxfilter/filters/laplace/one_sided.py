"""The update of a Gaussian belief by any observation, with no sight of later ones.

The belief becomes the normal with the mean and the covariance of the exact update (assumed-density filtering;
Maybeck 1982). They are found by quadrature about the mode, over the few signals that the observation sees.
"""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.beliefs import kalman
from jaxfilter.beliefs.augmented import Augmented, given, whole
from jaxfilter.beliefs.gaussian import GaussianBelief
from jaxfilter.engine.codes import Code
from jaxfilter.engine.status import flag
from jaxfilter.filters.laplace.flat import sight, two_rows
from jaxfilter.filters.laplace.signals import Density, derivatives, seen_rows, standardised
from jaxfilter.numerics import linalg
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.linalg import matmul, matvec, times
from jaxfilter.numerics.quadrature import hermite_rule, normal_design
from jaxfilter.numerics.roots import descend
from jaxfilter.numerics.stacks import select

# Gauss-Hermite nodes for each signal, by their number. The first signal is the one that matters most.
_ORDERS = {1: (32,), 2: (20, 10), 3: (16, 7, 3), 4: (12, 7, 3, 3)}
_DESIGN_POINTS = 1024
# An update is far from normal if this share of its probability differs from the approximation's at the mode.
_MOST_DISTANCE = 0.7


@functools.cache
def _rule(size: int) -> tuple[Float[np.ndarray, "node size"], Float[np.ndarray, " node"]]:
    if size not in _ORDERS:
        return normal_design(size, _DESIGN_POINTS), np.full(_DESIGN_POINTS, 1 / _DESIGN_POINTS)
    rules = [hermite_rule(1, order) for order in _ORDERS[size]]
    nodes = np.array(list(itertools.product(*(nodes[:, 0] for nodes, _ in rules))))
    return nodes, np.array(
        [math.prod(each) for each in itertools.product(*(weights for _, weights in rules))]
    )


def _newton(density: Density, v: Float[Array, " k"]) -> tuple[Array, Array, Array]:
    """Newton's step under a standard normal prior, an upper root of the covariance, and its diagonal."""
    slope, curvature = derivatives(density, v)
    lower, pivots = linalg.ldl(linalg.symmetrise(jnp.eye(len(v)) + curvature))
    scales = lax.rsqrt(jnp.maximum(jnp.abs(pivots), 0.1))
    root = linalg.solve_unit_lower(lower, jnp.eye(len(v))).T * scales[None]
    return matvec(root, matvec(root.T, slope - v)), root, scales


def _tilted(density: Density, size: int) -> tuple[Array, Array, Array, Array]:
    """A standard normal times exp(density): its log integral, its moments, and its distance from a normal."""

    def height(v: Array) -> Float[Array, ""]:
        return density(v) - jnp.sum(v**2) / 2

    mode = descend(lambda v: (-height(v), -_newton(density, v)[0]), jnp.zeros(size))
    mode += _newton(density, mode)[0]
    _, root, scales = _newton(density, mode)
    z, shares = map(as_float, _rule(size))
    log_volume, top = jnp.sum(jnp.log(scales)), height(mode)

    # The normal at the mode is integrated exactly. The rest of the density is taken on that normal's nodes
    # and on the prior's together, so that a heavy tail or a second mode is not lost.
    points = jnp.concatenate([mode[None] + times(z, root), z])
    white = (
        linalg.solve_unit_lower(root[::-1, ::-1] / scales[::-1][None], (points - mode[None]).T[::-1])[::-1].T
        / scales[None]
    )
    normal = -jnp.sum(white**2, axis=1) / 2
    inside = lax.stop_gradient(jax.vmap(height)(points)) > top - 200
    real = jnp.where(inside, jax.vmap(height)(jnp.where(inside[:, None], points, mode[None])) - top, -jnp.inf)
    mixed = jnp.logaddexp(normal, log_volume - jnp.sum(points**2, axis=1) / 2)
    rest = jnp.tile(shares, 2) * (jnp.exp(real - mixed) - jnp.exp(normal - mixed))
    weights = rest + jnp.pad(shares, (0, len(shares)))
    total = jnp.sum(weights)
    mean = mode + matvec((points - mode[None]).T, weights / total)
    covariance = matmul((points - mean[None]).T * (weights / total)[None], points - mean[None])
    return top + log_volume + jnp.log(total), mean, covariance, jnp.sum(jnp.abs(rest)) / total


def update(
    state: GaussianBelief | Augmented, density: Density, observed: Bool[Array, ""], count: int
) -> tuple[Any, Float[Array, ""], Int[Array, ""]]:
    """The state given one independent piece of an observation, its density, and a doubt."""
    belief = whole(state)
    size, centre = belief.loc.size, given(state).loc

    def covariance(rows: Float[Array, "k n"]) -> Float[Array, "k n"]:
        both, nothing = jnp.concatenate([rows, jnp.eye(size)]), jnp.zeros((count + size,) * 2)
        return belief._mapped(both, nothing, nothing[0], None).covariance[:count, count:]

    signals, moves = standardised(seen_rows(*derivatives(density, centre), count), covariance)
    flat = (
        None
        if belief.diffuse is None
        else sight(density, belief.loc, two_rows(density, centre), belief.diffuse)
    )
    if flat is not None:
        observed &= ~flat.sees
        signals, moves = (jnp.where(flat.sees, 0.0, rows) for rows in (signals, moves))
    base = belief.loc if flat is None else jnp.where(flat.sees, centre, belief.loc)
    increment, mean, spread, distance = _tilted(lambda v: density(base + matvec(moves.T, v)), count)

    # Noisy sights of the signals give the same moments, except that they cannot widen a belief.
    real = jnp.any(signals != 0, axis=1) & observed
    lower, pivots = linalg.ldl(
        linalg.restrict(linalg.symmetrise(jnp.linalg.inv(spread)) - jnp.eye(count), real)
    )
    precisions = jnp.maximum(pivots, jnp.finfo(pivots.dtype).eps ** 0.5)
    rows = matmul(lower.T, signals)
    targets = (
        matvec(rows, belief.loc)
        + matvec(lower.T, mean)
        + linalg.solve_unit_lower(lower, mean[:, None])[:, 0] / precisions
    )
    reached = jnp.linalg.inv(jnp.eye(count) + matmul(lower * precisions[None], lower.T))
    widening = jnp.where(
        jnp.any(real & (precisions > pivots)), linalg.sandwich(moves.T, spread - reached), 0.0
    )
    sights = (rows, targets, 1 / precisions, real)
    doubt = flag(observed & (distance > _MOST_DISTANCE), Code.NOT_NORMAL)
    if flat is not None:
        first = jnp.arange(count) == 0
        own = (jnp.outer(first, flat.row), first * flat.mean, jnp.full(count, flat.variance), first)
        sights, doubt = (
            select(flat.identifies, own, sights),
            flag(flat.sees & ~flat.identifies, Code.FLAT_SKIPPED, doubt),
        )

    law = kalman.Affine(sights[0], jnp.zeros(count), jnp.diag(sights[2]), True)
    state = (
        state.update(law, *sights[1::2])
        if isinstance(state, Augmented)
        else kalman.update(state, law, *sights[1::2])
    )[0]
    after = given(state)
    after = GaussianBelief(after.loc, after.covariance + widening, after.diffuse)
    return (
        state._replace(given=after) if isinstance(state, Augmented) else after,
        jnp.where(observed, increment, 0.0),
        doubt,
    )
