"""The conjugate laws of a scale and of its reciprocal."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc, gammaln
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxfilter.distributions.base import Distribution
from jaxfilter.distributions.stable.checks import require
from jaxfilter.distributions.traits import Traits
from jaxfilter.numerics import noise
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.gamma import sample_gamma, until_accepted

_STEPS = np.linspace(-4.5, 3.0, 241)


def size_biased_mode(power: Array, precision: Array, tilt: Array) -> Float[Array, "..."]:
    """Where x^power exp(tilt x - precision x² / 2) is greatest, without cancellation at either sign."""
    total = jnp.sqrt(tilt**2 + 4 * power * precision) + jnp.abs(tilt)
    return jnp.where(tilt > 0, total / (2 * precision), 2 * power / total)


class SqrtInverseGamma(Distribution):
    """The distribution of a scale whose square is `InverseGamma(concentration, scale)`: a conjugate prior.

    It is conjugate for the deviation of normal errors (West and Harrison 1997).

    Args:
        concentration: The shape of the inverse gamma law: half the number of observations that the prior is
            worth.
        scale: Its scale: half their sum of squares.

    Example:
        >>> from jaxfilter import distributions as dist
        >>> print(f"{dist.SqrtInverseGamma(2.0, 1.0).mean():.2f}")
        0.89
    """

    concentration: Float[Array, "..."]
    scale: Float[Array, "..."]

    def __init__(self, concentration: ArrayLike, scale: ArrayLike) -> None:
        for name, value in (("concentration", concentration), ("scale", scale)):
            require(f"{name} of SqrtInverseGamma", value, lambda v: (v > 0) & (v < np.inf), "positive")
        self.concentration, self.scale = jnp.broadcast_arrays(as_float(concentration), as_float(scale))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.scale.shape

    def _traits(self) -> Traits:
        return Traits(non_negative=True, fixed_support=True)

    def _standardise(self, value: ArrayLike) -> tuple[Array, Array, Array, Array]:
        """Where the value is positive, the value if so, the gamma variable and its concentration."""
        value, concentration, scale = jnp.broadcast_arrays(as_float(value), self.concentration, self.scale)
        safe = jnp.where(value > 0, value, 1.0)
        return value > 0, safe, scale / safe**2, concentration

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        inside, value, gamma, concentration = self._standardise(value)
        density = concentration * jnp.log(gamma) - gamma - gammaln(concentration) + jnp.log(2 / value)
        return jnp.where(inside, density, -jnp.inf)

    def cdf(self, value: ArrayLike) -> Float[Array, "..."]:
        inside, _, gamma, concentration = self._standardise(value)
        return jnp.where(inside, gammaincc(concentration, gamma), 0.0)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        return jnp.sqrt(jnp.broadcast_to(self.scale, shape) / sample_gamma(key, self.concentration, shape))

    def mean(self) -> Float[Array, "..."]:
        ratio = jnp.exp(gammaln(self.concentration - 0.5) - gammaln(self.concentration))
        return jnp.where(self.concentration > 0.5, jnp.sqrt(self.scale) * ratio, jnp.inf)

    def variance(self) -> Float[Array, "..."]:
        return jnp.where(
            self.concentration > 1, self.scale / (self.concentration - 1) - self.mean() ** 2, jnp.inf
        )


class SizeBiasedNormal(Distribution):
    """The law on x > 0 with density proportional to x^power exp(-(x - centre)² / (2 scale²)).

    It is conjugate for the reciprocal of the scale of asymmetric Laplace errors, given their mixing variances
    (Johannes, Polson and Yae 2009, section 3).

    Args:
        power: The power of x, zero or more.
        centre: The mean of the normal factor.
        scale: Its deviation.

    Example:
        >>> from jaxfilter import distributions as dist
        >>> print(f"{dist.SizeBiasedNormal(1.0).mean():.2f}")  # the Rayleigh law, of mean sqrt(pi / 2)
        1.25
    """

    power: Float[Array, "..."]
    centre: Float[Array, "..."]
    scale: Float[Array, "..."]

    def __init__(self, power: ArrayLike, centre: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        require("power of SizeBiasedNormal", power, lambda v: (v >= 0) & (v < np.inf), "zero or positive")
        require("scale of SizeBiasedNormal", scale, lambda v: (v > 0) & (v < np.inf), "positive")
        self.power, self.centre, self.scale = jnp.broadcast_arrays(*map(as_float, (power, centre, scale)))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.scale.shape

    @property
    def reparameterised(self) -> bool:
        return False

    def _traits(self) -> Traits:
        return Traits(non_negative=True, fixed_support=True)

    def _integrals(self) -> tuple[Array, Array, Array]:
        """The log of the normalising integral, the mean and the variance, for unit scale."""

        def integrate(power: Array, centre: Array) -> tuple[Array, Array, Array]:
            # The trapezoid rule in log x, stretched away from the mode there.
            mode = size_biased_mode(power + 1, jnp.ones(()), centre)
            width = jax.lax.rsqrt(power + 1 + mode**2)
            logs = width * as_float(np.sinh(_STEPS))
            gaps = mode * jnp.expm1(logs)
            terms = (power + 1) * logs - gaps * (gaps / 2 + mode - centre) + as_float(np.log(np.cosh(_STEPS)))
            peak = (power + 1) * jnp.log(mode) - (mode - centre) ** 2 / 2
            weights = jax.nn.softmax(terms)
            shift = jnp.sum(weights * gaps)
            total = peak + jax.nn.logsumexp(terms) + jnp.log(width * float(_STEPS[1] - _STEPS[0]))
            return total, mode + shift, jnp.sum(weights * (gaps - shift) ** 2)

        return jnp.vectorize(integrate)(self.power, self.centre / self.scale)

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        value, power, centre, scale, total = jnp.broadcast_arrays(
            as_float(value), self.power, self.centre, self.scale, self._integrals()[0]
        )
        bias = power * jnp.log(jnp.where(value > 0, value, 1.0) / scale)
        return jnp.where(
            value > 0, bias - ((value - centre) / scale) ** 2 / 2 - total - jnp.log(scale), -jnp.inf
        )

    def mean(self) -> Float[Array, "..."]:
        return self.scale * self._integrals()[1]

    def variance(self) -> Float[Array, "..."]:
        return self.scale**2 * self._integrals()[2]

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        """By rejection. A tangent replaces the logarithm if the centre is positive, and else the square."""
        power, centre, scale = jax.lax.stop_gradient(
            [jnp.broadcast_to(part, shape) for part in (self.power, self.centre / self.scale, self.scale)]
        )
        touch = size_biased_mode(power + (centre <= 0), jnp.ones(()), centre)

        def trial(key: PRNGKeyArray) -> tuple[Array, Array]:
            normal = touch + noise.normal(key, shape, 2)
            gamma = sample_gamma(key, power + 1, shape) / (touch - centre)
            ratio = normal / touch
            bound = jnp.where(centre > 0, power * (jnp.log(ratio) - ratio + 1), -((gamma - touch) ** 2) / 2)
            value = jnp.where(centre > 0, normal, gamma)
            return value, (value > 0) & (jnp.log(noise.uniform(key, shape, 3)) < bound)

        return scale * until_accepted(trial, key)[0]
