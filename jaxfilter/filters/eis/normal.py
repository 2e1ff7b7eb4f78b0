"""A normal distribution held as a triangular square root."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.distributions.gaussian import HALF_LOG_TWO_PI
from jaxfilter.numerics import linalg

Points = Float[Array, "k n"]
Values = Float[Array, " k"]


def times(points: Float[Array, "k m"], matrix: Float[Array, "n m"]) -> Points:
    """`matrix` applied to each row, in a form that fuses with its neighbours."""
    return jnp.sum(points[:, None, :] * matrix[None], axis=2)


def standard_log_density(z: Points) -> Values:
    """The standard normal log density of each row."""
    return -0.5 * jnp.sum(z * z, axis=1) - z.shape[1] * HALF_LOG_TWO_PI


def moments(points: Points, weights: Values) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The mean and the covariance of weighted points. A constant component has a variance of exactly zero."""
    shifted = points - points[jnp.argmax(weights)][None]
    shift = linalg.matvec(shifted.T, weights)
    errors = shifted - shift[None]
    covariance = jnp.sum(weights[:, None, None] * errors[:, :, None] * errors[:, None, :], axis=0)
    return points[jnp.argmax(weights)] + shift, covariance


class Normal(NamedTuple):
    """The distribution of `mean + root @ z`. Where it is singular, a column of the lower `root` is zero."""

    mean: Float[Array, " n"]
    root: Float[Array, "n n"]

    @classmethod
    def standard(cls, size: int) -> "Normal":
        return cls(jnp.zeros(size), jnp.eye(size))

    @classmethod
    def from_moments(cls, mean: Float[Array, " n"], covariance: Float[Array, "n n"]) -> "Normal":
        lower, pivots = linalg.ldl(covariance)
        return cls(mean, lower * linalg.safe_sqrt(jnp.where(pivots < 0, 0.0, pivots))[None, :])

    def covariance(self) -> Float[Array, "n n"]:
        return linalg.matmul(self.root, self.root.T)

    def place(self, z: Points) -> Points:
        """The points with standard coordinates `z`."""
        return self.mean[None] + times(z, self.root)

    def compose(self, inner: "Normal") -> "Normal":
        """The distribution whose standard coordinates, in this one, have the distribution `inner`."""
        return Normal(self.place(inner.mean[None])[0], linalg.matmul(self.root, inner.root))

    def whitening(self) -> Float[Array, "n n"]:
        """The inverse of the root, with a row of zeros for each direction without variance."""
        scales = jnp.diagonal(self.root)
        inverse = jnp.where(scales == 0, 0.0, 1 / jnp.where(scales == 0, 1.0, scales))
        return inverse[:, None] * linalg.solve_unit_lower(self.root * inverse[None, :], jnp.eye(len(scales)))

    def standardise(self, points: Points) -> Points:
        """The inverse of `place`."""
        return times(points - self.mean[None], self.whitening())

    def log_volume(self) -> Float[Array, ""]:
        """The log Jacobian of `place`."""
        return jnp.sum(jnp.log(jnp.diagonal(self.root)))

    def log_density(self, points: Points) -> Values:
        return standard_log_density(self.standardise(points)) - self.log_volume()
