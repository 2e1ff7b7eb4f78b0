"""Smooth densities that are known on quadrature nodes."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfilter.beliefs.particles import Particles
from jaxfilter.numerics import noise
from jaxfilter.numerics.resampling import continuous


def _interpolate_scores(
    p: Float[Array, " k"], levels: Float[Array, " n"], values: Float[Array, " n"]
) -> Float[Array, " k"]:
    """Quantiles of a law whose distribution function is `levels` at `values`, linear in normal scores."""
    eps = jnp.finfo(levels.dtype).eps
    wanted, known = (noise.normal_quantile(jnp.clip(shares, eps, 1 - eps)) for shares in (p, levels))
    return jnp.where(p <= 0, -jnp.inf, jnp.where(p >= 1, jnp.inf, jnp.interp(wanted, known, values)))


class LatticeBelief(Particles):
    """A smooth density of a vector, known on nodes of which many share each value of a component."""

    def _scalar_quantile(self, values: Array, p: Float[Array, " k"]) -> Float[Array, " k"]:
        points, weights = continuous.sort_particles(values, self.weights)
        totals = jnp.pad(jnp.cumsum(weights), (1, 0))
        tie = jnp.sqrt(jnp.finfo(points.dtype).eps * (weights @ (points - weights @ points) ** 2))
        below, above = jnp.searchsorted(points, points - tie), jnp.searchsorted(points, points + tie, "right")
        return _interpolate_scores(p, (totals[below] + totals[above]) / 2, points)


class GridBelief(Particles):
    """A smooth density on the line, known through the masses of increasing quadrature nodes."""

    _least_copies: ClassVar[int] = 64

    def _scalar_quantile(self, values: Array, p: Float[Array, " k"]) -> Float[Array, " k"]:
        # The trapezoid rule with its Euler-Maclaurin correction gives the distribution function to fourth
        # order, and its normal scores are nearly linear between nodes.
        weights = self.weights
        padded = jnp.pad(weights, 1)
        correction = jnp.clip((padded[2:] - padded[:-2]) / 24, -weights / 4, weights / 4)
        return _interpolate_scores(p, jnp.cumsum(weights) - weights / 2 - correction, values)

    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, " count"]:
        return self.quantile(noise.uniform(key, (count,)))
