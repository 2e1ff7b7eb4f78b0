"""The few directions of the state that an observation sees, found from the derivatives of its density."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model, observation_of
from jaxfilter.core.structure import Structure
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.linalg import matvec
from jaxfilter.tracing import Dependence, dependence

Density = Callable[[Float[Array, " n"]], Float[Array, ""]]


def density_of(model: Model, datum: Datum, shape: tuple[int, ...]) -> Density:
    """The log density of what was observed, as a function of the state as a vector."""
    return lambda x: datum.log_density(model, x.reshape(shape))


def moving_numbers(model: Model, shape: tuple[int, ...], u: PyTree) -> tuple[int, bool]:
    """How many parameters of the observation's distribution move with the state, and whether all linearly."""

    def numbers(x: Array) -> list[Array]:
        law = observation_of(model, x, u)
        return [
            leaf for leaf in jax.tree.leaves(getattr(law, "parameters", law)) if isinstance(leaf, jax.Array)
        ]

    x = jnp.zeros(shape)
    kinds = dependence(numbers, x)
    count = sum(leaf.size for leaf, kind in zip(jax.eval_shape(numbers, x), kinds, strict=True) if kind)
    # A distribution that keeps its parameters out of sight may depend on anything.
    return (count, max(kinds) == Dependence.AFFINE) if count else (x.size, False)


def pieces(structure: Structure) -> Bool[Array, "piece *observation"]:
    """Masks of the parts of an observation that are independent given the state."""
    law = structure.observation
    masks = jnp.eye(math.prod(law.shape), dtype=bool) if law._independent else jnp.ones((1, *law.shape), bool)
    return masks.reshape(-1, *law.shape)


def derivatives(density: Density, x: Float[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The gradient, and minus the Hessian."""
    hessian, gradient = jax.jacfwd(lambda x: (jax.grad(density)(x),) * 2, has_aux=True)(x)
    return gradient, -hessian


@functools.cache
def _probes(count: int, size: int) -> Float[np.ndarray, "count size"]:
    return np.random.default_rng(0).uniform(1, 2, (count, size)) * (-1.0) ** np.outer(
        range(count), range(size)
    )


def seen_rows(
    gradient: Float[Array, " n"], curvature: Float[Array, "n n"], count: int
) -> Float[Array, "count n"]:
    """Mixtures of the gradient and of the curvature's rows. They span what is seen, if there are enough."""
    sizes = jnp.abs(curvature).max(axis=1) / jnp.maximum(
        jnp.abs(curvature).max() ** 0.5, jnp.finfo(gradient.dtype).tiny
    )
    scales = jax.lax.stop_gradient(jnp.where(sizes > 0, 1 / jnp.where(sizes > 0, sizes, 1.0), 0.0))
    rows = jax.vmap(lambda probe: matvec(curvature, scales * probe))(as_float(_probes(count, len(gradient))))
    # The gradient matters only where the curvature vanishes, as for a zero under a volatility.
    return rows.at[0].add(jnp.where(jnp.any(curvature != 0), 0.0, gradient))


def standardised(
    rows: Float[Array, "k n"], covariance: Callable[[Float[Array, "k n"]], Float[Array, "k n"]]
) -> tuple[Float[Array, "k n"], Float[Array, "k n"]]:
    """Signals of unit variance and no correlation, and the change in the state for one unit of each.

    `covariance(rows)` is that of each row's signal with the state. A signal that adds nothing becomes zero.
    """
    signals: list[Array] = []
    moves: list[Array] = []
    for row, move in zip(rows, covariance(rows), strict=True):
        least = jnp.finfo(row.dtype).eps ** 0.5 * jnp.sum(row * move)
        for signal, other in zip(signals, moves, strict=True):
            overlap = jnp.sum(row * other)
            row, move = row - overlap * signal, move - overlap * other
        variance = jnp.sum(row * move)
        new = variance > jnp.maximum(least, jnp.finfo(row.dtype).tiny ** 0.5)
        scale = jnp.where(new, jax.lax.rsqrt(jnp.where(new, variance, 1.0)), 0.0)
        signals.append(scale * row)
        moves.append(scale * move)
    return jnp.stack(signals), jnp.stack(moves)
