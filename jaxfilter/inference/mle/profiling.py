"""The search behind a profile: the maximum, and the walk out to both ends of the interval."""

import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import FilterError, Status
from jaxfilter.inference.mending import Choice, Mended, mended
from jaxfilter.inference.mle.objective import Objective
from jaxfilter.inference.mle.pinning import Element, Quantity
from jaxfilter.inference.mle.search import first_point, maximise, mended_maximum, status_to_mend
from jaxfilter.inference.mle.walking import MAX_STEPS, STRIDE, Walk
from jaxfilter.inference.setup import starting_vector
from jaxfilter.support.checks import tails


class Walked(NamedTuple):
    """A profile's walk, its interval, and the positions to report."""

    walk: Walk
    interval: tuple[float, float]
    positions: list[float]


def walked(
    objective: Objective,
    held: str | Callable[..., Any],
    choice: Choice,
    level: float,
    wanted: Float[np.ndarray, " n"] | None = None,
) -> Mended:
    """The `Walked` of the element with the label `held`, or of that function of the model."""
    space, choice = objective.space, choice._replace(suits=lambda other: other.method.smooth)
    start = first_point(objective, starting_vector(space, objective.problem.model), choice)
    if not np.isfinite(start.value):
        cause = "The gradient is not finite." if start.status.ok else start.status.message
        raise FilterError(f"The profile cannot start from {objective.problem.model!r}. {cause}")
    top = mended_maximum(objective, [start], None, MAX_STEPS, choice)
    critical = statistics.NormalDist().inv_cdf(tails(level)[1])

    def walk_out(problem: Problem) -> tuple[Walked | None, Status]:
        own, maximum = Objective(problem, space, objective.report), top
        if problem is objective.problem:
            own = objective
        elif np.isfinite((start := own(top.point.vector)).value):
            maximum = maximise(own, [start], None, MAX_STEPS)
        else:
            return None, status_to_mend(own, None)
        point = maximum.point
        element = (
            Element.of(space, held, point.vector)
            if isinstance(held, str)
            else Quantity.at_maximum(own, held, point)
        )
        walk = Walk(own, maximum, element)
        interval = walk.end(-1, critical), walk.end(1, critical)
        positions = walk.reached() if wanted is None else [walk.position_of(value) for value in wanted]
        # A stride that overshot the interval decides nothing.
        telling = [p for p in positions if wanted is not None] + walk.within(critical + STRIDE)
        statuses = [point.status, *(walk.at(position).status for position in telling)]
        return Walked(walk, interval, positions), next(
            (s for s in statuses if s.ok and s.warning), statuses[0]
        )

    # A doubt that is left at the maximum has been through the other filters already.
    choice = choice._replace(method=objective.problem.method) if top.point.status.warning else choice
    return mended(walk_out, objective.problem, choice)
