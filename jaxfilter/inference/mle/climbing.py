"""Climbing the likelihood, with L-BFGS or with a user's Optax optimiser."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from jaxfilter.core.penalty import penalised_parts
from jaxfilter.inference.mle import lbfgs
from jaxfilter.inference.mle.curvature import rough_basis
from jaxfilter.inference.mle.objective import Objective, Point
from jaxfilter.inference.mle.stepping import Stepper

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
    stepper, point, best = Stepper(optimizer, objective, start), start, start
    everything: Bool[np.ndarray, " k"] = np.ones(len(start.vector), bool)
    for step in range(1, steps + 1):
        point = objective(stepper.move(point))
        if not np.isfinite(point.value):
            break
        best = point if point.value > best.value else best
        if step % _STEPS_BETWEEN_CHECKS == 0:
            distance = np.linalg.norm(best.gradient @ rough_basis(objective, best, everything))
            if distance < max(_tolerance(objective), 1e-3):
                break
    return best
