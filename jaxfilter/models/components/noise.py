"""White noise in the observation."""

from typing import ClassVar, Self

import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxfilter.core import constraints
from jaxfilter.core.parameters import param
from jaxfilter.models.components.base import Component, MultivariateComponent


class Noise(Component):
    """White noise of deviation `scale`, independent in each series.

    `scale` is one number, or one for each series. In that case each has its own volatility too.
    """

    _role: ClassVar[str] = "noise"

    scale: Array | np.ndarray | float = param(constraints.non_negative, default=1.0)

    def _takes_array(self, field: str) -> bool:
        return np.ndim(self.scale) == 1

    @property
    def _num_series(self) -> int | None:
        return np.size(self.scale) if np.ndim(self.scale) else None

    @property
    def _size(self) -> int:
        return 0

    def _scaled_to(self, covariance: Float[np.ndarray, "series series"], u: PyTree) -> Self:
        variances = np.diag(covariance)
        return self.replace(scale=np.sqrt(variances if self._num_series else variances.mean()))


class MultivariateNoise(MultivariateComponent):
    """White noise with the matrix `covariance` across the series."""

    _role: ClassVar[str] = "noise"

    covariance: Array = param(constraints.covariance)

    @property
    def _size(self) -> int:
        return 0
