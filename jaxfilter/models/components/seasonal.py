"""Seasonal patterns."""

import math
import numbers
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, PyTree

from jaxfilter.core.constraints import non_negative
from jaxfilter.core.parameters import param
from jaxfilter.models.components.base import Component, rotation, variance_of
from jaxfilter.numerics.arrays import as_float
from jaxfilter.support.checks import require_count
from jaxfilter.support.limits import require_states


class Seasonal(Component):
    """A pattern that repeats every `period` times and changes slowly, from a flat prior.

    These are the dummy and the trigonometric forms of Harvey (1989, chapter 2).

    Args:
        period: The length of the pattern. It may be fractional if `harmonics` is given.
        scale: The deviation of each shock. With None the pattern is fixed.
        harmonics: By default the effects over one period sum to a shock. With this the pattern is instead a
            sum of that many sinusoids, at most half the period, each with shocks of its own.
        volatility: A `Volatility` for the shocks.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> from jaxfilter import components as c
        >>> model, y = jf.models.Structural(c.Seasonal(3, 0.1), c.Noise(0.1)), [2.0, -0.5, -1.5, 2.0]
        >>> print(np.asarray(jf.forecast(model, y, horizon=3).mean).round(2))
        [-0.5 -1.5  2. ]
    """

    _role: ClassVar[str] = "seasonal"

    period: float = eqx.field(static=True, converter=lambda n: n.item() if hasattr(n, "item") else n)
    scale: float | None = param(non_negative, default=1.0)
    harmonics: int | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.period, numbers.Real) or not 2 <= self.period < math.inf:
            raise ValueError(f"The period of Seasonal must be a number of at least 2, not {self.period!r}.")
        if self.harmonics is not None:
            require_count("harmonics", self.harmonics, 1, int(self.period // 2))
        elif self.period != int(self.period):
            raise ValueError(f"A fractional period, such as {self.period}, needs a number of harmonics.")
        remedy = "Describe the pattern by a few sinusoids, as with harmonics=5."
        require_states(self._size, f"Seasonal with a period of {self.period:,}", remedy)

    @property
    def _size(self) -> int:
        if self.harmonics is None:
            return int(self.period) - 1
        # A sinusoid of period two has no companion.
        return 2 * int(self.harmonics) - int(2 * self.harmonics == self.period)

    def _matrix(self) -> Float[Array, "size size"]:
        if self.harmonics is None:
            return as_float(np.vstack([-np.ones(self._size), np.eye(self._size)[:-1]]))
        blocks = [rotation(2 * math.pi * (j + 1) / self.period) for j in range(self.harmonics)]
        return block_diag(*blocks)[: self._size, : self._size]

    def _shocks(self) -> Float[Array, "size size"]:
        shocked = np.arange(self._size) < (1 if self.harmonics is None else self._size)
        return jnp.diag(variance_of(self.scale) * as_float(shocked))

    def _loadings(self, u: PyTree) -> Float[Array, " size"]:
        index = np.arange(self._size)
        return as_float(index == 0 if self.harmonics is None else index % 2 == 0)
