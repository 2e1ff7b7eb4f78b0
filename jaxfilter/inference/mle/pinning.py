"""The likelihood with one element, or a function of the model, held at a value, on the same compiled code."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfilter.core.constraints import Interval
from jaxfilter.core.model import Model
from jaxfilter.inference.mle.curvature import conditional_scales
from jaxfilter.inference.mle.objective import Objective, Point
from jaxfilter.inference.space import Space
from jaxfilter.numerics.arrays import as_float
from jaxfilter.tracing import compiled

_NEWTON_STEPS, _LONGEST_MOVE = 60, 4.0


@compiled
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

    def pivoted(self, vector: Float[np.ndarray, " k"]) -> "Element":
        """The element with the pivot that suits this place; itself if that is its own."""
        return self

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


def numbers_from(function: Callable[[Model], Any], model: Model) -> np.ndarray:
    """The value of a user's function of the model."""
    value = np.asarray(found := function(model))
    if value.dtype.kind not in "fiu" or not value.size:
        raise TypeError(f"The function must return a number or an array of numbers, not {found!r}.")
    return value.astype(np.float64)


def _with_slopes(vector: Array, function: Callable[[Model], Any], space: Space, template: Model) -> Any:
    return jax.value_and_grad(lambda v: as_float(function(space.model(template, v))).reshape(()))(vector)


@dataclasses.dataclass(frozen=True, eq=False)
class Quantity(Element):
    """A function of the model in the place of an element. Its position is its value."""

    evaluate: Callable[[np.ndarray], Any]
    scales: Float[np.ndarray, " k"]
    """The rough standard error of each coordinate."""

    @classmethod
    def at_maximum(cls, objective: Objective, function: Callable[[Model], Any], point: Point) -> "Quantity":
        space, template = objective.space, objective.problem.model
        scales = conditional_scales(objective, point, np.ones(space.size, bool))[0]

        def differenced(vector: np.ndarray) -> tuple[float, np.ndarray]:
            def value(at: np.ndarray) -> float:
                with np.errstate(all="ignore"):
                    return numbers_from(function, space.concrete(template, at)).item()

            steps = np.finfo(vector.dtype).eps ** 0.25 * scales
            changes = [value(vector + step) - value(vector - step) for step in np.diag(steps)]
            return value(vector), np.array(changes) / (2 * steps)

        found = cls(
            space,
            -1,
            Interval(-math.inf, math.inf),
            0,
            False,
            compiled(_with_slopes).given(function, space, template),
            scales,
        )
        try:
            found.at(point.vector)
        except TypeError:  # It is not written in JAX.
            found = dataclasses.replace(found, evaluate=differenced)
        value, slopes = found.at(point.vector)
        if not (np.isfinite([value, *slopes]).all() and slopes.any()):
            raise ValueError(
                "A profiled function must be finite at the estimate, and change with the free parameters."
            )
        return found.pivoted(point.vector)

    def at(self, vector: Float[np.ndarray, " k"]) -> tuple[float, Float[np.ndarray, " k"]]:
        value, slopes = self.evaluate(np.asarray(vector, jnp.result_type(float)))
        return float(value), np.asarray(slopes, np.float64)

    def pivoted(self, vector: Float[np.ndarray, " k"]) -> "Quantity":
        pivot = int(np.argmax(np.abs(self.at(vector)[1]) * self.scales))
        return self if pivot == self.pivot else dataclasses.replace(self, pivot=pivot)

    def moved(self, vector: np.ndarray, position: float, *, alone: bool) -> Float[np.ndarray, " k"] | None:
        weights = self.scales**2 * (np.arange(len(vector)) == self.pivot if alone else 1.0)
        (value, slopes), share, eps = self.at(vector), 1.0, np.finfo(jnp.result_type(float)).eps
        for _ in range(_NEWTON_STEPS):
            if not (spread := float(slopes**2 @ weights)) > 0:
                break
            if abs(position - value) <= max(eps**0.6 * math.sqrt(spread), 16 * eps * abs(position)):
                return vector
            step = (position - value) * weights * slopes / spread
            step *= share / max(np.max(np.abs(step) * self.space.bounded) / _LONGEST_MOVE, 1.0)
            trial = self.at(vector + step)
            if abs(position - trial[0]) <= abs(position - value) and np.isfinite(trial[1]).all():
                vector, (value, slopes), share = vector + step, trial, 1.0
            else:
                share /= 4
        return None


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
