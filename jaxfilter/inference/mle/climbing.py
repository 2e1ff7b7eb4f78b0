"""Climbing the likelihood, with L-BFGS or with a user's Optax optimiser."""

from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfilter.core.penalty import penalised_parts
from jaxfilter.inference.mle import lbfgs
from jaxfilter.inference.mle.curvature import rough_basis
from jaxfilter.inference.mle.objective import Objective, Point, log_likelihood_at
from jaxfilter.numerics.arrays import as_float

if TYPE_CHECKING:
    import optax

_STEPS_BETWEEN_CHECKS = 25


def _tolerance(objective: Objective) -> float:
    """The distance from the maximum, in standard errors, that is not worth another step."""
    # Under a penalty there are many weak parameters, and the last digits would take most of the steps.
    return 0.02 if objective.rough or penalised_parts(objective.problem.model) else 1e-5


def climb(objective: Objective, start: Point, basis: Float[np.ndarray, "k m"], steps: int) -> Point:
    """The best point that L-BFGS finds in at most `steps` evaluations, along the columns of `basis`."""
    patience = 4 if objective.rough else 10
    return lbfgs.maximise(
        objective, start, basis, objective.space.bounded, _tolerance(objective), patience, steps
    )


def follow(
    objective: Objective, start: Point, optimizer: "optax.GradientTransformation", steps: int
) -> Point:
    """The best point that `optimizer` visits in at most `steps` steps on the mean negative log-likelihood."""
    import optax

    optimizer, length = optax.with_extra_args_support(optimizer), len(start.increments)
    everything: Bool[np.ndarray, " k"] = np.ones(len(start.vector), bool)

    def loss(vector: Float[Array, " k"]) -> Float[Array, ""]:
        return -log_likelihood_at(vector, objective.problem, objective.space)[0] / length

    @jax.jit
    def move(
        vector: Array, state: optax.OptState, value: Array, gradient: Array
    ) -> tuple[Array, optax.OptState]:
        change, state = optimizer.update(gradient, state, vector, value=value, grad=gradient, value_fn=loss)
        return vector + change, state

    state, point, best = optimizer.init(as_float(start.vector)), start, start
    for step in range(1, steps + 1):
        arguments = (as_float(-point.value / length), as_float(-point.gradient / length))
        vector, state = move(as_float(point.vector), state, *arguments)
        point = objective(np.asarray(vector))
        if not np.isfinite(point.value):
            break
        best = point if point.value > best.value else best
        if step % _STEPS_BETWEEN_CHECKS == 0:
            distance = np.linalg.norm(best.gradient @ rough_basis(objective, best, everything))
            if distance < max(_tolerance(objective), 1e-3):
                break
    return best
