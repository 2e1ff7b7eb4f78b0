"""A normal distribution cut off at zero."""

import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxfilter.distributions.base import Distribution
from jaxfilter.distributions.gaussian import HALF_LOG_TWO_PI
from jaxfilter.distributions.traits import Traits
from jaxfilter.numerics import noise
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.gamma import fast_log


class PositiveNormal(Distribution):
    """A scalar normal variable with a positive `mode`, given that it is positive."""

    mode: Float[Array, ""]
    scale: Float[Array, ""]

    def __init__(self, mode: ArrayLike, scale: ArrayLike) -> None:
        self.mode, self.scale = as_float(mode), as_float(scale)

    def _traits(self) -> Traits:
        return Traits(non_negative=True, fixed_support=True)

    def _kept(self) -> Float[Array, ""]:
        return ndtr(self.mode / self.scale)

    def _centre_and_spread(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        return self.mode, self.scale

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        z = (as_float(value) - self.mode) * (1 / self.scale)
        density = -0.5 * z * z - (fast_log(self.scale * self._kept()) + HALF_LOG_TWO_PI)
        return jnp.where(as_float(value) > 0, density, -jnp.inf)

    def cdf(self, value: ArrayLike) -> Float[Array, "..."]:
        below = ndtr((jnp.maximum(as_float(value), 0) - self.mode) / self.scale)
        return jnp.clip((below - ndtr(-self.mode / self.scale)) / self._kept(), 0, 1)

    def quantile(self, value: ArrayLike) -> Float[Array, "..."]:
        found = self.mode - self.scale * noise.normal_quantile((1 - as_float(value)) * self._kept())
        return jnp.maximum(found, jnp.finfo(found.dtype).eps * self.mode)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        return self.quantile(noise.uniform(key, shape))

    def _lift(self) -> Float[Array, ""]:
        """How far the cut raises the mean."""
        return self.scale * jnp.exp(-0.5 * (self.mode / self.scale) ** 2 - HALF_LOG_TWO_PI) / self._kept()

    def mean(self) -> Float[Array, ""]:
        return self.mode + self._lift()

    def variance(self) -> Float[Array, ""]:
        return self.scale**2 - self._lift() * self.mean()
