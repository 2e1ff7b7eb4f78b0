"""Maximum likelihood."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from jaxfilter.core.model import Model
from jaxfilter.core.penalty import penalised_parts
from jaxfilter.engine.filter import Filter
from jaxfilter.inference.mending import Choice
from jaxfilter.inference.mle.fit_result import Fit, FitWarning
from jaxfilter.inference.mle.objective import Objective
from jaxfilter.inference.mle.penalty_choice import choose_penalty
from jaxfilter.inference.mle.reporting import STD_ERROR_KINDS, report
from jaxfilter.inference.mle.search import mended_maximum, starting_points
from jaxfilter.inference.setup import estimation_problem
from jaxfilter.support.checks import require_choice, require_count
from jaxfilter.support.progress import progress_bar

if TYPE_CHECKING:
    import optax


def fit(
    model: Model | type[Model],
    y: ArrayLike,
    method: Filter | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: PyTree = None,
    fixed: Iterable[str] | Mapping[str, ArrayLike] = (),
    optimizer: "optax.GradientTransformation | None" = None,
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
        The fit. A failure to converge, a boundary, a flat direction, a large Monte Carlo error, exact
        zeros that leave the likelihood unbounded or a filter's doubt is recorded in its `notes` and
        raised as a `FitWarning`.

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
        points = starting_points(objective, starts, Choice(method, key))
        if penalised_parts(problem.model):
            points = choose_penalty(objective, points, max_steps)
        maximum = mended_maximum(objective, points, optimizer, max_steps, Choice(method, key))

    result = report(objective, maximum, std_errors)
    for note in result.notes:
        warnings.warn(note, FitWarning, stacklevel=2)
    return result
