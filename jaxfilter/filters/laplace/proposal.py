"""The Gaussian approximation about a path, as the law of each shock given the state before it.

A backward information filter gives it. That is one Kalman smoothing of the approximating model (Durbin and
Koopman 1997), in a form that needs no pseudo-observations, so the curvature of a density may have any sign.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxfilter.filters.laplace.system import Moves, Path, System
from jaxfilter.numerics import linalg
from jaxfilter.numerics.linalg import matmul, matvec

# Up to this size a factorisation is written out, and fuses with its neighbours.
_UNROLLED = 3
LARGE_STATE = 16


class Potentials(NamedTuple):
    """The quadratics slope'd - d' curvature d / 2, in each state's distance d from a path."""

    slope: Float[Array, "time n"]
    curvature: Float[Array, "time n n"]


class Proposal(NamedTuple):
    """A shock is that of `path`, plus shift + gain d + root z: d is the last state's distance, z is white."""

    path: Path
    shift: Float[Array, "time n"]
    gain: Float[Array, "time n n"]
    root: Float[Array, "time n n"]
    future: Potentials
    """The approximate log density of the later observations."""
    decrement: Float[Array, " time"]
    """Its sum is the squared length of Newton's step, in deviations; NaN if there is no maximum."""


def _inverse_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of the Cholesky factor; NaN unless the matrix is positive definite."""
    eye = jnp.eye(len(matrix))
    if len(matrix) > _UNROLLED:
        return linalg.invert_lower(lax.linalg.cholesky(matrix))
    lower, pivots = linalg.ldl(linalg.symmetrise(matrix))
    return lax.rsqrt(pivots)[:, None] * linalg.solve_unit_lower(lower, eye)


def propose(
    system: System, path: Path, moves: Moves, seen: Potentials, bends: Bool[Array, ""] | bool = True
) -> Proposal:
    """The approximation with the observations' potentials `seen`, and with the transition's if it `bends`."""
    size, before = system.size, system.before(path.states)

    def back(future: Potentials, item: PyTree) -> tuple[Potentials, PyTree]:
        (state, shock), x, (offset, matrix, root), own, u, first = item
        curvature, precision = own.curvature + future.curvature, system.precision(first)
        slope = (
            own.slope
            + future.slope
            - matvec(curvature, offset + matvec(matrix, x) + matvec(root, shock) - state)
        )
        both = jnp.concatenate([matrix, root], axis=1)
        joint = matmul(both.T, matmul(curvature, both))
        if not system.linear:
            bend = jax.hessian(lambda w: slope @ system.transition(w[:size], w[size:], u))(
                jnp.append(x, shock)
            )
            joint -= jnp.where(bends & ~first, bend, 0.0)
        inverse = _inverse_root(precision + joint[size:, size:])
        cross = matmul(inverse, joint[size:, :size])
        pull = matvec(inverse, matvec(root.T, slope) - matvec(precision, shock))
        earlier = Potentials(
            matvec(matrix.T, slope) - matvec(cross.T, pull),
            linalg.symmetrise(joint[:size, :size] - matmul(cross.T, cross)),
        )
        return earlier, (
            matvec(inverse.T, pull),
            -matmul(inverse.T, cross),
            inverse.T,
            future,
            jnp.sum(pull**2),
        )

    items = (path, before, moves, seen, system.times.u, system.times.first)
    nothing = Potentials(jnp.zeros(size), jnp.zeros((size, size)))
    return Proposal(path, *lax.scan(lean(back, size), nothing, items, reverse=True)[1])


def moments(system: System, proposal: Proposal, moves: Moves) -> tuple[Path, Float[Array, "time n n"]]:
    """The mean path of the approximation, and the covariance of each state."""

    def advance(last: PyTree, item: PyTree) -> tuple[PyTree, PyTree]:
        (x, covariance), (centre, shock, shift, gain, spread, (offset, matrix, root)) = last, item
        shock += shift + matvec(gain, x - centre)
        x, noise = offset + matvec(matrix, x) + matvec(root, shock), matmul(root, spread)
        covariance = linalg.sandwich(matrix + matmul(root, gain), covariance) + matmul(noise, noise.T)
        return (x, covariance), (Path(x, shock), covariance)

    centres, size = system.before(proposal.path.states), system.size
    items = (centres, proposal.path.shocks, proposal.shift, proposal.gain, proposal.root, moves)
    return lax.scan(lean(advance, size), (centres[0], jnp.zeros((size, size))), items)[1]


def lean(step: PyTree, size: int) -> PyTree:
    """The step of a scan, which a gradient takes again if its matrices are large."""
    return jax.checkpoint(step, prevent_cse=False) if size > LARGE_STATE else step
