"""Maximum likelihood."""

import dataclasses
import warnings
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import optax
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from jaxfilter.core.interface import Filter, require_choice, require_count
from jaxfilter.core.model import Model
from jaxfilter.core.penalty import penalised_parts
from jaxfilter.core.progress import progress_bar
from jaxfilter.core.status import Code, FilterError
from jaxfilter.inference import stochastic
from jaxfilter.inference.curvature import conditional_scales
from jaxfilter.inference.fit_result import Fit, FitWarning
from jaxfilter.inference.maximum import Maximum, first_climb, settle
from jaxfilter.inference.objective import Objective, Point
from jaxfilter.inference.reporting import STD_ERROR_KINDS, report
from jaxfilter.inference.setup import estimation_problem, starting_vector

_COARSE = (Code.GRID_COARSE, Code.ERROR_GRID_COARSE)


def fit(
    model: Model | type[Model],
    y: ArrayLike,
    method: Filter | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: PyTree = None,
    fixed: Iterable[str] | Mapping[str, ArrayLike] = (),
    optimizer: optax.GradientTransformation | None = None,
    starts: int | Sequence[Model] = 1,
    max_steps: int = 500,
    std_errors: str = "observed",
    progress: bool | None = None,
) -> Fit:
    """Maximise the likelihood by gradient, and measure the uncertainty of the estimate.

    With an unknown error law, such as `jf.errors.UnknownMasses`, the likelihood is penalised. Weights of the
    penalty that the law leaves open are first chosen by cross-validation.

    Args:
        model: The model at its starting values, or a model class to take them from the data.
        y: The observations, with time first. NaN is missing.
        method: A filter from `jaxfilter.filters`; by default the best one for the model.
        key: A JAX key, for a random filter. It stays the same throughout the fit, unless the filter's
            likelihood jumps: then the fit averages stochastic gradients under keys derived from it.
        inputs: Any pytree of arrays with a row for each time.
        fixed: The names of the parameters to hold at their values in `model`, or a mapping to other values.
        optimizer: Any Optax optimiser, in place of L-BFGS. It minimises the mean negative log-likelihood.
        starts: How many starts to try, the others scattered about `model`; or further models to start from.
        max_steps: The most likelihood evaluations to spend on climbing from one start.
        std_errors: "observed" (information), "outer-product", or "sandwich" for a model that may be wrong.
        progress: Whether to show a progress bar; by default, only in a terminal.

    Returns:
        The fit. A failure to converge, a boundary, a flat direction, a large Monte Carlo error or a
        filter's doubt is recorded in its `notes` and raised as a `FitWarning`.

    Raises:
        FilterError: The likelihood or its gradient cannot be evaluated at any start.
    """
    require_choice("std_errors", std_errors, STD_ERROR_KINDS)
    require_count("max_steps", max_steps, 1)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be an Optax optimiser such as optax.adam(0.05), not {optimizer!r}.")
    problem, space = estimation_problem(model, y, method, key, inputs, fixed)

    with progress_bar("Fitting", None, progress) as advance:
        objective = Objective(problem, space, lambda value: advance(note=f"log-likelihood {value:.3f}"))
        points = starting_points(objective, starts)
        if penalised_parts(problem.model):
            # The choice is a batch of fits, and batches are built on this module.
            from jaxfilter.inference.penalty_choice import choose_penalty

            points = choose_penalty(objective, points, max_steps)
        maximum = maximise(objective, points, optimizer, max_steps)
        while method is None and int(maximum.point.status.warning) in _COARSE:
            finer = objective.problem.method.refined()
            if finer is None:
                break
            objective.problem = dataclasses.replace(objective.problem, method=finer)
            maximum = maximise(objective, [objective(maximum.point.vector)], optimizer, max_steps)

    result = report(objective, maximum, std_errors)
    for note in result.notes:
        warnings.warn(note, FitWarning, stacklevel=2)
    return result


def starting_points(objective: Objective, starts: int | Sequence[Model]) -> list[Point]:
    """The starts at which the likelihood and its gradient are finite."""
    model, space = objective.problem.model, objective.space
    others = list(starts) if isinstance(starts, Sequence) else []
    if not isinstance(starts, Sequence):
        require_count("starts", starts, 1)
    if any(type(other) is not type(model) for other in others):
        raise TypeError(f"starts must be a number or a list of {type(model).__name__} models.")
    vectors = [starting_vector(space, start) for start in (model, *others)]
    points = [objective(vector) for vector in vectors]

    if isinstance(starts, int | np.integer) and starts > 1:
        spread = np.where(space.bounded, 1.0, np.abs(vectors[0]) / 2)
        if np.isfinite(points[0].value) and objective.problem.method.smooth:
            scales, _ = conditional_scales(objective, points[0], np.ones(space.size, bool))
            spread = np.where(space.bounded, spread, np.maximum(spread, 3 * scales))
        scatter = np.random.default_rng(0).standard_normal((starts - 1, space.size))
        points += [objective(vectors[0] + spread * row) for row in scatter]

    usable = [point for point in points if np.isfinite(point.value)]
    if not usable:
        cause = points[0].status.message
        if points[0].status.ok:
            cause = "The gradient is not finite. Look for a square root or a logarithm at zero in the model."
        raise FilterError(f"The fit cannot start from {model!r}. {cause}")
    return usable


def maximise(
    objective: Objective, starts: list[Point], optimizer: optax.GradientTransformation | None, max_steps: int
) -> Maximum:
    if objective.stochastic:
        return stochastic.maximise(objective, starts, optimizer, max_steps)
    climbs = []
    for start in starts:
        before = objective.evaluations
        climbs.append((first_climb(objective, start, optimizer, max_steps), objective.evaluations - before))
    point, spent = max(climbs, key=lambda climb: climb[0].value)
    return settle(objective, point, max_steps - spent if optimizer is None else 0)
