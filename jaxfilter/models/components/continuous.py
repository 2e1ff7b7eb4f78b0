"""Families for positive values and for values with outliers."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxfilter import distributions as dist
from jaxfilter.core.constraints import positive
from jaxfilter.core.parameters import param
from jaxfilter.models.components.family import Family, Table, refuse


class Gamma(Family):
    """Positive values with mean m = exp(signal), in place of `Noise` (Helske 2017).

    Args:
        shape: The variance is m² / shape, so a shape of one gives exponential values. It is a parameter.
        volatility: It must be None, because this family has no shocks.

    Example:
        >>> import jaxfilter as jf
        >>> from jaxfilter import components as c
        >>> model, y = jf.models.Structural(c.Level(0.1), c.Gamma(4.0)), [0.8, 1.4, 1.1, 0.6]
        >>> print(model.series(jf.smooth(model, y))["mean"].mean[-1].round())
        1.0
    """

    _always_possible: ClassVar[float] = 1.0

    shape: float = param(positive, default=1.0)

    def _distribution(self, signal: Float[Array, "*series"], factor: Float[Array, ""], u: PyTree) -> Any:
        return dist.Gamma(self.shape, log_rate=jnp.log(self.shape) - signal)

    def _refuse_impossible(self, y: Table | None, inputs: PyTree) -> None:
        if y is not None:
            refuse(y <= 0, y, "Gamma needs positive values", "y", "Use NaN for a missing value.")

    def _linked(self, y: Table, inputs: PyTree) -> tuple[Table, Table]:
        return np.log(y), np.zeros_like(y)

    def _scaled_to(self, covariance: Float[np.ndarray, "series series"], u: PyTree) -> Self:
        return self.replace(shape=1 / np.diag(covariance).mean())


def _identity(signal: Array) -> Array:
    return signal


class StudentT(Family):
    """The signal plus heavy-tailed noise, in place of `Noise` (Durbin and Koopman 1997).

    Args:
        df: The degrees of freedom. It is a parameter.
        scale: What multiplies a standard t variable. The deviation is larger, by sqrt(df / (df - 2)).
        volatility: A `Volatility` for the noise.

    Example:
        >>> import jaxfilter as jf
        >>> from jaxfilter import components as c
        >>> model, y = jf.models.Structural(c.Level(0.1), c.StudentT(4.0, 0.5)), [0.9, 1.2, 9.0, 0.8]
        >>> print(model.series(jf.smooth(model, y))["level"].mean[-1].round())
        1.0
    """

    _inverse_link: ClassVar[Any] = staticmethod(_identity)

    df: float = param(positive, default=5.0)
    scale: float = param(positive, default=1.0)

    def _distribution(self, signal: Float[Array, "*series"], factor: Float[Array, ""], u: PyTree) -> Any:
        return dist.StudentT(self.df, signal, self.scale * factor)
