"""Error laws that are mixtures of normals (Johannes, Polson and Yae 2009, sections 2.2 and 4.3)."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxfilter import distributions as dist
from jaxfilter.core.constraints import interval, positive
from jaxfilter.core.parameters import param
from jaxfilter.distributions import asymmetric_laplace
from jaxfilter.distributions.gaussian import IndependentNormal
from jaxfilter.distributions.variances import ExponentialVariance, PowerVariance, StudentVariance
from jaxfilter.models.errors.base import NormalMixture
from jaxfilter.numerics import noise
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.gamma import sample_gamma


class Normal(NormalMixture):
    """Standard normal errors.

    Example:
        >>> import jaxfilter as jf
        >>> law = jf.errors.Normal()
        >>> model = jf.models.ScalarLinear(None, 0.9, 1.0, 1.0, noise=law)
        >>> print(f"{law.distribution().stddev():.2f}")
        1.00
    """

    exact_redraw: ClassVar[bool] = True

    def distribution(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Any:
        return IndependentNormal(loc, scale)

    def mixing(self) -> None:
        return None

    def redraw(self, key: PRNGKeyArray, errors: Array, variances: Array) -> Array:
        return variances


def _redraw_exponential(key: PRNGKeyArray, errors: Array) -> Array:
    """Given a Laplace error e, at any asymmetry, 1 / v is inverse Gaussian with mean 1 / |e| and shape 1."""
    size, half = jnp.abs(errors), noise.normal(key, errors.shape) ** 2 / 2
    larger = size + half + jnp.sqrt(half * (half + 2 * size))
    return jnp.where(
        noise.uniform(key, errors.shape, 1) * (larger + size) <= larger, larger, size**2 / larger
    )


class Laplace(NormalMixture):
    """Errors of density `exp(-|e|) / 2` and variance 2, which give least absolute deviations.

    They are normal with an exponential variance of rate 1/2 (Andrews and Mallows 1974).

    Example:
        >>> import jaxfilter as jf
        >>> law = jf.errors.Laplace()
        >>> model = jf.models.ScalarLinear(None, 0.9, 1.0, 1.0, noise=law)
        >>> print(f"{law.distribution().stddev():.2f}")
        1.41
    """

    exact_redraw: ClassVar[bool] = True

    def distribution(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Any:
        return dist.Laplace(loc, scale)

    def centre_and_spread(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, math.sqrt(2)

    def mixing(self) -> Any:
        return ExponentialVariance(0.5)

    def redraw(self, key: PRNGKeyArray, errors: Array, variances: Array) -> Array:
        return _redraw_exponential(key, errors)


class AsymmetricLaplace(NormalMixture):
    """Errors whose quantile `tau` is zero, which give quantile regression. At 0.5 they are `Laplace`.

    They are `(1 - 2 tau) v + sqrt(v) z`, for an exponential v of rate `2 tau (1 - tau)` and a standard normal
    z. See Johannes, Polson and Yae (2009, section 2.2).

    Args:
        tau: The probability of a negative error, between 0 and 1.

    Example:
        >>> import jaxfilter as jf
        >>> law = jf.errors.AsymmetricLaplace(tau=0.25)
        >>> model = jf.models.ScalarLinear(None, 0.9, 1.0, 1.0, noise=law)
        >>> print(f"{law.distribution().cdf(0.0):.2f}")
        0.25
    """

    exact_redraw: ClassVar[bool] = True

    tau: float = param(interval(0, 1), default=0.5)

    def distribution(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Any:
        return asymmetric_laplace.AsymmetricLaplace(self.tau, loc, scale)

    def mixing(self) -> Any:
        return ExponentialVariance(2 * self.tau * (1 - self.tau))

    @property
    def drift(self) -> ArrayLike:
        return 1 - 2 * as_float(self.tau)

    def redraw(self, key: PRNGKeyArray, errors: Array, variances: Array) -> Array:
        return _redraw_exponential(key, errors)


class ExponentialPower(NormalMixture):
    """Errors of density proportional to `exp(-|e|^power)`, which give the Lp criterion.

    At `power = 1` they are `Laplace`, and at 2 normal with variance 1/2.

    Their mixing variance is the reciprocal of a tilted positive stable variable (West 1987; Johannes, Polson
    and Yae 2009, section 4.3).

    Args:
        power: The exponent, above 0 and at most 2.

    Example:
        >>> import jaxfilter as jf
        >>> law = jf.errors.ExponentialPower(power=2.0)
        >>> model = jf.models.ScalarLinear(None, 0.9, 1.0, 1.0, noise=law)
        >>> print(f"{law.distribution().stddev():.2f}")
        0.71
    """

    power: float = param(interval(0, 2, closed="right"), default=1.5)

    def distribution(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Any:
        return dist.GeneralizedNormal(loc, scale, self.power)

    def centre_and_spread(self) -> tuple[ArrayLike, ArrayLike]:
        power = as_float(self.power)
        return 0.0, jnp.exp((gammaln(3 / power) - gammaln(1 / power)) / 2)

    def mixing(self) -> Any:
        return PowerVariance(self.power)


def _redraw_inverse_gamma(key: PRNGKeyArray, errors: Array, df: ArrayLike) -> Array:
    return (df + errors**2) / 2 / sample_gamma(key, (as_float(df) + 1) / 2, errors.shape)


class StudentT(NormalMixture):
    """Student's t errors with `df` degrees of freedom. Above 2, their variance is df / (df - 2).

    They are normal with an inverse gamma variance (Andrews and Mallows 1974).

    Args:
        df: The degrees of freedom. Fewer give heavier tails.

    Example:
        >>> import jaxfilter as jf
        >>> law = jf.errors.StudentT(df=4.0)
        >>> model = jf.models.ScalarLinear(None, 0.9, 1.0, 1.0, noise=law)
        >>> print(f"{law.distribution().stddev():.2f}")
        1.41
    """

    exact_redraw: ClassVar[bool] = True

    df: float = param(positive, default=5.0)

    def distribution(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Any:
        return dist.StudentT(self.df, loc, scale)

    def mixing(self) -> Any:
        return StudentVariance(self.df)

    def redraw(self, key: PRNGKeyArray, errors: Array, variances: Array) -> Array:
        return _redraw_inverse_gamma(key, errors, self.df)


class Cauchy(NormalMixture):
    """Standard Cauchy errors.

    They are `StudentT(1)`, a scale mixture of normals (Andrews and Mallows 1974), and have no mean.

    Example:
        >>> import jaxfilter as jf
        >>> law = jf.errors.Cauchy()
        >>> model = jf.models.ScalarLinear(None, 0.9, 1.0, 1.0, noise=law)
        >>> print(f"{law.distribution().quantile(0.75):.2f}")
        1.00
    """

    exact_redraw: ClassVar[bool] = True

    def distribution(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Any:
        return dist.Cauchy(loc, scale)

    def mixing(self) -> Any:
        return StudentVariance(1.0)

    def redraw(self, key: PRNGKeyArray, errors: Array, variances: Array) -> Array:
        return _redraw_inverse_gamma(key, errors, 1.0)
