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
    """

    df: float = param(interval(2, math.inf), default=5.0)
    skew: float = param(positive, default=1.0)

    def distribution(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Any:
        return skewed_t.SkewedT(self.df, self.skew, loc, scale)


class LogDuration(ErrorLaw):
    """The logarithm of a positive variable with mean 1, whose spread is set by its own shape."""


class LogExponential(LogDuration):
    """The logarithm of an exponential variable with mean 1."""

    def distribution(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Any:
        return Shifted(LogOfGamma(jnp.ones(())), loc, scale)


class LogWeibull(LogDuration):
    """The logarithm of a Weibull variable with mean 1. At a `shape` of 1 that is exponential."""

    shape: float = param(positive, default=1.0)

    def distribution(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Any:
        shape = as_float(self.shape)
        return Shifted(LogOfGamma(jnp.ones(())), loc - scale * gammaln(1 + 1 / shape), scale / shape)


class LogGamma(LogDuration):
    """The logarithm of a gamma variable with mean 1. At a `shape` of 1 that is exponential."""

    shape: float = param(positive, default=1.0)

    def distribution(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Any:
        return Shifted(LogOfGamma(as_float(self.shape)), loc - scale * jnp.log(self.shape), scale)
