"""The search of one fit: its starts, and the climb from each."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxfilter.core.model import Model
from jaxfilter.engine.codes import Code
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import FilterError, Status
from jaxfilter.inference.mending import Choice, mended
from jaxfilter.inference.mle import stochastic
from jaxfilter.inference.mle.curvature import conditional_scales
from jaxfilter.inference.mle.maximum import Maximum, first_climb, settle
from jaxfilter.inference.mle.objective import Objective, Point
from jaxfilter.inference.mle.singular import past_singular
from jaxfilter.inference.mle.training import train
from jaxfilter.inference.selection import without_shortcut
from jaxfilter.inference.setup import starting_vector
from jaxfilter.support.checks import require_count

if TYPE_CHECKING:
    import optax

# A filter that moves the log-likelihood by less than this is not worth another search, unless it is sure.
_SAME_VALUE = 0.01


def first_point(objective: Objective, vector: np.ndarray, choice: Choice | None) -> Point:
    """The objective at a start. A default's shortcut is given up if it is of no use there."""
    point = objective(vector)
    useless = not np.isfinite(point.value) or point.status.warning == Code.GRID_MUST_MOVE
    if not (useless and choice and choice.method is None and objective.problem.method._provisional):
        return point
    objective.problem = without_shortcut(objective.problem)
    return objective(vector)


def starting_points(
    objective: Objective, starts: int | Sequence[Model], choice: Choice | None = None
) -> list[Point]:
    """The starts at which the likelihood and its gradient are finite."""
    model, space = objective.problem.model, objective.space
    others = list(starts) if isinstance(starts, Sequence) else []
    if not isinstance(starts, Sequence):
        require_count("starts", starts, 1)
    if any(type(other) is not type(model) for other in others):
        raise TypeError(f"starts must be a number or a list of {type(model).__name__} models.")
    vectors = [starting_vector(space, start) for start in (model, *others)]
    points = [first_point(objective, vectors[0], choice), *map(objective, vectors[1:])]

    if isinstance(starts, int | np.integer) and starts > 1:
        spread = np.where(space.bounded, 1.0, np.abs(vectors[0]) / 2)
        if np.isfinite(points[0].value) and objective.problem.method.smooth and not objective.trains:
            scales, _ = conditional_scales(objective, points[0], np.ones(space.size, bool))
            spread = np.where(space.bounded, spread, np.maximum(spread, 3 * scales))
        scatter = np.random.default_rng(0).standard_normal((starts - 1, space.size))
        points += [objective(vectors[0] + spread * row) for row in scatter]

    usable = [point for point in points if np.isfinite(point.value)]
    if not usable:
        cause = points[0].status.message
        if points[0].status.ok:
            cause = "The gradient is not finite. Look for a square root or a logarithm at zero in the model."
        raise FilterError(f"The fit cannot start from {model!r}. {cause}")
    return usable


def maximise(
    objective: Objective,
    starts: list[Point],
    optimizer: "optax.GradientTransformation | None",
    max_steps: int,
) -> Maximum:
    if objective.trains:
        ends = [train(objective, start, optimizer, max_steps) for start in starts]
        return max(ends, key=lambda end: end.point.value)
    if objective.stochastic:
        return stochastic.maximise(objective, starts, optimizer, max_steps)
    climbs = []
    for start in starts:
        before = objective.evaluations
        climbs.append((first_climb(objective, start, optimizer, max_steps), objective.evaluations - before))
    point, spent = max(climbs, key=lambda climb: climb[0].value)
    if optimizer is not None:
        return settle(objective, point, 0)
    return past_singular(objective, settle(objective, point, max_steps - spent), max_steps)


def mended_maximum(
    objective: Objective,
    starts: list[Point],
    optimizer: "optax.GradientTransformation | None",
    max_steps: int,
    choice: Choice,
) -> Maximum:
    """`maximise`, with other filters while the estimate is doubted. The objective keeps the best of them."""
    found: list[Maximum] = []

    def search(problem: Problem) -> tuple[tuple[Maximum, bool] | None, Status]:
        objective.problem, points, again = problem, starts, True
        if found:
            start, again = restart(objective, found[-1].point, [point.vector for point in starts])
            if not np.isfinite(start.value):
                return None, status_to_mend(objective, None)
            points, objective.kinked = [start], objective.kinked and not again
        found.append(
            maximise(objective, points, optimizer, max_steps)
            if again
            else found[-1]._replace(point=points[0])
        )
        return (found[-1], objective.kinked), status_to_mend(objective, found[-1].point)

    (maximum, objective.kinked), _, objective.problem, _ = mended(
        search, objective.problem, choice.for_climbing(objective.problem)
    )
    return maximum


def restart(objective: Objective, estimate: Point, starts: list[np.ndarray]) -> tuple[Point, bool]:
    """Where a new filter starts after another's `estimate`, and whether to search on from there."""
    same = objective(estimate.vector)
    if same.status.warning and abs(same.value - estimate.value) < _SAME_VALUE:
        return same, False
    # The other filter's error may have made a false maximum.
    return max([same, *map(objective, starts)], key=lambda point: point.value), True


def status_to_mend(objective: Objective, estimate: Point | None) -> Status:
    """The status by which to judge a filter's `estimate`, which is None if it could not start."""
    if estimate is not None and objective.problem.method._provisional:
        # A search that ends against the filter's own failures has not seen what lies behind them.
        near = (np.allclose(vector, estimate.vector, 1e-2, 1e-2) for vector in objective.failures)
        doubted = Status(*np.array([Code.OK, -1, Code.GRID_MUST_MOVE, 0], np.int32))
        return doubted if any(near) else estimate.status
    if estimate is not None and not (estimate.status.warning and objective.runs_away(estimate)):
        return estimate.status
    codes = (Code.OK, -1) if estimate else (Code.NOT_A_NUMBER, 0)
    return Status(*np.array([*codes, Code.OK, -1], np.int32))
