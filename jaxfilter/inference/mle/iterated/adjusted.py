"""Monte Carlo adjusted profiles (Ionides, Breto, Park, Smith and King 2017)."""

import statistics
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfilter.engine.problem import Problem
from jaxfilter.inference.mle.iterated.swarms import Swarms
from jaxfilter.inference.mle.iterated.verb import COOLING, NUM_ITERATIONS, searched
from jaxfilter.inference.mle.pinning import Element
from jaxfilter.inference.setup import starting_vector
from jaxfilter.inference.space import Space
from jaxfilter.support.progress import progress_bar

Line = Float[np.ndarray, " n"]

LEAST_POINTS = 8
_SPAN, _POINTS, _FINE = 0.75, 20, 400
# The pilot looks so many units to each side, and the profile reaches to where it has dropped this much.
_PILOT, _DROP = np.array([0.04, 0.12, 0.35, 1.0, 3.0, 8.0]), 5.0


class Adjusted(NamedTuple):
    """A smooth curve through noisy log-likelihoods, and the interval that allows for their noise."""

    positions: Line
    curve: Line
    cutoff: float
    """How far the curve may drop inside the interval."""
    ends: tuple[float, float]
    """An end is infinite if the curve never drops so far on that side."""


def _local_quadratic(x: Line, y: Line, centre: float) -> tuple[Line, Float[np.ndarray, "3 3"]]:
    """The coefficients of 1, x - centre and its square under tricube weights, and their covariance."""
    distances = np.abs(x - centre)
    reach = np.sort(distances)[max(int(_SPAN * len(x)), 5) - 1] * (1 + 1e-9)
    roots = np.sqrt(np.maximum(1 - (distances / reach) ** 3, 0.0) ** 3)
    design = roots[:, None] * np.vander(x - centre, 3, increasing=True)
    coefficients = np.linalg.lstsq(design, roots * y)[0]
    variance = np.sum((roots * y - design @ coefficients) ** 2) / max(np.count_nonzero(roots) - 3, 1)
    return coefficients, variance * np.linalg.pinv(design.T @ design)


def adjust(x: Line, y: Line, level: float) -> Adjusted:
    """Smooth the values `y` at `x`, and widen the likelihood-ratio cutoff by the error of the summit."""
    fine = np.linspace(x.min(), x.max(), _FINE)
    curve = np.array([_local_quadratic(x, y, centre)[0][0] for centre in fine])
    (_, slope, bend), covariance = _local_quadratic(x, y, fine[np.argmax(curve)])
    # The summit is at -slope / (2 bend). Where the curve has none, as at a boundary, its height is in doubt.
    change = np.array([0.0, -1 / (2 * bend), slope / (2 * bend**2)]) if bend < 0 else np.zeros(3)
    inside = 0 < np.argmax(curve) < _FINE - 1 and bend < 0
    widening = -bend * change @ covariance @ change if inside else covariance[0, 0] ** 0.5
    cutoff = statistics.NormalDist().inv_cdf((1 + level) / 2) ** 2 * (widening + 0.5)
    low, high = np.flatnonzero(curve >= curve.max() - cutoff)[[0, -1]]
    return Adjusted(
        fine,
        curve,
        float(cutoff),
        (fine[low] if low else -np.inf, fine[high] if high < _FINE - 1 else np.inf),
    )


def profiled(
    problem: Problem, space: Space, label: str, values: Line | None, progress: bool | None
) -> tuple[Element, Float[np.ndarray, "n k"], Line]:
    """The element, and the best vectors with their log-likelihoods at `values` of it or about the maximum."""
    if not (element := Element.of(space, label, starting_vector(space, problem.model))).direct:
        raise ValueError(f"Without a gradient, {label} cannot be held while the rest of its array moves.")
    top, swarms = searched(problem, space, progress=progress)
    best, pivot = starting_vector(space, top.model), element.pivot
    if values is not None:
        return element, *_along(swarms, best, pivot, np.asarray(element.range.unconstrain(values)), progress)
    offsets = _PILOT * swarms.units[pivot]
    _, levels = _along(swarms, best, pivot, best[pivot] + np.r_[-offsets, offsets], progress)
    drops = (max(top.log_likelihood, levels.max()) - levels).reshape(2, -1)
    low, high = (_reach(offsets, side) for side in drops)
    return element, *_along(swarms, best, pivot, best[pivot] + np.linspace(-low, high, _POINTS), progress)


def _reach(offsets: Line, drops: Line) -> float:
    """Where the drop reaches its aim, if its root is linear between the offsets."""
    roots = np.sqrt(np.maximum.accumulate(np.clip(np.r_[0.0, drops], 0.0, 100 * _DROP)))
    return float(np.interp(_DROP**0.5, roots, np.r_[0.0, offsets]))


def _along(
    swarms: Swarms, best: Line, pivot: int, positions: Line, progress: bool | None
) -> tuple[Float[np.ndarray, "n k"], Line]:
    vectors, held = np.tile(best, (len(positions), 1)), np.arange(len(best)) == pivot
    vectors[:, pivot] = positions
    if len(best) > 1:
        with progress_bar("Profiling", NUM_ITERATIONS // 2, progress) as advance:
            vectors = swarms.climb(
                vectors, swarms.steps * ~held, NUM_ITERATIONS // 2, COOLING, advance
            ).vectors
    return vectors, swarms.evaluate(vectors)[0]
