"""Tells a boundary from a plateau. Both lie far out in a transformed coordinate, where gradients vanish."""

from typing import NamedTuple

import numpy as np

from jaxfilter.engine.codes import Code
from jaxfilter.inference.mle.objective import Objective, Point

_OFFSETS = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0)
_BISECTIONS = 4


class Probe(NamedTuple):
    """What lies along one coordinate."""

    best: Point
    level_sides: int
    """In how many of the two directions the likelihood never falls: 1 at a boundary, 2 if it is flat."""


def probe(objective: Objective, point: Point, index: int) -> Probe:
    """Look both ways along coordinate `index`. `best` is `point` unless another is clearly higher."""
    slack = 5e-3 if objective.rough else 1e-5
    axis = np.arange(len(point.vector)) == index
    best, level_sides = point, 0
    nearest = {sign: objective(point.vector + sign * _OFFSETS[0] * axis) for sign in (-1.0, 1.0)}
    plateau = not point.status.warning and any(abs(p.value - point.value) <= slack for p in nearest.values())
    for sign, first in nearest.items():
        level, fallen, seen = 0.0, None, []
        for offset in _OFFSETS:
            found = objective(point.vector + sign * offset * axis) if level else first
            if plateau and found.status.warning == Code.GRID_SPIKY:
                break  # The filter cannot follow a scale any nearer to zero.
            seen.append(found)
            if not np.isfinite(seen[-1].value) and level:
                break  # The value rounded onto the boundary itself.
            if seen[-1].value < point.value - slack:
                fallen = offset
                break
            level = offset
        level_sides += fallen is None
        # A plateau may rise just before it falls.
        for _ in range(_BISECTIONS):
            if fallen is None or not level:
                break
            middle = (level + fallen) / 2
            seen.append(objective(point.vector + sign * middle * axis))
            level, fallen = (level, middle) if seen[-1].value < point.value - slack else (middle, fallen)
        top = max((other.value for other in seen), default=-np.inf)
        if top > best.value + slack:
            best = next(other for other in seen if other.value >= top - slack / 10)
    return Probe(best, level_sides)


def inside(objective: Objective, point: Point, index: int) -> float:
    """A value of a coordinate on its boundary at which the likelihood has begun to fall, by under a half."""

    def fallen(offset: float) -> bool:
        moved = objective(point.vector + offset * (np.arange(len(point.vector)) == index))
        return bool(np.isfinite(moved.value) and moved.value < point.value - 0.5)

    offsets = (*_OFFSETS, 2 * _OFFSETS[-1], 4 * _OFFSETS[-1])
    far = next((sign * offset for offset in offsets for sign in (1, -1) if fallen(sign * offset)), 0.0)
    near = far / 2 if abs(far) > _OFFSETS[0] else 0.0
    while abs(far - near) > 0.5:
        middle = (near + far) / 2
        near, far = (near, middle) if fallen(middle) else (middle, far)
    return float(point.vector[index] + near)
