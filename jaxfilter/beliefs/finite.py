"""The belief about a state with finitely many values."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfilter.beliefs.particles import Particles
from jaxfilter.distributions.finite import Factor
from jaxfilter.numerics.resampling import continuous


def marginals(weights: Float[Array, " k"], counts: tuple[int, ...]) -> tuple[Float[Array, " m"], ...]:
    """The probabilities of each variable's values, from those of their combinations."""
    table = weights.reshape(*counts, -1)
    return tuple(
        jnp.moveaxis(table, axis, 0).reshape(count, -1).sum(axis=1) for axis, count in enumerate(counts)
    )


class FiniteBelief(Particles):
    """Every value that a state can take, with its exact probability."""

    counts: tuple[int, ...] = eqx.field(static=True)
    """How many values each variable of the state has."""
    best: Int[Array, ""] | None = None
    """After smoothing, the point through which the most likely path goes."""

    @classmethod
    def of(cls, listed: Factor, log_weights: Float[Array, " k"]) -> "FiniteBelief":
        """The `listed` values with these probabilities."""
        return cls(log_weights, jnp.asarray(listed.values), listed.counts)

    def ess(self) -> Float[Array, ""]:
        return jnp.array(jnp.inf)

    def _scalar_quantile(self, values: Array, p: Float[Array, " k"]) -> Float[Array, " k"]:
        points, weights = continuous.sort_particles(values.astype(float), self.weights)
        totals = jnp.cumsum(weights)
        return points[
            jnp.argmax((weights > 0)[None, :] & (totals[None, :] >= p[:, None] * totals[-1]), axis=1)
        ]

    def _probabilities(self) -> tuple[Float[Array, " m"], ...]:
        return marginals(self.weights, self.counts)

    def _on_best_path(self) -> Array | None:
        return None if self.best is None else self.points[self.best]
