"""A non-linear model whose observations have frequent outliers."""

from typing import Any, Self

import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxfilter import distributions as dist
from jaxfilter.core.constraints import positive
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import param
from jaxfilter.distributions.gaussian import IndependentNormal
from jaxfilter.models.moments import scalar_series


class NonlinearOutliers(Model):
    """x' = alpha + beta x / (1 + x²) + sigma v, and y = x + e with Student's t errors of `nu` degrees.

    This is example 1 of DeJong, Dharmarajan, Liesenfeld and Richard (2007). The first state is one step from
    zero.

    Args:
        alpha: The constant of the state equation.
        beta: The coefficient of its non-linear term.
        sigma: The deviation of the normal shock.
        nu: The degrees of freedom of the errors. Gaussian filters need more than 2.

    Example:
        >>> import jaxfilter as jf
        >>> model, y = jf.models.NonlinearOutliers(nu=2.0), [0.3, 1.2, 4.0, 1.9]
        >>> print(f"{jf.log_likelihood(model, y):.1f}")
        -8.2
    """

    alpha: float = param(default=0.5)
    beta: float = param(default=0.5)
    sigma: float = param(positive, default=1.0)
    nu: float = param(positive, default=2.0)

    def initial(self) -> Any:
        return IndependentNormal(self.alpha, self.sigma)

    def transition(self, x: Array, u: PyTree) -> Any:
        return IndependentNormal(self.alpha + self.beta * x / (1 + x**2), self.sigma)

    def observation(self, x: Array, u: PyTree) -> Any:
        return dist.StudentT(self.nu, x, 1.0)

    @classmethod
    def from_data(cls, y: ArrayLike, *, inputs: PyTree = None) -> Self:
        """Match the median and the interquartile range, with no dynamics and four degrees of freedom."""
        low, median, high = np.nanquantile(scalar_series(y, cls.__name__), [0.25, 0.5, 0.75])
        return cls(alpha=median, beta=0.0, sigma=np.sqrt(max(((high - low) / 1.349) ** 2 - 1.2, 0.1)), nu=4.0)
