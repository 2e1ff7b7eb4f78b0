"""Skewed error laws (Ng 2012, section 4.4.1)."""

import math
from typing import Any

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import ArrayLike

from jaxfilter.core.constraints import interval, positive
from jaxfilter.core.parameters import param
from jaxfilter.distributions import skewed_t
from jaxfilter.distributions.log_gamma import LogOfGamma
from jaxfilter.distributions.shifted import Shifted
from jaxfilter.models.errors.base import ErrorLaw
from jaxfilter.numerics.arrays import as_float


class SkewedT(ErrorLaw):
    """The skewed t errors of Fernandez and Steel (1998), with mean 0 and variance 1.

    A `skew` of 1 is symmetric, and a larger one lengthens the right tail.

    Args:
        df: The degrees of freedom, above 2.
        skew: At 1 they are symmetric, and a larger value lengthens the right tail.

    Example:
        >>> import jaxfilter as jf
        >>> law = jf.errors.SkewedT(df=5.0, skew=2.0)
        >>> model = jf.models.ScalarLinear(None, 0.9, 1.0, 1.0, noise=law)
        >>> print(f"{law.distribution().stddev():.2f}")
        1.00
    """

    df: float = param(interval(2, math.inf), default=5.0)
    skew: float = param(positive, default=1.0)

    def distribution(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Any:
        return skewed_t.SkewedT(self.df, self.skew, loc, scale)


class LogDuration(ErrorLaw):
    """The logarithm of a positive variable with mean 1, whose spread is set by its own shape."""


class LogExponential(LogDuration):
    """The logarithm of an exponential variable with mean 1.

    It is the log error of exponential durations (Ng 2012, section 4.4.1).

    Example:
        >>> import jaxfilter as jf
        >>> law = jf.errors.LogExponential()
        >>> model = jf.models.StochasticDuration(0.0, 0.9, 0.2, noise=law)
        >>> print(f"{law.distribution().mean():.2f}")  # of the logarithm
        -0.58
    """

    def distribution(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Any:
        return Shifted(LogOfGamma(jnp.ones(())), loc, scale)


class LogWeibull(LogDuration):
    """The logarithm of a Weibull variable with mean 1. At a `shape` of 1 that is exponential.

    It is the log error of Weibull durations (Bauwens and Veredas 2004).

    Args:
        shape: The positive shape of the Weibull law. Above 1 the hazard rises.

    Example:
        >>> import jaxfilter as jf
        >>> law = jf.errors.LogWeibull(shape=2.0)
        >>> model = jf.models.StochasticDuration(0.0, 0.9, 0.2, noise=law)
        >>> print(f"{law.distribution().mean():.2f}")  # of the logarithm
        -0.17
    """

    shape: float = param(positive, default=1.0)

    def distribution(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Any:
        shape = as_float(self.shape)
        return Shifted(LogOfGamma(jnp.ones(())), loc - scale * gammaln(1 + 1 / shape), scale / shape)


class LogGamma(LogDuration):
    """The logarithm of a gamma variable with mean 1. At a `shape` of 1 that is exponential.

    It is the log error of gamma durations (Bauwens and Veredas 2004).

    Args:
        shape: The positive shape of the gamma law, whose variance is its reciprocal.

    Example:
        >>> import jaxfilter as jf
        >>> law = jf.errors.LogGamma(shape=2.0)
        >>> model = jf.models.StochasticDuration(0.0, 0.9, 0.2, noise=law)
        >>> print(f"{law.distribution().mean():.2f}")  # of the logarithm
        -0.27
    """

    shape: float = param(positive, default=1.0)

    def distribution(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Any:
        return Shifted(LogOfGamma(as_float(self.shape)), loc - scale * jnp.log(self.shape), scale)
