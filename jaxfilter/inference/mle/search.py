"""The search of one fit: its starts, and the climb from each."""

from collections.abc import Sequence

import numpy as np
import optax

from jaxfilter.core.model import Model
from jaxfilter.engine.status import FilterError
from jaxfilter.inference.mle import stochastic
from jaxfilter.inference.mle.curvature import conditional_scales
from jaxfilter.inference.mle.maximum import Maximum, first_climb, settle
from jaxfilter.inference.mle.objective import Objective, Point
from jaxfilter.inference.setup import starting_vector
from jaxfilter.support.checks import require_count


def starting_points(objective: Objective, starts: int | Sequence[Model]) -> list[Point]:
    """The starts at which the likelihood and its gradient are finite."""
    model, space = objective.problem.model, objective.space
    others = list(starts) if isinstance(starts, Sequence) else []
    if not isinstance(starts, Sequence):
        require_count("starts", starts, 1)
    if any(type(other) is not type(model) for other in others):
        raise TypeError(f"starts must be a number or a list of {type(model).__name__} models.")
    vectors = [starting_vector(space, start) for start in (model, *others)]
    points = [objective(vector) for vector in vectors]

    if isinstance(starts, int | np.integer) and starts > 1:
        spread = np.where(space.bounded, 1.0, np.abs(vectors[0]) / 2)
        if np.isfinite(points[0].value) and objective.problem.method.smooth:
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
    objective: Objective, starts: list[Point], optimizer: optax.GradientTransformation | None, max_steps: int
) -> Maximum:
    if objective.stochastic:
        return stochastic.maximise(objective, starts, optimizer, max_steps)
    climbs = []
    for start in starts:
        before = objective.evaluations
        climbs.append((first_climb(objective, start, optimizer, max_steps), objective.evaluations - before))
    point, spent = max(climbs, key=lambda climb: climb[0].value)
    return settle(objective, point, max_steps - spent if optimizer is None else 0)
