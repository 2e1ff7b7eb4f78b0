"""Observations that see one function of the state (DeJong et al. 2007, sections 4.4 and 5.4)."""

import abc
from typing import ClassVar

from jaxtyping import Array, Float

from jaxfilter.core.model import Model


class PartlyMeasuredModel(Model):
    """A model with coordinates for its state, of which the observation depends on the first alone.

    `EIS` then gives that coordinate a piecewise sampler and the others a Gaussian one. For each value of the
    first, the state must be an affine function of the others: so it is for a linear combination, and for the
    angle of polar coordinates. The coordinates are valid where their Jacobian keeps its sign. See DeJong,
    Dharmarajan, Liesenfeld and Richard (2007).

    Example:
        >>> import jax, jax.numpy as jnp, jaxfilter as jf
        >>> from jaxfilter import distributions as dist
        >>> class Total(jf.PartlyMeasuredModel):  # only the sum of two states is seen
        ...     def initial(self): return dist.Normal(jnp.zeros(2), 1.0)
        ...     def transition(self, x, u): return dist.Normal(0.9 * x, 0.5)
        ...     def observation(self, x, u): return dist.StudentT(5.0, x[0] + x[1], 0.1)
        ...     def to_coordinates(self, x): return jnp.array([x[0] + x[1], x[1]])
        ...     def from_coordinates(self, w): return jnp.array([w[0] - w[1], w[1]])
        ...
        >>> result = jf.filter(Total(), [0.3, 1.2, 0.8, 2.0], key=jax.random.key(0))
        >>> print(type(result.method).__name__, result.mean[-1].sum().round())
        EIS 2.0
    """

    period: ClassVar[float | None] = None
    """The period of the first coordinate, if it is an angle."""

    @abc.abstractmethod
    def to_coordinates(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """The coordinates of the state `x`, with the measured one first."""

    @abc.abstractmethod
    def from_coordinates(self, coordinates: Float[Array, " n"]) -> Float[Array, " n"]:
        """The inverse of `to_coordinates`."""
