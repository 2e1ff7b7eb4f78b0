"""White noise in the observation."""

from typing import ClassVar, Self

import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxfilter.core import constraints
from jaxfilter.core.parameters import param
from jaxfilter.models.components.base import Component, MultivariateComponent


class Noise(Component):
    """White noise of deviation `scale`, independent in each series.

    It is the irregular component of Harvey (1989, chapter 2).

    Args:
        scale: One number, or one for each series. In that case each has its own volatility too.
        volatility: A `Volatility` for the noise.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> from jaxfilter import components as c
        >>> model, y = jf.models.Structural(c.Level(0.5), c.Noise(1.0)), [0.3, 1.2, 0.8, 1.9]
        >>> print(np.asarray(jf.forecast(model, y, horizon=3).variance).round(2))
        [1.66 1.91 2.16]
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
    """White noise with the matrix `covariance` across the series.

    With `MultivariateLevel` it makes the multivariate local level (Harvey 1989, chapter 8).

    Args:
        covariance: That of the noise.
        volatility: A `Volatility`, of which each series has its own. The correlations stay constant.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> from jaxfilter import components as c
        >>> noise = [[1.0, 0.9], [0.9, 1.0]]
        >>> model = jf.models.Structural(c.MultivariateLevel(0.1 * np.eye(2)), c.MultivariateNoise(noise))
        >>> print(np.asarray(jf.filter(model, [[0.0, 0.0], [1.0, 2.0]]).mean[-1]).round(2))
        [0.44 1.1 ]
    """

    _role: ClassVar[str] = "noise"

    covariance: Array = param(constraints.covariance)

    @property
    def _size(self) -> int:
        return 0
