"""A location-scale change of any distribution of independent components."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxfilter.distributions import operations, support
from jaxfilter.distributions.base import Distribution
from jaxfilter.distributions.gaussian import IndependentNormal
from jaxfilter.numerics.arrays import as_float


class Shifted(Distribution):
    """The distribution of `loc + scale * noise`, for any scalar `noise` and a non-zero `scale`.

    It tells the filters that noise is additive when the distribution has no `loc` of its own.
    """

    noise: Any
    loc: Float[Array, "..."]
    scale: Float[Array, "..."]

    def __init__(self, noise: Any, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        self.noise = operations.canonical(noise)
        if tuple(self.noise.event_shape):
            raise ValueError(f"Shifted needs scalar noise, not events of shape {self.noise.event_shape}.")
        self.loc, self.scale = as_float(loc), as_float(scale)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(tuple(self.noise.batch_shape), self.loc.shape, self.scale.shape)

    @property
    def discrete(self) -> bool:
        return support.is_discrete(self.noise)

    @property
    def reparameterised(self) -> bool:
        return operations.is_reparameterised(self.noise)

    def _canonical(self) -> Distribution:
        return (
            IndependentNormal(*self._centre_and_spread())
            if isinstance(self.noise, IndependentNormal)
            else self
        )

    def _centre_and_spread(self) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        centre, spread = operations.centre_and_spread(self.noise)
        return self.loc + self.scale * centre, jnp.abs(self.scale) * spread

    def _standardise(self, value: ArrayLike) -> Float[Array, "..."]:
        return (as_float(value) - self.loc) / self.scale

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        return operations.log_prob(self.noise, self._standardise(value)) - jnp.log(jnp.abs(self.scale))

    def cdf(self, value: ArrayLike) -> Float[Array, "..."]:
        z = self._standardise(value)
        return jnp.where(self.scale > 0, self.noise.cdf(z), self.noise.survival_function(z))

    def survival_function(self, value: ArrayLike) -> Float[Array, "..."]:
        z = self._standardise(value)
        return jnp.where(self.scale > 0, self.noise.survival_function(z), self.noise.cdf(z))

    def quantile(self, value: ArrayLike) -> Float[Array, "..."]:
        p = as_float(value)
        return self.loc + self.scale * self.noise.quantile(jnp.where(self.scale >= 0, p, 1 - p))

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        draws = self.noise.sample(shape[: len(shape) - len(self.noise.batch_shape)], seed=key)
        return jnp.broadcast_to(self.loc, shape) + jnp.broadcast_to(self.scale, shape) * draws

    def mean(self) -> Float[Array, "..."]:
        return self.loc + self.scale * self.noise.mean()

    def variance(self) -> Float[Array, "..."]:
        return jnp.broadcast_to(self.scale**2 * self.noise.variance(), self.batch_shape)
