"""The distribution of a Gaussian state given the next one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxfilter.beliefs import kalman
from jaxfilter.beliefs.gaussian import GaussianBelief
from jaxfilter.numerics import linalg
from jaxfilter.numerics.linalg import matmul, matvec


class BackwardKernel(NamedTuple):
    """Given the next state z, this one is N(loc + gain (z - predicted), covariance)."""

    loc: Float[Array, " n"]
    gain: Float[Array, "n n"]
    predicted: Float[Array, " n"]
    covariance: Float[Array, "n n"]

    def apply(
        self, mean: Float[Array, " n"], covariance: Float[Array, "n n"]
    ) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
        """The moments of this state, from those of the next (Rauch, Tung and Striebel 1965)."""
        spread = linalg.symmetrise(matmul(matmul(self.gain, covariance), self.gain.T))
        return self.loc + matvec(self.gain, mean - self.predicted), self.covariance + spread


def backward_kernel(belief: GaussianBelief, transition: kalman.Affine) -> BackwardKernel:
    """Condition a filtered belief, which may be flat or singular, on the next state.

    The next state is taken as an observation, one decorrelated component at a time. A component that is
    known already, to within rounding, is skipped, which takes the place of a pseudo-inverse.
    """
    loc, size = belief.loc.ravel(), belief.loc.size
    rows, targets, variances = kalman.decorrelate(transition, jnp.eye(size), jnp.ones(size, bool))
    sizes = jnp.abs(jnp.diagonal(belief.covariance)) + jnp.diagonal(transition.noise)
    rounding = jnp.where(variances > 0, 0.0, jnp.finfo(loc.dtype).eps ** 0.8 * matvec(rows**2, sizes))

    def condition(carry: PyTree, item: PyTree) -> tuple[PyTree, None]:
        (total, covariance, diffuse), (row, target, variance, least) = carry, item
        cross = matvec(covariance, row)
        spread = jnp.sum(row * cross) + variance
        gain = jnp.where(spread > least, cross / jnp.where(spread > least, spread, 1.0), 0.0)
        if diffuse is not None:
            identifies, flat_gain, diffuse = kalman.identify(diffuse, row, jnp.array(True))
            gain = jnp.where(identifies, flat_gain, gain)
        total += jnp.outer(gain, target - matvec(total.T, row))
        return (total, kalman.joseph(covariance, row, cross, variance, gain), diffuse), None

    start = (jnp.zeros((size, size)), belief.covariance, belief.diffuse)
    (gain, covariance, _), _ = lax.scan(condition, start, (rows, targets, variances, rounding))
    return BackwardKernel(loc, gain, transition.offset + matvec(transition.matrix, loc), covariance)
