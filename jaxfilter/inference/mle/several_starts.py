"""Climbs from all the starts of a model with regimes at once, so that their evaluations share calls."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.batching.lockstep import Ask, lockstep
from jaxfilter.core.model import Model
from jaxfilter.core.opt_in.switching import SwitchingModel
from jaxfilter.engine.problem import Problem
from jaxfilter.inference.mle.maximum import Maximum, first_climb, settle
from jaxfilter.inference.mle.objective import Objective, Point, packed, unpacked
from jaxfilter.inference.mle.regimes import LONG, best_of, in_order, with_other_starts
from jaxfilter.inference.space import Space
from jaxfilter.tracing import compiled

_MOST_AT_ONCE = 8


class _Scout(Objective):
    """An objective for a climb that only needs the height of its maximum, so loose tolerances will do."""

    @property
    def rough(self) -> bool:
        return True


def scouted(
    objective: Objective, points: list[Point], starts: int | Sequence[Model], optimizer: Any, max_steps: int
) -> list[Point]:
    """The starts for the search proper: for a model with regimes, only the best of the rough maxima."""
    problem = objective.problem
    if not (isinstance(problem.model, SwitchingModel) or problem.structure._counts):
        return points
    points = points if isinstance(starts, Sequence) else with_other_starts(objective, points)
    if len(points) == 1 or optimizer is not None or problem.method.random or objective.trains:
        return points
    return [in_order(objective, best_of(objective, _climbed(objective, points, max_steps)))]


def ordered(objective: Objective, maximum: Maximum) -> Maximum:
    """The maximum with its regimes in order."""
    point = maximum.point if objective.stochastic or objective.trains else in_order(objective, maximum.point)
    return maximum if point is maximum.point else settle(objective, point, 0)


def _each(vectors: Float[Array, "batch k"], problem: Problem, space: Space) -> Any:
    return jax.vmap(lambda vector: packed(vector, problem, space))(vectors)


def _climbed(objective: Objective, points: list[Point], max_steps: int) -> list[Point]:
    problem, space, width = objective.problem, objective.space, min(len(points), _MOST_AT_ONCE)
    together = compiled(_each, problem.method._heavy).given(problem.padded(), space)
    # On a CPU a shared call saves only its own cost, which a long series dwarfs.
    alone = len(problem.y) > LONG and jax.default_backend() == "cpu"

    def task(number: int, ask: Ask) -> Point:
        scout = _Scout(problem, space, objective.report, evaluate=lambda vector, *_: ask(vector))
        point = first_climb(scout, points[number], None, max_steps)
        objective.evaluations += scout.evaluations
        return point

    def answer(_: list[int], vectors: list[Any]) -> list[Any]:
        if alone or len(vectors) <= width // 4:
            return [objective.evaluate(vector, problem, space) for vector in vectors]
        numbers, codes = map(np.asarray, together(np.stack(vectors + vectors[-1:] * (width - len(vectors)))))
        return [unpacked(numbers[i], codes[i], space.size, len(problem.y)) for i in range(len(vectors))]

    return lockstep(task, len(points), answer, width)
