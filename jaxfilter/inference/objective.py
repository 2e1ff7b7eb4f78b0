"""The log-likelihood as a function of the unconstrained vector, compiled once for a whole fit."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfilter.core.driver import Problem, run
from jaxfilter.core.status import Status
from jaxfilter.inference.space import Space


class Point(NamedTuple):
    """One evaluation. The value is minus infinity if the filter failed or the gradient is not finite."""

    vector: Float[np.ndarray, " k"]
    value: float
    gradient: Float[np.ndarray, " k"]
    increments: Float[np.ndarray, " time"]
    status: Status


def log_likelihood_at(
    vector: Float[Array, " k"], problem: Problem, space: Space
) -> tuple[Float[Array, ""], tuple[Float[Array, " time"], Status]]:
    """The log-likelihood at `vector`, with its increments and status."""
    outcome = run(problem.with_model(space.model(problem.model, vector)))
    return outcome.log_likelihood, (outcome.increments, outcome.status)


with_gradient = jax.value_and_grad(log_likelihood_at, has_aux=True)
_compiled = eqx.filter_jit(with_gradient)


def _evaluate(vector: Float[np.ndarray, " k"], problem: Problem, space: Space) -> Any:
    return jax.device_get(_compiled(vector, problem, space))


@dataclasses.dataclass
class Objective:
    """Evaluates a problem on the host, and counts the evaluations."""

    problem: Problem
    space: Space
    report: Callable[[float], None] = lambda value: None
    evaluations: int = 0
    keys_used: int = 0
    evaluate: Callable[..., Any] = _evaluate
    """`with_gradient`, in NumPy. A batch of fits passes one that pools their evaluations."""

    @property
    def rough(self) -> bool:
        """Whether kinks or rounding rule out small finite differences."""
        method = self.problem.method
        return method.random or method.rough or jnp.result_type(float) == jnp.float32

    def fresh_key(self) -> PRNGKeyArray:
        """A key not used before. The driver folds in times, which count up from zero; these count down."""
        assert self.problem.key is not None
        self.keys_used += 1
        return jax.random.fold_in(self.problem.key, 2**31 - 1 - self.keys_used)

    def __call__(self, vector: Float[np.ndarray, " k"], key: PRNGKeyArray | None = None) -> Point:
        problem = self.problem if key is None else self.problem.with_key(key)
        vector = np.asarray(vector, jnp.result_type(float))
        (_, (increments, status)), gradient = self.evaluate(vector, problem, self.space)
        vector, gradient, increments = (np.asarray(a, np.float64) for a in (vector, gradient, increments))
        value = float(increments.sum()) if np.isfinite(gradient).all() else -np.inf
        self.evaluations += 1
        self.report(value)
        return Point(vector, value, gradient, increments, status)
