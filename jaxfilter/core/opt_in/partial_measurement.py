"""Observations that see one function of the state (DeJong et al. 2007, sections 4.4 and 5.4)."""

import abc
from typing import ClassVar

from jaxtyping import Array, Float

from jaxfilter.core.model import Model


class PartlyMeasuredModel(Model):
    """A model with coordinates for its state, of which the observation depends on the first alone.

    `EIS` then gives that coordinate a piecewise sampler and the others a Gaussian one. For each value of the
    first, the state must be an affine function of the others: so it is for a linear combination, and for
    the angle of polar coordinates. The coordinates are valid where their Jacobian keeps its sign.
    """

    period: ClassVar[float | None] = None
    """The period of the first coordinate, if it is an angle."""

    @abc.abstractmethod
    def to_coordinates(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """The coordinates of the state `x`, with the measured one first."""

    @abc.abstractmethod
    def from_coordinates(self, coordinates: Float[Array, " n"]) -> Float[Array, " n"]:
        """The inverse of `to_coordinates`."""
