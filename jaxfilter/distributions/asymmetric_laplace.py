"""The distribution whose likelihood is the criterion of quantile regression."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxfilter.distributions.base import Distribution
from jaxfilter.distributions.stable.checks import require
from jaxfilter.distributions.traits import WHOLE_LINE, Traits
from jaxfilter.numerics import noise
from jaxfilter.numerics.arrays import as_float


class AsymmetricLaplace(Distribution):
    """The check-exponential law, with a share `tau` of its mass below `loc`.

    With z = (x - loc) / scale, its density is `2 tau (1 - tau) exp(-|z| - (2 tau - 1) z) / scale` (Johannes,
    Polson and Yae 2009, section 2.1). At `tau = 0.5` it is `Laplace(loc, scale)`.

    Args:
        tau: The probability below `loc`, between 0 and 1.
        loc: The mode, which is the quantile `tau`.
        scale: A positive scale.

    Example:
        >>> from jaxfilter import distributions as dist
        >>> print(f"{dist.AsymmetricLaplace(0.25, loc=3.0).cdf(3.0):.2f}")
        0.25
    """

    tau: Float[Array, "..."]
    loc: Float[Array, "..."]
    scale: Float[Array, "..."]

    def __init__(self, tau: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        require("tau of AsymmetricLaplace", tau, lambda p: (p > 0) & (p < 1), "in (0, 1)")
        self.tau, self.loc, self.scale = as_float(tau), as_float(loc), as_float(scale)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.tau.shape, self.loc.shape, self.scale.shape)

    def _with(self, value: ArrayLike) -> list[Array]:
        return jnp.broadcast_arrays(as_float(value), self.tau, self.loc, self.scale)

    def _decay(self, value: ArrayLike) -> tuple[Array, Array, Array, Array]:
        """Whether the value is below `loc`, the log of its density over the peak's, tau and the scale."""
        value, tau, loc, scale = self._with(value)
        z = (value - loc) / scale
        return z < 0, -2 * z * jnp.where(z < 0, tau - 1, tau), tau, scale

    def _traits(self) -> Traits:
        return WHOLE_LINE

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        _, decay, tau, scale = self._decay(value)
        return decay + jnp.log(2 * tau * (1 - tau) / scale)

    def cdf(self, value: ArrayLike) -> Float[Array, "..."]:
        below, decay, tau, _ = self._decay(value)
        return jnp.where(below, tau * jnp.exp(decay), 1 - (1 - tau) * jnp.exp(decay))

    def survival_function(self, value: ArrayLike) -> Float[Array, "..."]:
        below, decay, tau, _ = self._decay(value)
        return jnp.where(below, 1 - tau * jnp.exp(decay), (1 - tau) * jnp.exp(decay))

    def quantile(self, value: ArrayLike) -> Float[Array, "..."]:
        p, tau, loc, scale = self._with(value)
        decay = jnp.log(jnp.where(p < tau, p / tau, (1 - p) / (1 - tau)))
        return loc + scale * decay / (2 * jnp.where(p < tau, 1 - tau, -tau))

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        return self.quantile(noise.uniform(key, shape))

    def mean(self) -> Float[Array, "..."]:
        _, tau, loc, scale = self._with(0.0)
        return loc + scale * (1 - 2 * tau) / (2 * tau * (1 - tau))

    def variance(self) -> Float[Array, "..."]:
        _, tau, _, scale = self._with(0.0)
        return scale**2 * (1 / tau**2 + 1 / (1 - tau) ** 2) / 4

    def _centre_and_spread(self) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        return self.mean(), self.stddev()
