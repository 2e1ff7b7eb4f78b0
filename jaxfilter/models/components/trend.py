"""The level and the slope."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxfilter.core import constraints
from jaxfilter.core.parameters import param
from jaxfilter.models.components.base import Component, MultivariateComponent


class Level(Component):
    """A random walk with steps of deviation `scale`, from a flat prior. With None it has no shocks.

    See Harvey (1989, chapter 2).

    Args:
        scale: The deviation of a step, or None for a constant.
        volatility: A `Volatility` for the shocks.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> from jaxfilter import components as c
        >>> model, y = jf.models.Structural(c.Level(0.5), c.Noise(1.0)), [0.3, 1.2, 0.8, 1.9]
        >>> print(np.asarray(model.series(jf.smooth(model, y))["level"].mean).round(2))
        [0.86 1.   1.09 1.25]
    """

    _role: ClassVar[str] = "level"

    scale: float | None = param(constraints.non_negative, default=1.0)


class Slope(Component):
    """A random walk that is added to the level each period. With `scale=None` it is a constant drift.

    With a `Level` it makes the local linear trend (Harvey 1989, chapter 2).

    Args:
        scale: The deviation of a step of the slope, or None for a constant.
        volatility: A `Volatility` for the shocks.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> from jaxfilter import components as c
        >>> model, y = jf.models.Structural(c.Level(0.5), c.Slope(0.1), c.Noise(1.0)), [1.0, 2.0, 3.0, 4.0]
        >>> print(np.asarray(jf.forecast(model, y, horizon=3).mean).round(2))
        [5. 6. 7.]
    """

    _role: ClassVar[str] = "slope"

    scale: float | None = param(constraints.non_negative, default=1.0)

    def _loadings(self, u: PyTree) -> Float[Array, " 1"]:
        return jnp.zeros(1)


class MultivariateLevel(MultivariateComponent):
    """One level for each series, whose steps have the matrix `covariance` (Shephard 2013, equation 7).

    Args:
        covariance: That of the steps. The first levels have a flat prior.
        volatility: A `Volatility`, of which each series has its own. The correlations stay constant.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> from jaxfilter import components as c
        >>> steps = [[1.0, 0.9], [0.9, 1.0]]
        >>> model = jf.models.Structural(c.MultivariateLevel(steps), c.MultivariateNoise(0.1 * np.eye(2)))
        >>> print(np.asarray(jf.filter(model, [[0.0, 0.0], [1.0, float("nan")]]).mean[-1]).round(2))
        [0.92 0.75]
    """

    _role: ClassVar[str] = "level"

    covariance: Array = param(constraints.covariance)

    @property
    def _size(self) -> int:
        return self._num_series

    def _loadings(self, u: PyTree) -> Float[Array, "series series"]:
        return jnp.eye(self._size)
