"""The log-likelihood as a function of the unconstrained vector, compiled once for a whole fit."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfilter.core.addresses import element_of
from jaxfilter.core.parameters import substitute
from jaxfilter.core.penalty import penalised_parts
from jaxfilter.engine.codes import Code
from jaxfilter.engine.driver import likelihood
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import Status
from jaxfilter.inference.mle.stale import find_stale
from jaxfilter.inference.scores import jump_note, jumps_in, require_gradient, unscored
from jaxfilter.inference.space import Space
from jaxfilter.tracing import compiled


class Point(NamedTuple):
    """One evaluation. The value is minus infinity if the filter failed or the gradient is not finite."""

    vector: Float[np.ndarray, " k"]
    value: float
    gradient: Float[np.ndarray, " k"]
    increments: Float[np.ndarray, " time"]
    judge: Callable[[], Status]
    penalty: float = 0.0
    """What a penalty has taken off the value."""
    source: Any = None
    """The data and the key that it came from, for `Objective.traceable`."""

    @property
    def status(self) -> Status:
        """The filter's verdict, for which a particle filter runs once more with its watch."""
        return self.judge()


def log_likelihood_at(
    vector: Float[Array, " k"], problem: Problem, space: Space
) -> tuple[Float[Array, ""], tuple[Float[Array, " time"], Status]]:
    """The log-likelihood at `vector` less any penalty, with the unpenalised increments and the status."""
    value, (increments, status, _) = _penalised(vector, problem, space)
    return value, (increments, status)


def _penalised(vector: Float[Array, " k"], problem: Problem, space: Space) -> tuple[Float[Array, ""], Any]:
    model = space.model(problem.model, vector)
    problem = problem.unwatched() if problem.method._watch_is_dear else problem
    (increments, status), penalty = likelihood(problem.with_model(model)), problem.penalty_at(model)
    return jnp.sum(increments) - penalty, (increments, status, penalty)


@compiled
def _penalty_information(vector: Any, problem: Problem, space: Space) -> Float[Array, "k k"]:
    """The curvature of the penalty in the natural parameters, carried over to the coordinates."""
    values, tangent = jax.linearize(
        lambda v: {block.name: block.natural(v) for block in space.blocks}, vector
    )

    def along_tangent(move: Float[Array, " k"]) -> Float[Array, ""]:
        return problem.penalty_at(substitute(problem.model, jax.tree.map(jnp.add, values, tangent(move))))

    return jax.hessian(along_tangent)(jnp.zeros_like(vector))


def _watched_status(problem: Problem, vector: Any, space: Space) -> Status:
    return likelihood(problem.with_model(space.model(problem.model, vector)))[1]


with_gradient = jax.value_and_grad(_penalised, has_aux=True)


def packed(vector: Float[Array, " k"], problem: Problem, space: Space) -> tuple[Array, Array]:
    """`with_gradient` in two arrays, because each result of a call costs as much as a short filter."""
    (value, (increments, status, penalty)), gradient = with_gradient(vector, problem, space)
    return jnp.hstack([value, penalty, gradient, increments]), jnp.stack(jax.tree.leaves(status))


class _Evaluator:
    """`with_gradient` in NumPy. The last problem stays padded and on the device."""

    def __init__(self) -> None:
        self._problem: Problem | None = None

    def __call__(self, vector: Float[np.ndarray, " k"], problem: Problem, space: Space) -> Any:
        if problem is not self._problem:
            self._problem = problem
            self._call = compiled(packed, problem.method._heavy).given(problem.padded(), space)
        numbers, codes = map(np.asarray, self._call(vector))
        return unpacked(numbers, codes, len(vector), len(problem.y))


def unpacked(numbers: np.ndarray, codes: np.ndarray, size: int, length: int) -> Any:
    """What `with_gradient` gives for `size` coordinates and `length` times, from its `packed` form."""
    gradient, increments = numbers[2 : 2 + size], numbers[2 + size :][:length]
    return (numbers[0], (increments, _status(*codes.tolist()), numbers[1])), gradient


@functools.lru_cache(64)
def _status(*codes: int) -> Status:
    return Status(*np.array(codes, np.int32))


@dataclasses.dataclass
class Objective:
    """Evaluates a problem on the host, and counts the evaluations."""

    problem: Problem
    space: Space
    report: Callable[[float], None] = lambda value: None
    evaluations: int = 0
    keys_used: int = 0
    kinked: bool = False
    """Whether the likelihood has turned out to have kinks of its own, as under Laplace errors."""
    evaluate: Callable[..., Any] = dataclasses.field(default_factory=_Evaluator)
    """`with_gradient`, in NumPy. A batch of fits passes one that pools their evaluations."""
    trains: bool = False
    """Whether to take an optimiser's steps and measure no curvature, as a network needs."""

    def __post_init__(self) -> None:
        require_gradient(self.problem.structure)

    @property
    def num_terms(self) -> int:
        """What the log-likelihood is divided by, for a user's optimiser."""
        return len(self.problem.y)

    @property
    def noisy(self) -> bool:
        """Whether `sample` differs from call to call."""
        return self.problem.method.random

    def sample(self, vector: Float[np.ndarray, " k"]) -> Point:
        """An evaluation for one step of training."""
        return self(vector, self.fresh_key() if self.noisy else None)

    def traceable(self, point: Point) -> tuple[Any, ...]:
        """A JAX function of the vector that gives the value of `point` first, and its other arguments."""
        return _penalised, point.source.padded(), self.space

    failures: list[np.ndarray] = dataclasses.field(default_factory=list)
    """The vectors within the constraints at which it could not be evaluated."""

    @property
    def rough(self) -> bool:
        """Whether kinks or rounding rule out small finite differences."""
        method = self.problem.method
        uneven = method.random or method.rough or not method.smooth or self.kinked
        return uneven or self._jumps or not jax.enable_x64.value

    @functools.cached_property
    def _jumps(self) -> bool:
        return bool(jumps_in(self.problem).roles)

    @property
    def stochastic(self) -> bool:
        """Whether there is no surface to climb, only gradients to average over keys."""
        return self.problem.method.random and not self.problem.method.smooth

    def penalty_information(self, vector: Float[np.ndarray, " k"]) -> Float[np.ndarray, "k k"]:
        """What a penalty adds to the information in the scores, as a prior would."""
        if self.problem.penalty is None and not penalised_parts(self.problem.model):
            return np.zeros((len(vector), len(vector)))
        vector = np.asarray(vector, jnp.result_type(float))
        bare = dataclasses.replace(self.problem, y=self.problem.y[:0], inputs=None, key=None, length=None)
        found = np.asarray(_penalty_information(vector, bare, self.space), np.float64)
        if self.problem.penalty is None:
            return found
        # A user's may curve either way, or have a kink.
        values, vectors = np.linalg.eigh(np.where(np.isfinite(found), found, 0.0))
        return vectors * np.abs(values) @ vectors.T

    def blind_spot(self) -> str:
        """A sentence on the free parameters whose gradient misses a jump; empty if there are none."""
        names = unscored(self.problem, dict.fromkeys(element_of(name)[0] for name in self.space.names))
        return jump_note(self.problem, names) if names else ""

    def runs_away(self, point: Point) -> bool:
        """Whether the point is on the way to an infinite likelihood, where no filter can be right."""
        stale = find_stale(self.problem, self.space, point.vector, point.increments)
        return stale is not None and stale.runaway

    def watched_status(self, vector: Float[np.ndarray, " k"], problem: Problem) -> Status:
        """The status of a run that keeps watch on its error."""
        return jax.device_get(problem.solved(_watched_status, vector, self.space))

    def _verdict(
        self, status: Status, vector: Float[np.ndarray, " k"], problem: Problem
    ) -> Callable[[], Status]:
        """The whole status on demand, given that of an evaluation."""
        if status.code or not problem.method._watch_is_dear:
            return lambda: status
        return functools.cache(lambda: self.watched_status(vector, problem))

    def fresh_key(self) -> PRNGKeyArray:
        """A key not used before. The driver folds in times, which count up from zero; these count down."""
        assert self.problem.key is not None
        self.keys_used += 1
        return jax.random.fold_in(self.problem.key, 2**31 - 1 - self.keys_used)

    def __call__(self, vector: Float[np.ndarray, " k"], key: PRNGKeyArray | None = None) -> Point:
        problem = self.problem if key is None else self.problem.with_key(key)
        vector = np.asarray(vector, jnp.result_type(float))
        (_, (increments, status, penalty)), gradient = self.evaluate(vector, problem, self.space)
        judge = self._verdict(status, vector.copy(), problem)
        vector, gradient, increments = (np.asarray(a, np.float64) for a in (vector, gradient, increments))
        value = float(increments.sum()) - float(penalty) if np.isfinite(gradient).all() else -np.inf
        if not np.isfinite(value) and status.code != Code.INVALID_PARAMETER:
            self.failures.append(vector)
        self.evaluations += 1
        self.report(value)
        return Point(vector, value, gradient, increments, judge, float(penalty), problem)
