"""The univariate stable distribution."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxfilter.distributions.base import Distribution
from jaxfilter.distributions.stable import lookup
from jaxfilter.distributions.stable.checks import common_shape, require
from jaxfilter.distributions.stable.exponent import skew
from jaxfilter.distributions.stable.sampling import sample_s0
from jaxfilter.distributions.stable.tables import density_table, log_odds_table, quantile_table
from jaxfilter.distributions.traits import Traits, infinite_variance
from jaxfilter.numerics.arrays import as_float
from jaxfilter.tracing import own_settings


@jax.jit
@own_settings()
def _s0_offset(alpha: Array, beta: Array, scale: Array) -> Array:
    """The S0 location minus the S1 location."""
    alpha, beta, scale = jnp.broadcast_arrays(alpha, beta, scale)
    at_one = alpha == 1
    general = skew(alpha, beta) / jnp.where(at_one, 1, alpha - 1)
    return scale * jnp.where(at_one, 2 / jnp.pi * beta * jnp.log(scale), general)


@jax.jit
@own_settings()
def _prepare(alpha: Array, beta: Array, scale: Array) -> tuple[Bool[Array, "..."], Array, Array, Array]:
    """Whether the parameters are in range, and the parameters with harmless values where they are not."""
    alpha, beta = jnp.broadcast_arrays(alpha, beta)
    in_range = (alpha >= 0.5) & (alpha <= 2) & (jnp.abs(beta) <= 1)
    positive = (scale > 0) & jnp.isfinite(scale)
    valid = jnp.logical_and(*jnp.broadcast_arrays(in_range, positive))
    return valid, jnp.where(in_range, alpha, 1.5), jnp.where(in_range, beta, 0), jnp.where(positive, scale, 1)


class Stable(Distribution):
    """The alpha-stable distribution in the S1 parameterisation (McCulloch 2021, section 3).

    Its log characteristic function is `i loc t - |scale t|^alpha (1 - i beta sign(t) tan(pi alpha / 2))`,
    with `-(2 / pi) log|t|` in place of the tangent at alpha = 1. At alpha = 2 it is normal with variance
    `2 scale^2`. For beta other than 0, S1 is discontinuous at alpha = 1: use `from_s0` to pass through there.

    Each call builds a table from alpha and beta, and reads it at each point. Values come from the inverse
    Fourier integral, along a path of descent from the saddle point. The log density or log odds is held as 80
    polynomials of degree 7 in `sign(x) log(1 + |x|)`, and the quantile on 240 cells. Beyond them a heavy tail
    is a power law, and a light one, from about exp(-40), a saddle-point expansion. Draws need no table
    (Chambers, Mallows and Stuck 1976). At the edges:

    - Where an almost light tail turns into a power law, the log density is off by up to 1e-6 at `1 - |beta|`
      of 1e-8, and 6e-6 at 1e-15.
    - At alpha = 2 or beta = ±1, the derivative into the parameter space grows like the reciprocal of the
      light tail's density. Below about exp(-40) it leaves out the power law that would appear.
    - A light tail's log density is minus infinity below about -1e215, or -1e27 in float32.
    - At alpha = 1 with skew, S1 has no derivative in alpha. The one returned holds the S0 location fixed.
    - Near alpha = 1, `from_s0` rounds the location by about `eps / |alpha - 1|`, and the derivative in alpha
      by `eps / (alpha - 1)^2`. In float32 that shows within 0.01 of 1.
    - The mean is NaN where it is undefined, and so are probabilities, quantiles and draws at traced
      parameters out of range.

    Concrete parameters out of range raise a ValueError. Traced ones give a log density of minus infinity.

    Args:
        alpha: The tail exponent, from 0.5 to 2.
        beta: The skewness, from -1 to 1.
        loc: A shift, which is the mean if alpha > 1.
        scale: A positive scale.

    Example:
        >>> from jaxfilter import distributions as dist
        >>> print(f"{dist.Stable(1.0, 0.0).prob(0.0):.4f}")  # the Cauchy law: 1 / pi
        0.3183
    """

    alpha: Float[Array, "..."]
    beta: Float[Array, "..."]
    loc: Float[Array, "..."]
    scale: Float[Array, "..."]

    def __init__(
        self, alpha: ArrayLike, beta: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0
    ) -> None:
        require("Stable's alpha", alpha, lambda a: (a >= 0.5) & (a <= 2), "between 0.5 and 2")
        require("Stable's beta", beta, lambda b: np.abs(b) <= 1, "between -1 and 1")
        require("Stable's loc", loc, np.isfinite, "finite")
        require("Stable's scale", scale, lambda c: (c > 0) & np.isfinite(c), "positive and finite")
        self.alpha, self.beta, self.loc, self.scale = map(as_float, (alpha, beta, loc, scale))
        _ = self.batch_shape

    @classmethod
    def from_s0(
        cls, alpha: ArrayLike, beta: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0
    ) -> "Stable":
        """Build from Nolan's S0 parameters, in which the law is smooth in alpha. Only `loc` differs."""
        given = cls(alpha, beta, loc, scale)
        centre, offset = jnp.broadcast_arrays(given.loc, _s0_offset(*given._parameters()[1:]))
        return cls(alpha, beta, centre - offset, scale)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The broadcast shape of the four parameters."""
        return common_shape(
            "Stable", alpha=self.alpha.shape, beta=self.beta.shape, loc=self.loc.shape, scale=self.scale.shape
        )

    def _traits(self) -> Traits:
        return Traits(no_moments=infinite_variance("Stable"), fades=True, smooth=True, tabulated=True)

    def _parameters(self) -> tuple[Array, Array, Array, Array]:
        return _prepare(self.alpha, self.beta, self.scale)

    def _spread(self, value: ArrayLike) -> Array:
        """Broadcast an argument against the batch."""
        array = as_float(value)
        return jnp.broadcast_to(array, jnp.broadcast_shapes(array.shape, self.batch_shape))

    def _to_standard(self, value: ArrayLike) -> Array:
        _, alpha, beta, scale = self._parameters()
        x, loc, offset, scale = jnp.broadcast_arrays(
            as_float(value), self.loc, _s0_offset(alpha, beta, scale), scale
        )
        infinite = jnp.isinf(x)
        return jnp.where(infinite, x, (jnp.where(infinite, 0, x) - (loc + offset)) / scale)

    def _from_standard(self, x: Array) -> Array:
        valid, alpha, beta, scale = self._parameters()
        x, loc, offset, scale, valid = jnp.broadcast_arrays(
            x, self.loc, _s0_offset(alpha, beta, scale), scale, valid
        )
        infinite = jnp.isinf(x)
        moved = jnp.where(infinite, x, (loc + offset) + scale * jnp.where(infinite, 0, x))
        return jnp.where(valid, moved, jnp.nan)

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        """The log density, which is minus infinity outside the support."""
        valid, alpha, beta, scale = self._parameters()
        standard = lookup.log_density(density_table(alpha, beta), self._to_standard(value))
        return standard - jnp.broadcast_to(jnp.where(valid, jnp.log(scale), jnp.inf), standard.shape)

    def _log_odds(self, value: ArrayLike) -> Array:
        valid, alpha, beta, _ = self._parameters()
        return jnp.where(
            valid, lookup.log_odds(log_odds_table(alpha, beta), self._to_standard(value)), jnp.nan
        )

    def cdf(self, value: ArrayLike) -> Float[Array, "..."]:
        """The distribution function, with full relative accuracy in the lower tail."""
        return jnp.exp(self.log_cdf(value))

    def survival_function(self, value: ArrayLike) -> Float[Array, "..."]:
        """One minus the distribution function, with full relative accuracy in the upper tail."""
        return jnp.exp(self.log_survival_function(value))

    def log_cdf(self, value: ArrayLike) -> Float[Array, "..."]:
        """The logarithm of `cdf`."""
        return jax.nn.log_sigmoid(self._log_odds(value))

    def log_survival_function(self, value: ArrayLike) -> Float[Array, "..."]:
        """The logarithm of `survival_function`."""
        return jax.nn.log_sigmoid(-self._log_odds(value))

    def _inverse(self, probability: ArrayLike, sign: int) -> Array:
        _, alpha, beta, _ = self._parameters()
        p = self._spread(probability)
        at_end = (p == 0) | (p == 1)
        inner = jnp.where(at_end, 0.5, p)
        odds = jnp.where(at_end, jnp.where(p == 0, -jnp.inf, jnp.inf), jnp.log(inner / (1 - inner)))
        return self._from_standard(lookup.quantile(quantile_table(alpha, beta), sign * odds))

    def quantile(self, value: ArrayLike) -> Float[Array, "..."]:
        """The inverse of `cdf`. Probabilities 0 and 1 give the ends of the support."""
        return self._inverse(value, 1)

    def inverse_survival_function(self, value: ArrayLike) -> Float[Array, "..."]:
        """`quantile(1 - value)`, without the rounding of small probabilities."""
        return self._inverse(value, -1)

    def mean(self) -> Float[Array, "..."]:
        """`loc` if alpha > 1. Otherwise infinite if one tail is heavy, and undefined (NaN) if both are."""
        alpha, beta, loc, _ = jnp.broadcast_arrays(self.alpha, self.beta, self.loc, self.scale)
        divergent = jnp.where(beta == 1, jnp.inf, jnp.where(beta == -1, -jnp.inf, jnp.nan))
        return jnp.where(alpha > 1, loc, divergent)

    def variance(self) -> Float[Array, "..."]:
        """`2 scale^2` at alpha = 2, and otherwise infinite."""
        return jnp.broadcast_to(jnp.where(self.alpha == 2, 2 * self.scale**2, jnp.inf), self.batch_shape)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        _, alpha, beta, _ = self._parameters()
        return self._from_standard(sample_s0(key, alpha, beta, shape))
