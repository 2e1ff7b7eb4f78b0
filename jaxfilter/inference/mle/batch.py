"""Many fits at once. Each runs the search that `fit` runs, and their evaluations share compiled calls."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxfilter.batching.lockstep import Ask, lockstep
from jaxfilter.batching.mapped import Mapped
from jaxfilter.batching.resources import Resources, resources
from jaxfilter.core.model import Model
from jaxfilter.engine.problem import Problem
from jaxfilter.inference.mle.fit_result import Fit
from jaxfilter.inference.mle.maximum import first_climb
from jaxfilter.inference.mle.objective import Objective, Point, with_gradient
from jaxfilter.inference.mle.reporting import report
from jaxfilter.inference.mle.search import maximise, starting_points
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
    """Raw key data."""
    lengths: Any = None
    """The true lengths of padded series."""

    def of(self, problem: Problem) -> Problem:
        """The problem of a single member."""
        return Problem(
            problem.model if self.models is None else eqx.combine(self.models, problem.model),
            problem.y if self.y is None else self.y,
            problem.inputs if self.inputs is None else self.inputs,
            problem.key if self.keys is None else jax.random.wrap_key_data(self.keys, impl="threefry2x32"),
            problem.method,
            problem.structure,
            self.lengths,
        )


class Outcome(NamedTuple):
    """How one member's fit ended."""

    point: Point | None
    """None if it could not start."""
    converged: bool
    fit: Fit | None = None
    cause: str = ""
    """Why it could not start, or did not converge."""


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
    example = (np.zeros(space.size, jnp.result_type(float)), at(members, 0))
    return Mapped(_evaluate, (problem, space), example, count, budget)


def as_members(problem: Problem, y: Any, inputs: PyTree, models: Any, keys: PRNGKeyArray | None) -> Members:
    """Members in NumPy. A random filter's have keys of their own, by default all the problem's."""
    members = Members(y, inputs, eqx.filter(models, eqx.is_array))
    count = len(jax.tree.leaves((members, keys))[0])
    if problem.key is not None:
        raw = jax.random.key_data(problem.key if keys is None else keys)
        members = members._replace(keys=np.broadcast_to(raw, (count, 2)))
    return jax.tree.map(np.asarray, members)


def fit_members(
    problem: Problem,
    space: Space,
    members: Members,
    evaluation: Mapped,
    max_steps: int,
    std_errors: str | None,
    advance: Callable[[], None] = lambda: None,
) -> list[Outcome]:
    """Fit each member. With `std_errors` None it only climbs, and has converged if it stopped by itself."""
    count = len(jax.tree.leaves(members)[0])

    def task(number: int, ask: Ask) -> Outcome:
        def evaluate(vector: np.ndarray, own: Problem, space: Space) -> Any:
            return ask((vector, None if own.key is None else np.asarray(jax.random.key_data(own.key))))

        objective = Objective(at(members, number).of(problem), space, evaluate=evaluate)
        outcome = _fit_one(objective, max_steps, std_errors)
        advance()
        return outcome

    def answer(numbers: list[int], questions: list[Any]) -> list[Any]:
        vectors, keys = zip(*questions, strict=True)
        asking = at(members, np.array(numbers))._replace(keys=None if keys[0] is None else np.stack(keys))
        leaves, tree = jax.tree.flatten(evaluation((np.stack(vectors), asking)))
        return [jax.tree.unflatten(tree, [leaf[i].copy() for leaf in leaves]) for i in range(len(numbers))]

    return lockstep(task, count, answer, _CALLS_IN_FLIGHT * evaluation.size)


def _fit_one(objective: Objective, max_steps: int, std_errors: str | None) -> Outcome:
    try:
        starts = starting_points(objective, 1)
        if std_errors is None and not objective.stochastic:
            point, stopped = (
                first_climb(objective, starts[0], None, max_steps),
                objective.evaluations < max_steps,
            )
            return Outcome(
                point, stopped, cause="" if stopped else "The fit did not converge. Allow more steps."
            )
        maximum = maximise(objective, starts, None, max_steps)
        fit = report(objective, maximum, std_errors or "observed")
    except ValueError as error:  # also a FilterError, and a matrix that is not finite
        return Outcome(None, False, cause=str(error))
    return Outcome(maximum.point, fit.converged, fit, "" if fit.converged else fit.notes[0])


def fit_batch(
    problem: Problem,
    space: Space,
    *,
    y: Any = None,
    inputs: PyTree = None,
    models: Model | None = None,
    max_steps: int,
) -> Estimates:
    """Climb once for each row of what is given. `models` holds the starts and the fixed values."""
    members = as_members(problem, y, inputs, models, None)
    evaluation = pooled_evaluation(problem, space, members, len(jax.tree.leaves(members)[0]), resources())
    outcomes = fit_members(problem, space, members, evaluation, max_steps, None)
    values = np.array([np.nan if o.point is None else o.point.increments.sum() for o in outcomes])
    return Estimates(_vectors(space, outcomes), values, np.array([o.converged for o in outcomes]))


def _vectors(space: Space, outcomes: Sequence[Outcome]) -> Float[np.ndarray, "batch k"]:
    return np.array([np.full(space.size, np.nan) if o.point is None else o.point.vector for o in outcomes])


def naturals(space: Space, outcomes: Sequence[Outcome]) -> Float[np.ndarray, "batch m"]:
    """The estimates in natural units, in the order of `space.labels`."""
    return np.array([_natural(space, vector) for vector in _vectors(space, outcomes)], np.float64)


_natural = jax.jit(Space.natural, static_argnums=0)
