"""Counts with a changing rate."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxfilter import distributions as dist
from jaxfilter.core.constraints import interval, positive
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import param
from jaxfilter.distributions.gaussian import IndependentNormal
from jaxfilter.models import priors
from jaxfilter.models.moments import persistent_part, scalar_series


class PoissonCounts(Model):
    """y is Poisson with mean rate exp(x), where x is a stationary AR(1) as in `StochasticVolatility`.

    See Zeger (1988), and Chan and Ledolter (1995).

    Args:
        phi: The persistence of x, between -1 and 1.
        sigma: The deviation of its shocks.
        rate: The mean count where x and the inputs are zero.
        coefficients: With these the inputs are a matrix of regressors, and the log mean gains
            `u @ coefficients`.

    Example:
        >>> import jaxfilter as jf
        >>> model, y = jf.models.PoissonCounts(phi=0.9, sigma=0.2, rate=5.0), [4, 7, 0, 5]
        >>> print(f"{jf.log_likelihood(model, y):.1f}")
        -11.1
    """

    phi: float = param(interval(-1, 1))
    sigma: float = param(positive)
    rate: float = param(positive)
    coefficients: Array | None = param(default=None)

    def initial(self) -> Any:
        return IndependentNormal(0.0, self.sigma / jnp.sqrt(1 - self.phi**2))

    def transition(self, x: Array, u: PyTree) -> Any:
        return IndependentNormal(self.phi * x, self.sigma)

    def observation(self, x: Array, u: PyTree) -> Any:
        if (u is None) != (self.coefficients is None):
            raise ValueError("PoissonCounts needs both coefficients and inputs, or neither.")
        effect = 0.0 if self.coefficients is None else jnp.vdot(u, self.coefficients)
        return dist.Poisson(log_rate=x + (jnp.log(self.rate) + effect))

    def default_priors(self, y: ArrayLike, *, inputs: PyTree = None) -> dict[str, Any]:
        """A uniform `phi`, a half-normal `sigma` and a log-normal `rate`. Coefficients have no default."""
        rate = priors.around(priors.root_mean_square(y), 2.0)
        return {"phi": dist.Uniform(-1.0, 1.0), "sigma": priors.half_normal(1.0), "rate": rate}

    @classmethod
    def from_data(cls, y: ArrayLike, *, inputs: PyTree = None) -> Self:
        """Match the mean and the autocovariances of the counts; coefficients start at zero."""
        counts = scalar_series(y, cls.__name__)
        bad = np.flatnonzero((counts < 0) | (counts % 1 > 0))
        if len(bad):
            raise ValueError(
                f"y must hold whole non-negative counts, but is {counts[bad[0]]:g} at index {bad[0]}."
            )
        mean = np.nanmean(counts)
        phi, covariance = persistent_part(counts, lags=2)
        variance = max(np.log1p(covariance / mean**2), 0.1 / (1 + mean))
        coefficients = None if inputs is None else jnp.zeros(np.shape(inputs)[1:])
        return cls(phi, np.sqrt(variance * (1 - phi**2)), mean * np.exp(-variance / 2), coefficients)
