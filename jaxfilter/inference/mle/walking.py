"""Follows a smooth profile likelihood out from its maximum."""

import math

import numpy as np

from jaxfilter.inference.mle import boundary
from jaxfilter.inference.mle.climbing import climb
from jaxfilter.inference.mle.curvature import rough_basis
from jaxfilter.inference.mle.maximum import Maximum
from jaxfilter.inference.mle.objective import Objective, Point
from jaxfilter.inference.mle.pinning import Element, Pinned, Quantity
from jaxfilter.numerics.arrays import as_float

MAX_STEPS, _MAX_STRIDES, _MAX_REFINEMENTS = 500, 40, 25
# A stride aims to raise the root of the likelihood-ratio statistic by this much.
STRIDE = 0.7
# A transformed coordinate that has moved this far may be on a plateau, or stands for the end of its range.
_PLATEAU, _END = 3.0, 25.0
# A function that is accepted so many first strides away is taken to have no bound.
_FARTHEST = 1e6


class Walk:
    """The profile so far, by the position of the element. Each point starts from the nearest."""

    def __init__(self, objective: Objective, maximum: Maximum, element: Element) -> None:
        self.maximum, self.element = maximum, element
        self.origin = element.position(maximum.point.vector)
        self.points = {self.origin: maximum.point}
        self.pinned = Pinned(
            objective.problem, objective.space, objective.report, element=element, position=self.origin
        )
        self._objective = objective
        self._pivot(element, maximum.point.vector)

    def _pivot(self, element: Element, vector: np.ndarray) -> None:
        self.pinned.element, self.others = element, np.arange(len(vector)) != element.pivot
        self.basis = rough_basis(self.pinned, self.pinned(vector), self.others)

    def _pivots_anew(self, vector: np.ndarray) -> bool:
        """Give up the coordinate that holds the element best here, and say whether that is another."""
        if changed := (element := self.pinned.element.pivoted(vector)) is not self.pinned.element:
            self._pivot(element, vector)
        return changed

    def reached(self) -> list[float]:
        """The positions so far, in order, but for those beyond the range of a function."""
        return sorted(
            p
            for p, point in self.points.items()
            if np.isfinite(point.value) or not isinstance(self.element, Quantity)
        )

    def position_of(self, value: float) -> float:
        position = float(self.element.range.unconstrain(value))
        return position if math.isfinite(position) else self._limit(int(np.sign(position)))

    def _limit(self, side: int) -> float:
        """The position that stands for an end of the range."""
        ends = self.element.range.low, self.element.range.high
        if all(map(math.isinf, ends)):
            return side * math.inf
        if all(map(math.isfinite, ends)):
            return side * max(side * self.origin, -math.log(np.finfo(as_float(0).dtype).eps) - 2)
        return self.origin + side * _END * (1 if math.isfinite(ends[side > 0]) else 3)

    def at(self, position: float) -> Point:
        if position not in self.points:
            usable = (p for p, point in self.points.items() if np.isfinite(point.value))
            nearest = self.points[min(usable, key=lambda p: abs(p - position))].vector
            start = self.element.moved(nearest, position, alone=False)
            self.pinned.position = position
            if start is not None:
                self._pivots_anew(start)
            point = self.pinned(nearest if start is None else start)
            self.points[position] = (
                self._best(point) if np.isfinite(point.value) and self.others.any() else point
            )
        return self.points[position]

    def _best(self, point: Point) -> Point:
        point = climb(self.pinned, point, self.basis, MAX_STEPS)
        if self._pivots_anew(point.vector):
            point = climb(self.pinned, self.pinned(point.vector), self.basis, MAX_STEPS)
        # No gradient leads a parameter back from its boundary.
        strayed = self.maximum.on_boundary | (np.abs(point.vector - self.maximum.point.vector) > _PLATEAU)
        for index in np.flatnonzero(strayed & self.others & self.pinned.space.bounded):
            if (higher := boundary.probe(self.pinned, point, int(index)).best) is not point:
                point = climb(self.pinned, higher, rough_basis(self.pinned, higher, self.others), MAX_STEPS)
        return point

    def root(self, position: float) -> float:
        """The square root of the likelihood-ratio statistic."""
        return math.sqrt(2 * max(self.maximum.point.value - self.at(position).value, 0.0))

    def within(self, root: float) -> list[float]:
        """The positions so far whose `root` is less than this."""
        return [position for position in self.points if self.root(position) < root]

    def _first_stride(self) -> float:
        vector, curvature = self.maximum.point.vector, self.maximum.curvature
        slopes = [self.element.position(vector + 0.01 * way) - self.origin for way in curvature.whitened().T]
        stride = STRIDE * float(np.linalg.norm(slopes)) / 0.01
        if math.isfinite(self._limit(1)):
            return min(stride, 1.0) or 1.0
        for index in np.flatnonzero(self.maximum.on_boundary) if isinstance(self.element, Quantity) else ():
            (moved := vector.copy())[index] = boundary.inside(self._objective, self.maximum.point, int(index))
            stride = max(stride, abs(self.element.position(moved) - self.origin))
        return stride or abs(self.origin) or 1.0

    def end(self, side: int, critical: float) -> float:
        """Walk out on one side until the test rejects, and then find the crossing."""
        inner, stride, limit = self.origin, self._first_stride(), self._limit(side)
        if isinstance(self.element, Quantity):
            limit = inner + side * _FARTHEST * stride
        for _ in range(_MAX_STRIDES):
            outer = side * min(side * inner + stride, side * limit)
            if self.root(outer) >= critical:
                return self.element.value(self._crossing(inner, outer, critical))
            if outer == limit:
                break
            stride *= float(np.clip(STRIDE / max(self.root(outer) - self.root(inner), 1e-9), 0.5, 2.0))
            inner = outer
        return self.element.range.high if side > 0 else self.element.range.low

    def _crossing(self, inner: float, outer: float, critical: float) -> float:
        for _ in range(_MAX_REFINEMENTS):
            low, high = self.root(inner), self.root(outer)
            share = (critical - low) / (high - low)
            if min(critical - low, high - critical) < 0.01 and math.isfinite(high):
                return inner + share * (outer - inner)
            middle = inner + (outer - inner) * (
                float(np.clip(share, 0.02, 0.98)) if high < 2 * critical else 0.5
            )
            inner, outer = (middle, outer) if self.root(middle) < critical else (inner, middle)
        return (inner + outer) / 2 if math.isfinite(self.root(outer)) else inner
