"""Many fits at once. Each runs the search that `fit` runs, and their evaluations share compiled calls."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxfilter.batching.lockstep import Ask, lockstep
from jaxfilter.batching.mapped import Mapped
from jaxfilter.batching.resources import Resources, resources
from jaxfilter.core.arguments import as_key
from jaxfilter.core.model import Model
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import Status
from jaxfilter.inference.mending import Choice, retries
from jaxfilter.inference.mle.collapse import find_collapse
from jaxfilter.inference.mle.fit_result import Fit
from jaxfilter.inference.mle.maximum import Maximum, first_climb
from jaxfilter.inference.mle.objective import Objective, Point, with_gradient
from jaxfilter.inference.mle.regimes import best_of, in_order, is_ordered, with_other_starts
from jaxfilter.inference.mle.reporting import report
from jaxfilter.inference.mle.search import maximise, restart, starting_points, status_to_mend
from jaxfilter.inference.mle.stale import find_stale
from jaxfilter.inference.mle.training import needs_training
from jaxfilter.inference.scores import require_gradient
from jaxfilter.inference.space import Space
from jaxfilter.numerics.stacks import at

# So many calls' worth of fits run side by side, which keeps every core busy between the host's turns.
_CALLS_IN_FLIGHT = 4


class Members(NamedTuple):
    """What differs between the members of a batch, with a leading axis. None is taken from the problem."""

    y: Any = None
    inputs: PyTree = None
    models: Any = None
    keys: Any = None
    """Raw key data, which only a random filter reads."""
    lengths: Any = None
    """The true lengths of padded series."""

    def of(self, problem: Problem) -> Problem:
        """The problem of a single member."""
        shares_key = self.keys is None or problem.key is None
        return Problem(
            problem.model if self.models is None else eqx.combine(self.models, problem.model),
            problem.y if self.y is None else self.y,
            problem.inputs if self.inputs is None else self.inputs,
            problem.key if shares_key else jax.random.wrap_key_data(self.keys, impl="threefry2x32"),
            problem.method,
            problem.structure,
            self.lengths,
            penalty=problem.penalty,
        )


class Outcome(NamedTuple):
    """How one member's fit ended."""

    status: Status
    """By which to judge the filter."""
    point: Point | None
    """None if it could not start."""
    converged: bool
    fit: Fit | None = None
    cause: str = ""
    """Why it could not start, or did not converge."""
    maximum: Maximum | None = None


class Estimates(NamedTuple):
    """A row for each member, which is NaN if its fit could not start."""

    vector: Float[np.ndarray, "batch k"]
    log_likelihood: Float[np.ndarray, " batch"]
    converged: Bool[np.ndarray, " batch"]


def _evaluate(shared: tuple[Problem, Space], member: tuple[Float[Array, " k"], Members]) -> Any:
    return with_gradient(member[0], member[1].of(shared[0]), shared[1])


def pooled_evaluation(
    problem: Problem, space: Space, members: Members, count: int, budget: Resources
) -> Mapped:
    """The value and gradient at `(vectors, members)`, for about `count` members like these."""
    require_gradient(problem.structure)
    example = (np.zeros(space.size, jnp.result_type(float)), at(members, 0))
    return Mapped(_evaluate, (problem, space), example, count, budget, hurried=not problem.method._heavy)


def stacked(models: Iterable[Model]) -> Model:
    """The arrays of several models of one kind, along a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *(eqx.filter(m, eqx.is_array) for m in models))


def as_members(y: Any, inputs: PyTree, models: Any, key: Any) -> Members:
    """Members in NumPy, each with the same `key` if there is one."""
    members = Members(y, inputs, eqx.filter(models, eqx.is_array))
    if key is not None:
        raw = jax.random.key_data(as_key(key, "A batch of fits"))
        members = members._replace(keys=np.broadcast_to(raw, (len(jax.tree.leaves(members)[0]), 2)))
    return jax.tree.map(np.asarray, members)


class Plan(NamedTuple):
    """How every member is fitted."""

    max_steps: int
    std_errors: str | None
    """With None a fit only climbs, and has converged if it stopped by itself."""
    choice: Choice
    budget: Resources


def fit_members(
    problem: Problem,
    space: Space,
    members: Members,
    evaluation: Mapped,
    plan: Plan,
    advance: Callable[[], None] = lambda: None,
) -> list[Outcome]:
    """Fit each member, and the doubted ones again with other filters."""
    outcomes = _side_by_side(problem, space, members, evaluation, plan, None, advance)
    latest = list(outcomes)

    def statuses(found: Sequence[Outcome]) -> Status:
        return jax.tree.map(lambda *codes: np.stack(codes), *(outcome.status for outcome in found))

    def rerun(other: Problem, numbers: np.ndarray) -> tuple[list[Outcome], Status]:
        own = at(members, numbers)
        pooled = pooled_evaluation(other, space, own, len(numbers), plan.budget)
        found = _side_by_side(other, space, own, pooled, plan, [latest[n] for n in numbers], lambda: None)
        for number, outcome in zip(numbers, found, strict=True):
            latest[number] = outcome if outcome.point else latest[number]
        return found, statuses(found)

    for retry in retries(rerun, problem, statuses(outcomes), plan.choice.for_climbing(problem)):
        for place in np.flatnonzero(retry.better):
            outcomes[retry.members[place]] = retry.result[place]
    return outcomes


def _side_by_side(
    problem: Problem,
    space: Space,
    members: Members,
    evaluation: Mapped,
    plan: Plan,
    earlier: Sequence[Outcome] | None,
    advance: Callable[[], None],
) -> list[Outcome]:
    count, trains = len(jax.tree.leaves(members)[0]), needs_training(problem.model, space)

    def task(number: int, ask: Ask) -> Outcome:
        def evaluate(vector: np.ndarray, own: Problem, space: Space) -> Any:
            return ask((vector, None if own.key is None else np.asarray(jax.random.key_data(own.key))))

        objective = Objective(at(members, number).of(problem), space, evaluate=evaluate, trains=trains)
        try:
            outcome = _fit_one(objective, plan, earlier[number] if earlier else None)
        except ValueError as error:  # also a FilterError, and a matrix that is not finite
            outcome = Outcome(status_to_mend(objective, None), None, False, cause=str(error))
        advance()
        return outcome

    def answer(numbers: list[int], questions: list[Any]) -> list[Any]:
        vectors, keys = zip(*questions, strict=True)
        asking = at(members, np.array(numbers))
        asking = asking if keys[0] is None else asking._replace(keys=np.stack(keys))
        leaves, tree = jax.tree.flatten(evaluation((np.stack(vectors), asking)))
        return [jax.tree.unflatten(tree, [leaf[i].copy() for leaf in leaves]) for i in range(len(numbers))]

    return lockstep(task, count, answer, _CALLS_IN_FLIGHT * evaluation.size)


def _fit_one(objective: Objective, plan: Plan, earlier: Outcome | None) -> Outcome:
    (start,), again = starting_points(objective, 1), True
    if earlier is not None and earlier.point is not None:
        start, again = restart(objective, earlier.point, [start.vector])
    elif is_ordered(objective.problem.model) and not (objective.stochastic or objective.trains):
        # Otherwise the estimate is to keep the numbering of its start, which may be the truth of a study.
        climbs = [
            first_climb(objective, p, None, plan.max_steps) for p in with_other_starts(objective, [start])
        ]
        start, objective.evaluations = in_order(objective, best_of(objective, climbs)), 0
    # Only the whole search gets past a false maximum at a singular matrix.
    if plan.std_errors is None and not (
        objective.stochastic or objective.trains or objective.space.matrices()
    ):
        point = first_climb(objective, start, None, plan.max_steps) if again else start
        stopped = objective.evaluations < plan.max_steps if again or not earlier else earlier.converged
        cause = "" if stopped else "The fit did not converge. Allow more steps."
        cause = objective.blind_spot() or cause
        if (
            stale := find_stale(objective.problem, objective.space, point.vector, point.increments)
        ) and stale.runaway:
            cause = stale.note(True)
        if collapse := find_collapse(objective.problem, objective.space, point.vector):
            cause = collapse.note()
        return Outcome(status_to_mend(objective, point), point, not cause, cause=cause)
    if again or earlier is None or earlier.maximum is None:
        maximum = maximise(objective, [start], None, plan.max_steps)
    else:
        maximum = earlier.maximum._replace(point=start)
    fit, status = (
        report(objective, maximum, plan.std_errors or "observed"),
        status_to_mend(objective, maximum.point),
    )
    return Outcome(status, maximum.point, fit.converged, fit, "" if fit.converged else fit.notes[0], maximum)


def fit_batch(
    problem: Problem,
    space: Space,
    *,
    y: Any = None,
    inputs: PyTree = None,
    models: Model | None = None,
    max_steps: int,
    choice: Choice | None = None,
) -> Estimates:
    """Climb once for each row of what is given. `models` holds the starts and the fixed values.

    Without a `choice`, the problem's filter counts as named.
    """
    plan = Plan(max_steps, None, choice or Choice(problem.method), resources())
    members = as_members(y, inputs, models, problem.key if plan.choice.key is None else plan.choice.key)
    evaluation = pooled_evaluation(problem, space, members, len(jax.tree.leaves(members)[0]), plan.budget)
    outcomes = fit_members(problem, space, members, evaluation, plan)
    values = np.array([np.nan if o.point is None else o.point.increments.sum() for o in outcomes])
    return Estimates(_vectors(space, outcomes), values, np.array([o.converged for o in outcomes]))


def _vectors(space: Space, outcomes: Sequence[Outcome]) -> Float[np.ndarray, "batch k"]:
    return np.array([np.full(space.size, np.nan) if o.point is None else o.point.vector for o in outcomes])


def naturals(space: Space, outcomes: Sequence[Outcome]) -> Float[np.ndarray, "batch m"]:
    """The estimates in natural units, in the order of `space.labels`."""
    return np.array([_natural(space, vector) for vector in _vectors(space, outcomes)], np.float64)


_natural = jax.jit(Space.natural, static_argnums=0)
