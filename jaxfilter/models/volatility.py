"""Stochastic volatility."""

import math
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxfilter import distributions as dist
from jaxfilter.core.constraints import interval, positive
from jaxfilter.core.context import Reads
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import param
from jaxfilter.distributions.gaussian import IndependentNormal
from jaxfilter.models import priors
from jaxfilter.models.moments import persistent_part, scalar_series


class StochasticVolatility(Model):
    """y = beta exp(x / 2) e, where x is a stationary AR(1) with coefficient `phi` and shocks of size `sigma`.

    The observations have mean zero, so remove the mean of the data first. See Taylor (1986), and Kim,
    Shephard and Chib (1998).

    Args:
        phi: The persistence of the log variance x, between -1 and 1.
        sigma: The deviation of its shocks.
        beta: The deviation of y where x is zero.

    Example:
        >>> import jaxfilter as jf
        >>> model, y = jf.models.StochasticVolatility(phi=0.9, sigma=0.3, beta=1.0), [0.4, -0.3, -2.5, 1.1]
        >>> print(f"{jf.log_likelihood(model, y):.2f}")
        -7.55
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

    def default_priors(self, y: ArrayLike, *, inputs: PyTree = None) -> dict[str, Any]:
        """Those of Kastner (2016) for `phi` and `sigma`; `beta` is log-normal about the size of `y`."""
        beta = priors.around(priors.root_mean_square(y))
        return {"phi": priors.persistence(), "sigma": priors.half_normal(1.0), "beta": beta}

    @classmethod
    def from_data(cls, y: ArrayLike, *, inputs: PyTree = None) -> Self:
        """Match the mean square of the data and the autocovariances of their log squares."""
        squares = scalar_series(y, cls.__name__) ** 2
        mean_square = np.nanmean(squares)
        phi, variance = persistent_part(np.log(squares + 0.01 * mean_square), lags=10)
        variance = float(np.clip(variance, 0.1, 4.0))
        beta = np.sqrt(mean_square * np.exp(-variance / 2))
        return cls(phi=phi, sigma=np.sqrt(variance * (1 - phi**2)), beta=beta)


class LeverageVolatility(StochasticVolatility):
    """Stochastic volatility in which today's error e and tomorrow's shock to x have correlation `rho`.

    For shares it is negative: a fall raises volatility. This is the timing of Harvey and Shephard (1996),
    "Estimation of an asymmetric stochastic volatility model for asset returns". The transition reads the last
    return, and after a missing one it is the plain model's, which integrates that return out exactly.

    Args:
        phi: The persistence of the log variance x, between -1 and 1.
        sigma: The deviation of its shocks.
        beta: The deviation of y where x is zero.
        rho: The correlation, between -1 and 1.

    Example:
        >>> import jaxfilter as jf
        >>> model = jf.models.LeverageVolatility(phi=0.9, sigma=0.3, beta=1.0, rho=-0.7)
        >>> fall, rise = (jf.forecast(model, [0.4, last], horizon=1).variance[0] for last in (-2.5, 2.5))
        >>> print(fall > rise)
        True
    """

    reads: ClassVar[Reads] = Reads(past=1, condition=False)

    rho: float = param(interval(-1, 1), default=0.0)

    def default_priors(self, y: ArrayLike, *, inputs: PyTree = None) -> dict[str, Any]:
        """Those of the plain model, and Beta(4, 4) for (1 + `rho`) / 2."""
        return super().default_priors(y) | {"rho": priors.correlation(4.0, 4.0)}

    def transition(self, x: Array, u: PyTree) -> Any:
        rho = jnp.where(u.known[0], self.rho, 0.0)
        error = u.past[0] * jnp.exp(-x / 2) / self.beta
        return IndependentNormal(self.phi * x + self.sigma * rho * error, self.sigma * jnp.sqrt(1 - rho**2))


class StudentVolatility(StochasticVolatility):
    """Stochastic volatility whose error e is Student's t with `nu` degrees of freedom, scaled to variance 1.

    See Chib, Nardari and Shephard (2002), "Markov chain Monte Carlo methods for stochastic volatility
    models".

    Args:
        phi: The persistence of the log variance x, between -1 and 1.
        sigma: The deviation of its shocks.
        beta: The deviation of y where x is zero.
        nu: The degrees of freedom, above 2.

    Example:
        >>> import jaxfilter as jf
        >>> model, y = jf.models.StudentVolatility(0.9, 0.3, 1.0, nu=8.0), [0.4, -0.3, -2.5, 1.1]
        >>> print(f"{jf.log_likelihood(model, y):.2f}")
        -7.49
    """

    nu: float = param(interval(2, math.inf), default=10.0)

    def observation(self, x: Array, u: PyTree) -> Any:
        return dist.StudentT(self.nu, 0.0, jnp.exp(x / 2 + jnp.log(self.beta) + jnp.log1p(-2 / self.nu) / 2))

    def default_priors(self, y: ArrayLike, *, inputs: PyTree = None) -> dict[str, Any]:
        """Those of the plain model, and an exponential law with mean 10 for `nu` - 2."""
        return super().default_priors(y) | {"nu": dist.Exponential(0.1)}
