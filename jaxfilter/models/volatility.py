"""Stochastic volatility."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxfilter.core.constraints import interval, positive
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import param
from jaxfilter.distributions.gaussian import IndependentNormal
from jaxfilter.models.moments import persistent_part, scalar_series


class StochasticVolatility(Model):
    """y = beta exp(x / 2) e, where x is a stationary AR(1) with coefficient `phi` and shocks of size `sigma`.

    The observations have mean zero, so remove the mean of the data first.
    """

    phi: float = param(interval(-1, 1))
    sigma: float = param(positive)
    beta: float = param(positive)

    def initial(self) -> Any:
        return IndependentNormal(0.0, self.sigma / jnp.sqrt(1 - self.phi**2))

    def transition(self, x: Array, u: PyTree) -> Any:
        return IndependentNormal(self.phi * x, self.sigma)

    def observation(self, x: Array, u: PyTree) -> Any:
        # As one exponential, the density needs no logarithm for each particle.
        return IndependentNormal(0.0, jnp.exp(x / 2 + jnp.log(self.beta)))

    @classmethod
    def from_data(cls, y: ArrayLike, *, inputs: PyTree = None) -> Self:
        """Match the mean square of the data and the autocovariances of their log squares."""
        squares = scalar_series(y, cls.__name__) ** 2
        mean_square = np.nanmean(squares)
        phi, variance = persistent_part(np.log(squares + 0.01 * mean_square), lags=10)
        variance = float(np.clip(variance, 0.1, 4.0))
        beta = np.sqrt(mean_square * np.exp(-variance / 2))
        return cls(phi=phi, sigma=np.sqrt(variance * (1 - phi**2)), beta=beta)
