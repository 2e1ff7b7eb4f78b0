"""Fits with too many parameters for a Hessian, such as a network's weights, or with minibatches."""

import functools
from typing import TYPE_CHECKING

import numpy as np

from jaxfilter.core.addresses import element_of
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import parameters
from jaxfilter.inference.mle.curvature import Curvature
from jaxfilter.inference.mle.maximum import Maximum
from jaxfilter.inference.mle.objective import Objective, Point
from jaxfilter.inference.mle.stepping import Stepper
from jaxfilter.inference.space import Space

if TYPE_CHECKING:
    import optax

# Beyond so many free numbers inside pytrees, or in all, a fit is trained.
MOST_WEIGHTS, MOST_PARAMETERS = 30, 2000
_RATE, _MOST_FAILURES = 0.02, 5
# Training has settled if its last tenth gained less than this, in all or for each observation.
_SMALL_GAIN, _SMALL_GAIN_EACH = 0.5, 2e-3


def needs_training(model: Model, space: Space) -> bool:
    """Whether the free parameters are too many for standard errors."""
    found = parameters(model)
    leaves = ((block, found[element_of(block.name)[0]]) for block in space.blocks)
    weights = sum(block.size for block, leaf in leaves if leaf.in_tree and np.ndim(leaf.value))
    return weights > MOST_WEIGHTS or space.size > MOST_PARAMETERS


@functools.cache
def _adam() -> "optax.GradientTransformation":
    import optax

    return optax.adam(_RATE)


def train(
    objective: Objective, start: Point, optimizer: "optax.GradientTransformation | None", steps: int
) -> Maximum:
    """Take `steps` steps, and average the last tenth. The `distance` is what that tenth gained."""
    stepper, tenth = Stepper(optimizer or _adam(), objective, start), max(steps // 10, 1)
    point, best, failures = objective.sample(start.vector), start, 0
    sums, counts = np.zeros((2, len(start.vector))), np.zeros(2)
    for left in reversed(range(steps)):
        trial = objective.sample(stepper.move(point)) if np.isfinite(point.value) else point
        if not np.isfinite(trial.value):
            # Another key or another minibatch may do better from the same place.
            if (failures := failures + 1) > _MOST_FAILURES or not objective.noisy:
                return _ended(
                    best if not objective.noisy else _higher(best, objective(point.vector)), np.nan, 0
                )
            trial = objective.sample(point.vector)
        else:
            failures = 0
        point, best = trial, best if objective.noisy else _higher(best, trial)
        if left < 2 * tenth:
            sums[left // tenth] += point.vector
            counts[left // tenth] += 1
    last, before = (objective(total / n) if n else start for total, n in zip(sums, counts, strict=True))
    allowed = max(_SMALL_GAIN, _SMALL_GAIN_EACH * objective.num_terms)
    return _ended(_higher(best, last), abs(last.value - before.value), allowed * (steps >= 20))


def _higher(first: Point, second: Point) -> Point:
    return second if second.value > first.value else first


def _ended(point: Point, gain: float, allowed: float) -> Maximum:
    none = np.zeros(len(point.vector), bool)
    unmeasured = Curvature(np.zeros((len(none), 0)), np.zeros((0, 0)), np.zeros((0, 0)), none)
    return Maximum(point, unmeasured, none, none, None, gain, bool(gain < allowed))
