"""The level and the slope."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxfilter.core import constraints
from jaxfilter.core.parameters import param
from jaxfilter.models.components.base import Component, MultivariateComponent


class Level(Component):
    """A random walk with steps of deviation `scale`, from a flat prior. With None it has no shocks."""

    _role: ClassVar[str] = "level"

    scale: float | None = param(constraints.non_negative, default=1.0)


class Slope(Component):
    """A random walk that is added to the level each period. With `scale=None` it is a constant drift."""

    _role: ClassVar[str] = "slope"

    scale: float | None = param(constraints.non_negative, default=1.0)

    def _loadings(self, u: PyTree) -> Float[Array, " 1"]:
        return jnp.zeros(1)


class MultivariateLevel(MultivariateComponent):
    """One level for each series, whose steps have the matrix `covariance` (Shephard 2013, equation 7)."""

    _role: ClassVar[str] = "level"

    covariance: Array = param(constraints.covariance)

    @property
    def _size(self) -> int:
        return self._num_series

    def _loadings(self, u: PyTree) -> Float[Array, "series series"]:
        return jnp.eye(self._size)
