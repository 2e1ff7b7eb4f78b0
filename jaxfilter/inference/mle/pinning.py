"""The likelihood with one element of one parameter held at a value, on the code compiled for the whole."""

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfilter.core.constraints import Interval
from jaxfilter.inference.mle.objective import Objective, Point
from jaxfilter.inference.space import Space
from jaxfilter.numerics.arrays import as_float

_NEWTON_STEPS = 60


@jax.jit(static_argnums=0)
def _element(space: Space, index: Array, vector: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda v: space.natural(v)[index])(vector)


@dataclasses.dataclass(frozen=True)
class Element:
    """One number among the natural parameters, and the coordinate that is given up to hold it."""

    space: Space
    index: int
    range: Interval
    """Its range, whose unconstrained coordinate is called its position."""
    pivot: int
    direct: bool
    """Whether the pivot is the position itself. If not, as in a covariance matrix, it is solved for."""

    @classmethod
    def of(cls, space: Space, label: str, vector: Float[np.ndarray, " k"]) -> "Element":
        index = offset = space.labels.index(label)
        for block in space.blocks:
            if offset < math.prod(block.shape):
                break
            offset -= math.prod(block.shape)
        low, high = (
            float(np.broadcast_to(e, block.shape).flat[offset]) for e in block.constraint.ends(block.shape)
        )
        found = cls(
            space, index, Interval(low, high), block.start + offset, isinstance(block.constraint, Interval)
        )
        if found.direct:
            return found
        # Prefer a coordinate that can change the element's sign, and then the one with most effect.
        value, slopes = found.at(vector)
        turns = [
            min(found.at(vector + way * axis)[0] * value for way in (-30, 30)) < 0
            for axis in np.eye(len(vector))
        ]
        return dataclasses.replace(found, pivot=int(np.lexsort((np.abs(slopes), turns))[-1]))

    def at(self, vector: Float[np.ndarray, " k"]) -> tuple[float, Float[np.ndarray, " k"]]:
        """The element's value and its gradient."""
        value, slopes = _element(self.space, np.int32(self.index), as_float(vector))
        return float(value), np.asarray(slopes, np.float64)

    def value(self, position: float) -> float:
        return float(self.range.constrain(as_float(position)))

    def position(self, vector: Float[np.ndarray, " k"]) -> float:
        return float(vector[self.pivot] if self.direct else self.range.unconstrain(self.at(vector)[0]))

    def moved(self, vector: np.ndarray, position: float, *, alone: bool) -> Float[np.ndarray, " k"] | None:
        """The vector with the element at `position`, by the pivot `alone` or by all; None if it cannot be."""
        axis = np.arange(len(vector)) == self.pivot
        if self.direct:
            return np.where(axis, position, vector)
        target, rounding = self.value(position), 64 * np.finfo(as_float(0).dtype).eps
        for _ in range(_NEWTON_STEPS):
            value, slopes = self.at(vector)
            slopes = slopes * axis if alone else slopes
            if not slopes.any():
                break
            step = (target - value) * slopes / (slopes @ slopes)
            if np.abs(step).max() <= rounding * (1 + np.abs(vector[slopes != 0]).max()):
                return vector
            vector = vector + step / max(np.abs(step).max(), 1.0)
        return vector if math.isclose(self.at(vector)[0], target, rel_tol=rounding) else None


@dataclasses.dataclass(kw_only=True)
class Pinned(Objective):
    """An objective that overrules the pivot, so as to keep an element at its `position`."""

    element: Element
    position: float

    @property
    def rough(self) -> bool:
        # A profile needs the height of each maximum, not its place, so the loose tolerances will do.
        return True

    def __call__(self, vector: Float[np.ndarray, " k"], key: PRNGKeyArray | None = None) -> Point:
        pivot, held = self.element.pivot, self.element.moved(vector, self.position, alone=True)
        point = super().__call__(vector if held is None else held, key)
        if held is None:
            return point._replace(value=-np.inf)
        slopes = np.eye(len(vector))[pivot] if self.element.direct else self.element.at(held)[1]
        return point._replace(
            gradient=point.gradient - point.gradient[pivot] * slopes / (slopes[pivot] or 1.0)
        )
