"""White noise in the observation."""

from typing import ClassVar

from jaxtyping import Array, Float

from jaxfilter.core import constraints
from jaxfilter.core.parameters import param
from jaxfilter.models.components.base import Component, MultivariateComponent, variance_of


class Noise(Component):
    """White noise of deviation `scale`, independent in each series."""

    role: ClassVar[str] = "noise"

    scale: float = param(constraints.non_negative, default=1.0)

    @property
    def size(self) -> int:
        return 0

    def shocks(self) -> Float[Array, "1 1"]:
        return variance_of(self.scale).reshape(1, 1)


class MultivariateNoise(MultivariateComponent):
    """White noise with the matrix `covariance` across the series."""

    role: ClassVar[str] = "noise"

    covariance: Array = param(constraints.covariance)

    @property
    def size(self) -> int:
        return 0
