"""Distributions of an angle."""

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxfilter.distributions.base import Distribution
from jaxfilter.numerics import noise
from jaxfilter.numerics.arrays import as_float

_TURN = 2 * math.pi


class WrappedCauchy(Distribution):
    """A Cauchy distribution of `scale` about `direction`, wrapped onto the angles from 0 to 2 pi.

    Its mean resultant length is exp(-scale). The density is periodic, so it accepts any angle. It has no
    mean or variance on the line, and Gaussian filters refuse it.
    """

    direction: Float[Array, "..."]
    scale: Float[Array, "..."]

    def __init__(self, direction: ArrayLike, scale: ArrayLike) -> None:
        self.direction, self.scale = jnp.broadcast_arrays(as_float(direction), as_float(scale))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.direction.shape

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        # The usual 1 + r² - 2 r cos(error) cancels to nothing when r is near one.
        gap = (
            jnp.expm1(-self.scale) ** 2
            + 4 * jnp.exp(-self.scale) * jnp.sin((value - self.direction) / 2) ** 2
        )
        return jnp.log(-jnp.expm1(-2 * self.scale) / _TURN) - jnp.log(gap)

    def _turns(self, angle: ArrayLike) -> Float[Array, "..."]:
        """The integral of the density from `direction` to `angle`."""
        whole = jnp.round((angle - self.direction) / _TURN)
        half = (angle - self.direction - _TURN * whole) / 2
        return whole + jnp.arctan2(jnp.sin(half), jnp.tanh(self.scale / 2) * jnp.cos(half)) / math.pi

    def cdf(self, value: ArrayLike) -> Float[Array, "..."]:
        return jnp.clip(self._turns(as_float(value)) - self._turns(0.0), 0.0, 1.0)

    def quantile(self, value: ArrayLike) -> Float[Array, "..."]:
        turns = as_float(value) + self._turns(0.0)
        error = 2 * jnp.arctan(jnp.tanh(self.scale / 2) * jnp.tan(math.pi * (turns - jnp.round(turns))))
        return jnp.clip(self.direction + error + _TURN * jnp.round(turns), 0.0, _TURN)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        direction, scale = (jnp.broadcast_to(part, shape) for part in (self.direction, self.scale))
        return jnp.mod(direction + scale * jnp.tan(math.pi * (noise.uniform(key, shape) - 0.5)), _TURN)
