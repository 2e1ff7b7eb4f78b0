"""Chooses the weights of a penalty by the log score of held-out observations."""

import contextlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxfilter.core.model import Model
from jaxfilter.core.penalty import penalised_parts, penalty_candidates
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import FilterError
from jaxfilter.inference.mle.batch import Members, fit_batch
from jaxfilter.inference.mle.maximum import first_climb
from jaxfilter.inference.mle.objective import Objective, Point
from jaxfilter.inference.mle.search import starting_points
from jaxfilter.inference.space import Space
from jaxfilter.numerics.stacks import at

_FOLDS = 4
# A fold with fewer observations than this says too little to choose by.
_LEAST_HELD_OUT = 5
# Steps beyond these change a held-out score by far less than its noise.
_MOST_STEPS = 60


def choose_penalty(objective: Objective, starts: list[Point], max_steps: int) -> list[Point]:
    """Settle the penalty of the objective's model, and return the starts under it.

    The first candidate is the default. It stays if the data are too few, or nothing free is penalised.
    """
    candidates = penalty_candidates(objective.problem.model)
    starts, scores = _compared(objective, candidates, starts, max_steps)
    objective.problem = objective.problem.with_model(candidates[int(np.argmax(scores))])
    return [objective(start.vector) for start in starts] if scores.any() else starts


def choose_penalties(
    problem: Problem, space: Space, members: Members, max_steps: int, together: bool = False
) -> Members:
    """The members, each with the penalty and the start that `choose_penalty` gives it.

    `together`, they all get the penalty with the best total score. Their models have the `settled` form.
    With no steps to spend, each keeps its start and gets the default.
    """
    if not _is_open(problem.model):
        return members
    found = []
    for number in range(len(members.y)):
        objective = Objective(at(members, number).of(problem), space)
        model, scores = objective.problem.model, np.zeros(len(penalty_candidates(problem.model)))
        # A member that cannot start says so when it is fitted.
        with contextlib.suppress(FilterError, ValueError):
            if max_steps:
                starts = starting_points(objective, 1)
                (start,), scores = _compared(objective, penalty_candidates(model), starts, max_steps)
                model = space.model(model, jnp.asarray(start.vector, float))
        found.append((model, scores))
    total = sum(scores for _, scores in found)
    chosen = [
        penalty_candidates(model)[int(np.argmax(total if together else scores))] for model, scores in found
    ]
    arrays = (eqx.filter(model, eqx.is_array) for model in chosen)
    return members._replace(models=jax.tree.map(lambda *leaves: np.stack(leaves), *arrays))


def settled(model: Model) -> Model:
    """The model with the default in place of any weight of a penalty that is still open."""
    return penalty_candidates(model)[0] if _is_open(model) else model


def _is_open(model: Model) -> bool:
    return bool(penalised_parts(model)) and len(penalty_candidates(model)) > 1


def _compared(
    objective: Objective, candidates: list[Model], starts: list[Point], max_steps: int
) -> tuple[list[Point], Float[np.ndarray, " candidate"]]:
    """The starts after a climb under the first candidate, and the scores; zeros if there is no choice."""
    objective.problem = objective.problem.with_model(candidates[0])
    enough = _observed_times(objective).size >= _FOLDS * _LEAST_HELD_OUT
    if len(candidates) == 1 or not enough or not objective.penalty_information(starts[0].vector).any():
        return starts, np.zeros(len(candidates))
    if objective.problem.method.smooth:
        starts = [first_climb(objective, start, None, max_steps) for start in starts]
    pilot = max(starts, key=lambda point: point.value)
    return starts, held_out_scores(objective, candidates, pilot.vector, min(max_steps, _MOST_STEPS))


def _observed_times(objective: Objective) -> np.ndarray:
    y = np.asarray(objective.problem.y)
    return np.flatnonzero(np.isfinite(y).reshape(len(y), -1).any(axis=1))


def held_out_scores(
    objective: Objective, candidates: list[Model], start: Float[np.ndarray, " k"], max_steps: int
) -> Float[np.ndarray, " candidate"]:
    """Each candidate's total one-step log score, each stretch of the series scored by a fit without it."""
    problem, space = objective.problem, objective.space
    folds = np.array_split(_observed_times(objective), _FOLDS)
    y = np.repeat(np.asarray(problem.y)[None], _FOLDS, axis=0)
    for series, fold in zip(y, folds, strict=True):
        series[fold] = np.nan
    fitted = space.model(problem.model, jnp.asarray(start, float)).params
    members = [eqx.filter(model.replace(**fitted), eqx.is_array) for model in candidates for _ in folds]
    found = fit_batch(
        problem,
        space,
        y=np.concatenate([y] * len(candidates)),
        models=jax.tree.map(lambda *leaves: np.stack(leaves), *members),
        max_steps=max_steps,
    )
    scores = np.full(len(members), -np.inf)
    for number in np.flatnonzero(~np.isnan(found.log_likelihood)):
        scores[number] = objective(found.vector[number]).increments[folds[number % _FOLDS]].sum()
    return scores.reshape(-1, _FOLDS).sum(axis=1)
