"""Finds a maximum and judges it on the scale of the standard errors."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfilter.inference.mle import boundary
from jaxfilter.inference.mle.climbing import climb, follow
from jaxfilter.inference.mle.curvature import Curvature, basis_from, conditional_scales, measure, rough_basis
from jaxfilter.inference.mle.objective import Objective, Point

if TYPE_CHECKING:
    import optax

# A fit has converged when Newton's step is this many standard errors long, or lost in Monte Carlo error.
_CLOSE_ENOUGH = 0.05
# A transformed coordinate with a standard error above this may be on its way to a boundary.
_SUSPECT_SCALE = 0.4
_ROUNDS = 6
_REPLICATIONS = 8


class MonteCarlo(NamedTuple):
    """Replications whose spread is the Monte Carlo error of the score and of the log-likelihood."""

    gradients: Float[np.ndarray, "replications k"]
    values: Float[np.ndarray, " replications"]


class Maximum(NamedTuple):
    """Where a search ended."""

    point: Point
    curvature: Curvature
    on_boundary: Bool[np.ndarray, " k"]
    flat: Bool[np.ndarray, " k"]
    monte_carlo: MonteCarlo | None
    distance: float
    """The length of Newton's step, in standard errors."""
    converged: bool


def first_climb(
    objective: Objective, start: Point, optimizer: "optax.GradientTransformation | None", max_steps: int
) -> Point:
    """Climb from one start."""
    if optimizer is not None:
        return follow(objective, start, optimizer, max_steps)
    return climb(objective, start, rough_basis(objective, start, np.ones(len(start.vector), bool)), max_steps)


def settle(objective: Objective, point: Point, steps: int) -> Maximum:
    """Examine a candidate maximum, and climb on for at most `steps` evaluations while it is not one."""
    for _ in range(_ROUNDS):
        best, sides, basis = _survey(objective, point)
        found = None
        if best is not point and steps > 0:
            basis = rough_basis(objective, best, np.ones(len(sides), bool))
        else:
            found = _examine(objective, point, sides, basis, highest=best is point)
            if steps <= 0 or (found.converged and (objective.rough or found.distance < 1e-3)):
                return found
            best, basis = _leave_saddle(objective, point, found.curvature), found.curvature.whitened()
        before = objective.evaluations
        best = climb(objective, best, basis, steps)
        steps -= objective.evaluations - before
        if found is not None and best is point:
            return found
        point = best
    return settle(objective, point, 0)


def _examine(
    objective: Objective, point: Point, sides: np.ndarray, basis: Float[np.ndarray, "k m"], highest: bool
) -> Maximum:
    curvature = measure(objective, point, basis, sides == 0)
    basis = curvature.whitened()
    distance = float(np.linalg.norm(point.gradient @ basis))
    monte_carlo = _replicate(objective, point) if objective.problem.method.random else None
    noise = (
        0.0 if monte_carlo is None else float(np.linalg.norm(np.std(monte_carlo.gradients @ basis, axis=0)))
    )
    if objective.kinked:
        # On a kink the gradient is uncertain by the score of one observation.
        noise = math.sqrt(basis.shape[1] / max(np.count_nonzero(point.increments), 1))
    converged = highest and curvature.is_maximum and distance <= max(_CLOSE_ENOUGH, min(2.5 * noise, 1.0))
    return Maximum(
        point, curvature, sides == 1, (sides == 2) | curvature.flat, monte_carlo, distance, converged
    )


def _survey(objective: Objective, point: Point) -> tuple[Point, np.ndarray, Float[np.ndarray, "k m"]]:
    """The best point along the suspect coordinates, their level sides, and a rough basis for the others."""
    scales, correlations = conditional_scales(objective, point, np.ones(len(point.vector), bool))
    sides, best = np.zeros(len(scales), int), point
    for index in np.flatnonzero(objective.space.bounded & (scales > _SUSPECT_SCALE)):
        best, sides[index] = boundary.probe(objective, best, int(index))
    active = sides == 0
    return best, sides, basis_from(scales[active], correlations[np.ix_(active, active)], active)


def _leave_saddle(objective: Objective, point: Point, curvature: Curvature) -> Point:
    """A higher point along the direction of most upward curvature, if there is one."""
    if curvature.is_maximum:
        return point
    direction = curvature.basis @ np.linalg.eigh(curvature.observed)[1][:, 0]
    trials = [objective(point.vector + length * direction) for length in (1.0, -1.0, 0.1, -0.1)]
    return max([point, *trials], key=lambda trial: trial.value)


def _replicate(objective: Objective, point: Point) -> MonteCarlo | None:
    keys = [objective.fresh_key() for _ in range(_REPLICATIONS)]
    others = [other for key in keys if np.isfinite((other := objective(point.vector, key)).value)]
    if len(others) < 2:
        return None
    return MonteCarlo(
        np.array([other.gradient for other in others]), np.array([other.value for other in others])
    )
