"""Stationary components. The `scale` of each is its own deviation, whatever its other parameters."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.core.constraints import interval, non_negative
from jaxfilter.core.parameters import param
from jaxfilter.models.components.base import Component, rotation, variance_of
from jaxfilter.numerics.arrays import as_float


class Cycle(Component):
    """A damped stochastic cycle (Shephard 2013, equation 3).

    Args:
        period: Its length, above 2. It is a parameter, and the likelihood may have several peaks in it.
        scale: Its deviation. Each of its two shocks has variance `scale**2 * (1 - damping**2)`.
        damping: The share of its amplitude that is left after one period of time.
        volatility: One `Volatility` for both shocks.

    Example:
        >>> import jaxfilter as jf
        >>> from jaxfilter import components as c
        >>> model, y = jf.models.Structural(c.Cycle(4.0, damping=0.9)), [1.0, 0.0, -1.0, 0.0]
        >>> print(f"{jf.forecast(model, y, horizon=1).mean[0]:.1f}")
        0.8
    """

    _role: ClassVar[str] = "cycle"

    period: float = param(interval(2, math.inf))
    scale: float = param(non_negative, default=1.0)
    damping: float = param(interval(0, 1), default=0.9)

    @property
    def _size(self) -> int:
        return 2

    def _matrix(self) -> Float[Array, "2 2"]:
        return self.damping * rotation(2 * math.pi / self.period)

    def _shocks(self) -> Float[Array, "2 2"]:
        return (1 - self.damping**2) * self._stationary_covariance()

    def _stationary_covariance(self) -> Float[Array, "2 2"]:
        return variance_of(self.scale) * jnp.eye(2)


class AR1(Component):
    """Autoregressive noise with coefficient `phi` and deviation `scale` (Shephard 2013, equation 5).

    Args:
        phi: The coefficient, between -1 and 1.
        scale: The deviation of the component itself, not of its shock.
        volatility: A `Volatility` for the shocks.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> from jaxfilter import components as c
        >>> model, y = jf.models.Structural(c.AR1(0.5)), [0.3, 1.2, 0.8, 1.6]
        >>> print(np.asarray(jf.forecast(model, y, horizon=3).mean).round(2))
        [0.8 0.4 0.2]
    """

    _role: ClassVar[str] = "ar"

    phi: float = param(interval(-1, 1), default=0.5)
    scale: float = param(non_negative, default=1.0)

    def _matrix(self) -> Float[Array, "1 1"]:
        return as_float([[self.phi]])

    def _shocks(self) -> Float[Array, "1 1"]:
        return (1 - self.phi**2) * self._stationary_covariance()

    def _stationary_covariance(self) -> Float[Array, "1 1"]:
        return variance_of(self.scale).reshape(1, 1)


class MA1(Component):
    """Noise proportional to e + `theta` e_before, of deviation `scale` (Shephard 2013, equation 6).

    Args:
        theta: The coefficient of the shock before.
        scale: The deviation of the component itself, not of its shock.
        volatility: A `Volatility` for the shocks.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> from jaxfilter import components as c
        >>> model, y = jf.models.Structural(c.MA1(0.5)), [0.3, 1.2, 0.8, 1.9]
        >>> print(np.asarray(jf.forecast(model, y, horizon=3).mean).round(2))
        [0.88 0.   0.  ]
    """

    _role: ClassVar[str] = "ma"

    theta: float = param(interval(-1, 1), default=0.3)
    scale: float = param(non_negative, default=1.0)

    @property
    def _size(self) -> int:
        return 2

    def _matrix(self) -> Float[Array, "2 2"]:
        return jnp.eye(2, k=1)

    def _shocks(self) -> Float[Array, "2 2"]:
        response = as_float([1.0, self.theta])
        return variance_of(self.scale) / (1 + self.theta**2) * jnp.outer(response, response)

    def _stationary_covariance(self) -> Float[Array, "2 2"]:
        return self._shocks().at[0, 0].set(variance_of(self.scale))
