"""A scalar distribution rounded up to whole numbers."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxfilter.distributions import marginals, operations
from jaxfilter.distributions.base import Distribution
from jaxfilter.distributions.traits import Traits, unknown_moments
from jaxfilter.numerics.arrays import as_float


class Rounded(Distribution):
    """The distribution of the ceiling of `base`, clipped to `low` and `high`, which may be infinite."""

    base: Any
    low: Float[Array, "..."]
    high: Float[Array, "..."]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(operations.value_shape(self.base), self.low.shape, self.high.shape)

    @property
    def discrete(self) -> bool:
        return True

    def _name(self) -> str:
        return "QuantizedDistribution"

    def _traits(self) -> Traits:
        lacking = unknown_moments("QuantizedDistribution")
        return Traits(atoms=True, density=False, whole=True, no_moments=lacking)

    def _centre_and_spread(self) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        centre, spread = operations.centre_and_spread(self.base)
        return jnp.clip(centre + 0.5, self.low, self.high), jnp.hypot(spread, 12**-0.5)

    def _tails(self, value: ArrayLike) -> tuple[Array, Array]:
        """The chances of at most `value`, and of more."""
        step = jnp.floor(as_float(value))
        none, every = step < self.low, step >= self.high
        below = jnp.where(none | every, every, marginals.cdf(self.base, step))
        return below, jnp.where(none | every, none, marginals.survival(self.base, step))

    def cdf(self, value: ArrayLike) -> Float[Array, "..."]:
        return self._tails(value)[0]

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        value = as_float(value)
        (below, above), (before, after) = self._tails(value), self._tails(value - 1)
        mass = jnp.where(below < 0.5, below - before, after - above)
        possible = (value == jnp.round(value)) & ~(mass <= 0)
        return jnp.where(possible, jnp.log(jnp.where(possible, mass, 1.0)), -jnp.inf)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        return jnp.clip(jnp.ceil(operations.draw_filling(self.base, key, shape)), self.low, self.high)
