"""What a fit does for a model with regimes: where else it starts, and which of its maxima it keeps."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxfilter.core.model import Model
from jaxfilter.core.opt_in.switching import SwitchingModel
from jaxfilter.core.parameters import parameters
from jaxfilter.inference.mle.collapse import find_collapse
from jaxfilter.inference.mle.objective import Objective, Point
from jaxfilter.inference.setup import starting_vector
from jaxfilter.inference.space import Space
from jaxfilter.tracing import compiled

# Where each climb is dear, on a series longer than this, a start may trail the best by so much a time.
LONG, _MOST_BEHIND = 1000, 0.05
# Renumbering the regimes may move a simulated log-likelihood by this much.
_SIMULATED = 3.0


def with_other_starts(objective: Objective, points: list[Point]) -> list[Point]:
    """The points, and the new and promising ones among those that the model offers for its data."""
    problem, model = objective.problem, objective.problem.model
    if not isinstance(model, SwitchingModel):
        return points
    length = int(problem.last) + 1
    y, inputs = jax.tree.map(lambda rows: np.asarray(rows)[:length], (problem.y, problem.inputs))
    found = model.other_starts(y, inputs)
    if not isinstance(found, Sequence) or not all(_alike(other, model) for other in found):
        raise TypeError(
            f"{type(model).__name__}.other_starts must return a list of models of its own shapes."
        )
    given, points = len(points), list(points)
    for vector in (starting_vector(objective.space, other) for other in found):
        if not any(np.allclose(vector, point.vector, 1e-6, 0) for point in points):
            points.append(objective(vector))
    least = max(point.value for point in points) - _MOST_BEHIND * length if length > LONG else -np.inf
    return points[:given] + [point for point in points[given:] if point.value > least]


def _alike(other: object, model: SwitchingModel) -> bool:
    def shapes(each: SwitchingModel) -> dict[str, tuple[int, ...]]:
        return {name: np.shape(value) for name, value in each.params.items()}

    return isinstance(other, type(model)) and shapes(other) == shapes(model)


def best_of(objective: Objective, points: Sequence[Point]) -> Point:
    """The highest point at which no regime collapses, or else the highest."""
    ranked = sorted(points, key=lambda point: -point.value)
    sound = (point for point in ranked if not find_collapse(objective.problem, objective.space, point.vector))
    return next(sound, ranked[0]) if len(ranked) > 1 else ranked[0]


def in_order(objective: Objective, point: Point) -> Point:
    """The point with its regimes in the model's order, if the free parameters alone can put them so."""
    space, model = objective.space, objective.problem.model
    if not isinstance(model, SwitchingModel):
        return point
    found = compiled(Space.model)(space, model, np.asarray(point.vector, jnp.result_type(float)))
    if not all(p.constraint.contains(np.asarray(p.value)) for p in parameters(found).values()) or not (
        moved := _changed(found, wanted := _ordered(found))
    ):
        return point
    if moved - set(space.names):
        return point
    vector = np.array(compiled(Space.vector)(space, wanted), np.float64)
    if not np.isfinite(vector).all():
        return point
    other, digits = objective(vector), np.finfo(jnp.result_type(float)).eps ** 0.75
    # Random numbers do not follow the regimes, so a simulated likelihood moves by its error.
    slack = _SIMULATED if objective.problem.method.random else digits * np.abs(point.increments).sum()
    return other if abs(other.value - point.value) <= slack else point


def is_ordered(model: Model) -> bool:
    """Whether a model orders its regimes, and has them in that order."""
    return isinstance(model, SwitchingModel) and not _changed(model, _ordered(model))


def _ordered(model: SwitchingModel) -> SwitchingModel:
    if not _alike(found := model.ordered(), model):
        raise TypeError(f"{type(model).__name__}.ordered must return a model of its own shapes.")
    return found


def _changed(before: Model, after: Model) -> set[str]:
    values = after.params
    return {name for name, value in before.params.items() if not np.array_equal(value, values[name])}
