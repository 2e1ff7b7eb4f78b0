"""The logarithm of a gamma variable."""

import jax.numpy as jnp
from jax.scipy.special import digamma, gammainc, gammaincc, gammaln, polygamma
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxfilter.distributions.base import Distribution
from jaxfilter.distributions.traits import WHOLE_LINE, Traits
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.gamma import sample_gamma


def _bounded_exp(z: ArrayLike) -> Float[Array, "..."]:
    """Far beyond any probability it grows no further, so that gradients stay finite in float32."""
    return jnp.exp(jnp.minimum(as_float(z), 60.0))


class LogOfGamma(Distribution):
    """The distribution of the logarithm of a gamma variable of unit scale and one `concentration`."""

    concentration: Float[Array, ""]

    def _traits(self) -> Traits:
        return WHOLE_LINE

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        bounded = jnp.minimum(as_float(value), 60.0)
        return self.concentration * bounded - jnp.exp(bounded) - gammaln(self.concentration)

    def cdf(self, value: ArrayLike) -> Float[Array, "..."]:
        return gammainc(self.concentration, _bounded_exp(value))

    def survival_function(self, value: ArrayLike) -> Float[Array, "..."]:
        return gammaincc(self.concentration, _bounded_exp(value))

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        return jnp.log(sample_gamma(key, self.concentration, shape))

    def mean(self) -> Float[Array, ""]:
        return digamma(self.concentration)

    def variance(self) -> Float[Array, ""]:
        return polygamma(1, self.concentration)
