"""Weighted points."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxfilter.beliefs.base import WeightedBelief, weighted_mean
from jaxfilter.numerics.quadrature import weighted_average
from jaxfilter.numerics.resampling import continuous, discrete


class Particles(WeightedBelief):
    """Weighted points.

    Args:
        log_weights: The logarithm of the weight of each point. The weights sum to one.
        points: The states, along the first axis.
    """

    points: Float[Array, "n *state"]

    _least_copies: ClassVar[int] = 1
    """How many draws of the next state each point needs, for the result to be as exact as the points."""

    def mean(self) -> Float[Array, "*state"]:
        return weighted_mean(self.weights, self.points.astype(float))

    def variance(self) -> Float[Array, "*state"]:
        return jnp.tensordot(self.weights, (self.points - self.mean()[None]) ** 2, 1, precision="highest")

    def quantile(self, p: Float[Array, " k"]) -> Float[Array, "k *state"]:
        columns = self.points.reshape(self.points.shape[0], -1)
        found = jax.vmap(self._scalar_quantile, in_axes=(1, None), out_axes=1)(columns, p)
        return found.reshape(len(p), *self.points.shape[1:])

    def _scalar_quantile(self, values: Array, p: Float[Array, " k"]) -> Float[Array, " k"]:
        """Each particle is the median of its probability interval (McCulloch 2021, section 4).

        The particles say nothing about the outer half of each end interval: quantiles there are infinite.
        """
        points, weights = continuous.sort_particles(values.astype(float), self.weights)
        totals = jnp.cumsum(weights)
        if not jnp.issubdtype(values.dtype, jnp.floating):
            return points[jnp.minimum(jnp.searchsorted(totals, p), len(points) - 1)]
        return jnp.interp(p, totals - weights / 2, points, left=-jnp.inf, right=jnp.inf)

    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, "count *state"]:
        return self.points[discrete.multinomial(key, self.weights, count)]

    def expectation(self, function: Callable[[Array], PyTree]) -> PyTree:
        return weighted_average(function, self.points, self.weights)

    def _as_points(self) -> "Particles":
        return self


class PathDraws(Particles):
    """Weighted draws of a state, of which some components may never have been identified."""

    unknown: Bool[Array, "*state"]

    def variance(self) -> Float[Array, "*state"]:
        return jnp.where(self.unknown, jnp.inf, super().variance())

    def quantile(self, p: Float[Array, " k"]) -> Float[Array, "k *state"]:
        side = (p - 0.5).reshape(-1, *[1] * self.unknown.ndim)
        return jnp.where(self.unknown[None] & (side != 0), jnp.sign(side) * jnp.inf, super().quantile(p))
