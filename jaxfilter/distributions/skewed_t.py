"""The skewed t distribution of Fernandez and Steel (1998), standardised as in Ng (2012, section 4.4.1)."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxfilter.distributions import tfp
from jaxfilter.distributions.base import Distribution
from jaxfilter.distributions.traits import WHOLE_LINE, Traits
from jaxfilter.numerics import noise
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.gamma import sample_gamma


def _student(df: Array) -> Any:
    return tfp.constructor("StudentT")(df, 0.0, 1.0)  # type: ignore[misc]


class SkewedT(Distribution):
    """A t density stretched by `skew` above its mode and shrunk by it below.

    It is the law of Fernández and Steel (1998), standardised.

    Args:
        df: The degrees of freedom, above 2.
        skew: At 1 it is symmetric, and a larger value lengthens the right tail.
        loc: The mean.
        scale: The standard deviation.

    Example:
        >>> from jaxfilter import distributions as dist
        >>> law = dist.SkewedT(5.0, skew=2.0)
        >>> print(f"{law.prob(3.0):.3f} {law.prob(-3.0):.3f}")
        0.014 0.000
    """

    df: Float[Array, "..."]
    skew: Float[Array, "..."]
    loc: Float[Array, "..."]
    scale: Float[Array, "..."]

    def __init__(self, df: ArrayLike, skew: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        self.df, self.skew, self.loc, self.scale = map(as_float, (df, skew, loc, scale))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.df.shape, self.skew.shape, self.loc.shape, self.scale.shape)

    def _parts(self, value: ArrayLike) -> list[Array]:
        """The value, df, skew, the mode, the scale of the t and its log density at zero, in one shape."""
        df, skew, loc, scale = jnp.broadcast_arrays(self.df, self.skew, self.loc, self.scale)
        log_peak = gammaln((self.df + 1) / 2) - gammaln(self.df / 2) - jnp.log(self.df * math.pi) / 2
        log_peak = jnp.broadcast_to(log_peak, df.shape)
        mean = 2 * df / (df - 1) * jnp.exp(log_peak) * (skew - 1 / skew)
        width = scale / jnp.sqrt(df / (df - 2) * (skew**2 - 1 + skew**-2) - mean**2)
        return jnp.broadcast_arrays(as_float(value), df, skew, loc - width * mean, width, log_peak)

    def _traits(self) -> Traits:
        return WHOLE_LINE

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        value, df, skew, mode, width, log_peak = self._parts(value)
        z = (value - mode) / width * jnp.where(value < mode, skew, 1 / skew)
        return log_peak - (df + 1) / 2 * jnp.log1p(z**2 / df) - jnp.log(width * (skew + 1 / skew) / 2)

    def _tail(self, value: ArrayLike) -> tuple[Array, Array]:
        """Whether the value is below the mode, and the probability beyond it on its side."""
        value, df, skew, mode, width, _ = self._parts(value)
        stretch = jnp.where(value < mode, -1 / skew, skew)
        return value < mode, 2 * _student(df).cdf((mode - value) / (width * stretch)) / (1 + stretch**-2)

    def cdf(self, value: ArrayLike) -> Float[Array, "..."]:
        below, tail = self._tail(value)
        return jnp.where(below, tail, 1 - tail)

    def survival_function(self, value: ArrayLike) -> Float[Array, "..."]:
        below, tail = self._tail(value)
        return jnp.where(below, 1 - tail, tail)

    def quantile(self, value: ArrayLike) -> Float[Array, "..."]:
        p, df, skew, mode, width, _ = self._parts(value)
        below = p < 1 / (1 + skew**2)
        stretch = jnp.where(below, -1 / skew, skew)
        return mode - width * stretch * _student(df).quantile(
            jnp.where(below, p, 1 - p) * (1 + stretch**-2) / 2
        )

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        p, df, skew, mode, width, _ = self._parts(noise.uniform(key, shape))
        squares = 2 * sample_gamma(jax.random.fold_in(key, 1), df / 2, shape)
        size = jnp.abs(noise.normal(key, shape, 1)) * jnp.sqrt(df / squares)
        return mode + width * size * jnp.where(p < 1 / (1 + skew**2), -1 / skew, skew)

    @property
    def reparameterised(self) -> bool:
        """A draw's side jumps with the skew."""
        return False

    def mean(self) -> Float[Array, "..."]:
        return jnp.broadcast_to(self.loc, self.batch_shape)

    def variance(self) -> Float[Array, "..."]:
        return jnp.broadcast_to(self.scale**2, self.batch_shape)
