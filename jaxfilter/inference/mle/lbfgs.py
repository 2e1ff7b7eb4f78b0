"""L-BFGS (Nocedal 1980) in NumPy, so that a fit compiles nothing but its likelihood.

The line search brackets the weak Wolfe conditions, which also works where the objective has kinks (Lewis and
Overton 2013).
"""

import collections
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from jaxfilter.inference.mle.objective import Point

_SUFFICIENT_RISE, _FLATTENED_SLOPE = 1e-4, 0.9
# No transformed coordinate moves further than this in a step: far out, gradients vanish.
_LONGEST_MOVE = 2.0
_MEMORY = 20

Vector = Float[np.ndarray, " m"]


def maximise(
    objective: Callable[[np.ndarray], Point],
    start: Point,
    basis: Float[np.ndarray, "k m"],
    bounded: Bool[np.ndarray, " k"],
    tolerance: float,
    patience: int,
    steps: int,
) -> Point:
    """The best point in at most `steps` evaluations, along columns of `basis` about a standard error long.

    It stops when the maximum seems `tolerance` standard errors away, or a line fails `patience` times.
    """
    memory: collections.deque[tuple[Vector, Vector]] = collections.deque(maxlen=_MEMORY)
    position, value, gradient, best = np.zeros(basis.shape[1]), start.value, start.gradient @ basis, start
    while (slope := gradient @ (direction := _direction(gradient, memory))) > tolerance**2:
        longest = _LONGEST_MOVE / max(np.max(np.abs(basis @ direction) * bounded), 1e-300)
        step, low, high, failures = min(1.0, longest), 0.0, np.inf, 0
        while True:
            if steps <= 0 or failures >= patience:
                return best
            point = objective(start.vector + basis @ (position + step * direction))
            best, steps = point if point.value > best.value else best, steps - 1
            if point.value >= value + _SUFFICIENT_RISE * step * slope:
                if (
                    point.gradient @ basis @ direction <= _FLATTENED_SLOPE * slope
                    or step >= longest
                    or failures
                ):
                    break
                low, step = step, min(4 * step, longest)
            else:
                summit = slope * step**2 / (2 * (value - point.value + slope * step))
                high, failures = step, failures + 1
                step = np.clip(np.nan_to_num(summit), low + 0.1 * (high - low), low + 0.5 * (high - low))
        moved = point.gradient @ basis
        # A step with no sign of curvature would spoil the memory, so that starts afresh.
        if (gradient - moved) @ direction > 0:
            memory.append((step * direction, gradient - moved))
        else:
            memory.clear()
        position, value, gradient = position + step * direction, point.value, moved
    return best


def _direction(gradient: Vector, memory: collections.deque[tuple[Vector, Vector]]) -> Vector:
    """The two-loop recursion. With no memory yet, the basis is the best guess at the curvature."""
    if not memory:
        return gradient
    direction, shares = gradient, []
    for move, bend in reversed(memory):
        shares.append(move @ direction / (move @ bend))
        direction = direction - shares[-1] * bend
    move, bend = memory[-1]
    direction = direction * (move @ bend) / (bend @ bend)
    for (move, bend), share in zip(memory, reversed(shares), strict=True):
        direction = direction + (share - bend @ direction / (move @ bend)) * move
    return direction if gradient @ direction > 0 else gradient
