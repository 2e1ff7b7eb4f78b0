"""White noise in the observation."""

from typing import ClassVar

from jaxtyping import Array

from jaxfilter.core import constraints
from jaxfilter.core.parameters import param
from jaxfilter.models.components.base import Component, MultivariateComponent


class Noise(Component):
    """White noise of deviation `scale`, independent in each series."""

    _role: ClassVar[str] = "noise"

    scale: float = param(constraints.non_negative, default=1.0)

    @property
    def _size(self) -> int:
        return 0


class MultivariateNoise(MultivariateComponent):
    """White noise with the matrix `covariance` across the series."""

    _role: ClassVar[str] = "noise"

    covariance: Array = param(constraints.covariance)

    @property
    def _size(self) -> int:
        return 0
