"""Components in continuous time, which move by the gap since the last row."""

import abc
import dataclasses
import math
import numbers
from collections.abc import Iterable
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, PyTree

from jaxfilter.core.constraints import non_negative, positive
from jaxfilter.core.parameters import param
from jaxfilter.engine.filter import count_field
from jaxfilter.models.components.base import Component, rotation, variance_of
from jaxfilter.numerics import sde
from jaxfilter.numerics.arrays import as_float
from jaxfilter.support.checks import require_choice, require_count
from jaxfilter.support.dates.spacing import SECONDS_IN


class Process(Component):
    """A linear stochastic differential equation. `unit` is that in which dates are counted."""

    unit: str = eqx.field(default="day", static=True, kw_only=True)

    def __check_init__(self) -> None:
        require_choice("unit", self.unit, SECONDS_IN)

    @property
    def _steps_by_row(self) -> bool:
        return self.volatility is not None

    @abc.abstractmethod
    def _over(self, gap: Float[Array, ""]) -> sde.Step:
        """The exact step over a gap."""

    @abc.abstractmethod
    def _paced(self, times: Float[np.ndarray, " time"]) -> Self:
        """A copy for observations at these times, whose `scale` is so far that of one usual step."""

    def _patterns(self, times: Float[np.ndarray, " time"]) -> Float[np.ndarray, "time k"]:
        """What it could add to the series if it had no shocks, beyond a line."""
        return np.zeros((len(times), 0))


def unit_among(parts: Iterable[Component]) -> str | None:
    """The unit of time that the processes among `parts` share; None if there are none."""
    units = sorted({part.unit for part in parts if isinstance(part, Process)})
    if len(units) > 1:
        raise ValueError(f"The components must share one unit of time, but have {' and '.join(units)}.")
    return next(iter(units), None)


def _usual_gap(times: Float[np.ndarray, " time"]) -> float:
    return float(np.ptp(times) / max(len(times) - 1, 1)) or 1.0


class _Decaying(Process):
    """A Matérn process, whose smoothness is half less than its size."""

    _role: ClassVar[str] = "process"

    timescale: float | None = param(positive, default=None)
    scale: float = param(non_negative, default=1.0)

    def _over(self, gap: Float[Array, ""]) -> sde.Step:
        if self.timescale is None:
            raise ValueError(f"{type(self).__name__} needs a timescale. Give one, or start from the data.")
        constant = self.timescale / math.sqrt(2 * self._size - 1)
        recalls = gap < sde.FORGOTTEN * constant
        time = jnp.where(recalls, jnp.where(recalls, gap, 0.0) / constant, sde.FORGOTTEN)
        matrix, shocks = sde.matern_step(time, self._size)
        return matrix, variance_of(self.scale) * shocks

    def _stationary_covariance(self) -> Float[Array, "size size"]:
        return variance_of(self.scale) * as_float(sde.matern_covariance(self._size))

    def _paced(self, times: Float[np.ndarray, " time"]) -> Self:
        if self.timescale is not None:
            return self
        # Far from the gaps, or from the span of the data, the likelihood is flat in the timescale.
        timescale = _usual_gap(times) * len(times) ** (1 / 3)
        return dataclasses.replace(self, timescale=timescale, scale=2 * self.scale)


class Matern(_Decaying):
    """A stationary Gaussian process with the Matérn covariance, as a state of nu + 1/2 numbers.

    See Hartikainen and Särkkä (2010), "Kalman filtering and smoothing solutions to temporal Gaussian process
    regression models", and for the covariance Rasmussen and Williams (2006, chapter 4).

    Args:
        timescale: The length scale l. At a distance d the correlation is (1 + r) exp(-r) for nu = 1.5, with
            r = sqrt(2 nu) d / l. If it is left out, `Structural.from_data` chooses a start.
        scale: Its deviation.
        volatility: A `Volatility` for the shocks. It takes one step a row, whatever the gap.
        unit: The unit of time for dates, from "second" to "year".
        nu: The smoothness: 0.5, 1.5, 2.5 or 3.5. Paths have nu - 1/2 derivatives.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> from jaxfilter import components as c
        >>> model, y = jf.models.Structural(c.Matern(3.0, nu=2.5), c.Noise(0.5)), [0.3, 1.2, 0.8, 1.9]
        >>> series = model.series(jf.smooth(model, y, inputs=jf.Gaps([0.0, 0.1, 3.5, 1.0])))
        >>> print(np.asarray(series["signal"].mean).round(1))
        [0.7 0.7 1.1 1.3]
    """

    nu: float = eqx.field(default=1.5, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.nu not in (0.5, 1.5, 2.5, 3.5):
            raise ValueError(f"The nu of Matern must be 0.5, 1.5, 2.5 or 3.5, not {self.nu!r}.")

    @property
    def _size(self) -> int:
        return int(self.nu + 0.5)


class OrnsteinUhlenbeck(_Decaying):
    """The continuous-time AR(1): a stationary process with correlation exp(-d / timescale) at a distance d.

    See Uhlenbeck and Ornstein (1930), "On the theory of the Brownian motion". It has mean zero, so add
    `Level(None)` for another.

    Args:
        timescale: The time in which a deviation shrinks by the factor e. If it is left out,
            `Structural.from_data` chooses a start.
        scale: Its deviation.
        volatility: A `Volatility` for the shocks. It takes one step a row, whatever the gap.
        unit: The unit of time for dates, from "second" to "year".

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> from jaxfilter import components as c
        >>> model, y = jf.models.Structural(c.OrnsteinUhlenbeck(2.0), c.Noise(0.5)), [0.3, 1.2, 0.8, 1.9]
        >>> series = model.series(jf.smooth(model, y, inputs=jf.Gaps([0.0, 0.1, 3.5, 1.0])))
        >>> print(np.asarray(series["signal"].mean).round(1))
        [0.6 0.8 0.9 1.5]
    """


class IntegratedRandomWalk(Process):
    """A level whose slope is Brownian motion, from a flat prior. With noise, it is a cubic spline.

    See Wecker and Ansley (1983), "The signal extraction approach to nonlinear regression and spline
    smoothing".

    Args:
        scale: The deviation of that Brownian motion after one unit of time. With None it is a polynomial.
        volatility: A `Volatility` for the shocks. It takes one step a row, whatever the gap.
        unit: The unit of time for dates, from "second" to "year".
        order: The number of integrations, up to 2. With 0 the level is itself Brownian motion.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> from jaxfilter import components as c
        >>> model, y = jf.models.Structural(c.IntegratedRandomWalk(0.1), c.Noise(0.5)), [0.3, 1.2, 0.8, 1.9]
        >>> series = model.series(jf.smooth(model, y, inputs=jf.Gaps([0.0, 0.1, 3.5, 1.0])))
        >>> print(np.asarray(series["signal"].mean).round(1))
        [0.7 0.7 1.3 1.5]
    """

    _role: ClassVar[str] = "level"

    scale: float | None = param(non_negative, default=1.0)
    order: int = count_field(1, kw_only=True)

    def __check_init__(self) -> None:
        require_count("order", self.order, 0, 2)

    @property
    def _size(self) -> int:
        return self.order + 1

    def _over(self, gap: Float[Array, ""]) -> sde.Step:
        matrix, shocks = sde.integrated_step(gap, self._size)
        return matrix, variance_of(self.scale) * shocks

    def _paced(self, times: Float[np.ndarray, " time"]) -> Self:
        if self.scale is None:
            return self
        return self.replace(scale=self.scale * 0.1**self.order / _usual_gap(times) ** (self.order + 0.5))


class Periodic(Process):
    """A sum of sinusoids that repeats after the time `period` and changes slowly, from a flat prior.

    It is the trigonometric `Seasonal` in continuous time (Harvey 1989, "Forecasting, Structural Time Series
    Models and the Kalman Filter", chapter 9).

    Args:
        period: The length of the pattern, in units of time.
        scale: The deviation of each coefficient's change in one unit of time. With None the pattern is fixed.
        volatility: A `Volatility` for the shocks. It takes one step a row, whatever the gap.
        unit: The unit of time for dates, from "second" to "year".
        harmonics: The number of sinusoids.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> from jaxfilter import components as c
        >>> model, y = jf.models.Structural(c.Periodic(7.0, None), c.Noise(0.5)), [0.3, 1.2, 0.8, 1.9]
        >>> series = model.series(jf.smooth(model, y, inputs=jf.Gaps([0.0, 0.1, 3.5, 1.0])))
        >>> print(np.asarray(series["signal"].mean).round(1))
        [ 0.4  0.2 -0.2  1.9]
    """

    _role: ClassVar[str] = "seasonal"

    period: float = eqx.field(static=True, converter=lambda n: n.item() if hasattr(n, "item") else n)
    scale: float | None = param(non_negative, default=1.0)
    harmonics: int = count_field(1, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.period, numbers.Real) or not 0 < self.period < math.inf:
            raise ValueError(f"The period of Periodic must be a positive number, not {self.period!r}.")
        require_count("harmonics", self.harmonics, 1)

    @property
    def _size(self) -> int:
        return 2 * self.harmonics

    def _over(self, gap: Float[Array, ""]) -> sde.Step:
        angle = 2 * math.pi * (gap / self.period % 1)
        blocks = [rotation(angle * (j + 1)) for j in range(self.harmonics)]
        return block_diag(*blocks), variance_of(self.scale) * gap * jnp.eye(self._size)

    def _loadings(self, u: PyTree) -> Float[Array, " size"]:
        return as_float(np.arange(self._size) % 2 == 0)

    def _paced(self, times: Float[np.ndarray, " time"]) -> Self:
        return self if self.scale is None else self.replace(scale=self.scale / math.sqrt(_usual_gap(times)))

    def _patterns(self, times: Float[np.ndarray, " time"]) -> Float[np.ndarray, "time k"]:
        angles = 2 * np.pi * np.outer(times, np.arange(1, self.harmonics + 1)) / self.period
        return np.hstack([np.cos(angles), np.sin(angles)]).round(12)
