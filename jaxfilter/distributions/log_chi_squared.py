"""The logarithm of a squared standard normal variable."""

import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxfilter.distributions.base import Distribution
from jaxfilter.distributions.gaussian import HALF_LOG_TWO_PI
from jaxfilter.distributions.traits import WHOLE_LINE, Traits
from jaxfilter.numerics import noise
from jaxfilter.numerics.arrays import as_float


class LogChiSquared(Distribution):
    """The distribution of `loc` plus the logarithm of a chi-squared variable with one degree of freedom."""

    loc: Float[Array, "..."]

    def __init__(self, loc: ArrayLike = 0.0) -> None:
        self.loc = as_float(loc)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.loc.shape

    def _traits(self) -> Traits:
        return WHOLE_LINE

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        z = jnp.subtract(*jnp.broadcast_arrays(as_float(value), self.loc))
        return (z - jnp.exp(z)) / 2 - HALF_LOG_TWO_PI

    def cdf(self, value: ArrayLike) -> Float[Array, "..."]:
        return erf(jnp.exp(jnp.subtract(*jnp.broadcast_arrays(as_float(value), self.loc)) / 2) / math.sqrt(2))

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        return jnp.broadcast_to(self.loc, shape) + jnp.log(noise.normal(key, shape) ** 2)

    def mean(self) -> Float[Array, "..."]:
        return self.loc - (np.euler_gamma + math.log(2))

    def variance(self) -> Float[Array, "..."]:
        return jnp.full(self.loc.shape, math.pi**2 / 2)
