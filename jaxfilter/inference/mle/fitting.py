"""Maximum likelihood."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from jaxfilter.core.model import Model
from jaxfilter.core.penalty import penalised_parts
from jaxfilter.engine.filter import Filter
from jaxfilter.filters import Bootstrap
from jaxfilter.inference.mending import Choice
from jaxfilter.inference.mle.extension import extended
from jaxfilter.inference.mle.fit_result import Fit, FitWarning
from jaxfilter.inference.mle.iterated.verb import NUM_ITERATIONS, NUM_STARTS, searched
from jaxfilter.inference.mle.objective import Objective
from jaxfilter.inference.mle.panel.result import PanelFit
from jaxfilter.inference.mle.panel.together import fit_together, is_panel
from jaxfilter.inference.mle.penalty import penalised
from jaxfilter.inference.mle.penalty_choice import choose_penalty
from jaxfilter.inference.mle.reporting import STD_ERROR_KINDS, report
from jaxfilter.inference.mle.sample import Sample
from jaxfilter.inference.mle.search import mended_maximum, starting_points
from jaxfilter.inference.mle.several_starts import ordered, scouted
from jaxfilter.inference.mle.training import needs_training
from jaxfilter.inference.scores import lacks_gradient
from jaxfilter.inference.setup import estimation_problem
from jaxfilter.support.checks import require_choice, require_count
from jaxfilter.support.progress import progress_bar

if TYPE_CHECKING:
    import optax

_MAX_STEPS = 500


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
    max_steps: int = _MAX_STEPS,
    std_errors: str = "observed",
    progress: bool | None = None,
    per_series: Iterable[str] | None = None,
    batch_size: int | None = None,
    priors: Mapping[str, Any] | None = None,
    penalty: Callable[[Model], ArrayLike] | None = None,
) -> Any:
    """Maximise the likelihood by gradient, and measure the uncertainty of the estimate.

    With an unknown error law, such as `jf.errors.UnknownMasses`, the likelihood is penalised. Weights of the
    penalty that the law leaves open are first chosen by cross-validation.

    With more than 30 free numbers in pytrees, such as a network's weights, or 2,000 in all, the model is
    trained: it takes `max_steps` steps of `optimizer`, by default Adam, and gets no standard errors. A
    simulator that has no gradient is fitted by `iterated_filtering`.

    Standard errors come from central differences of the gradient (Durbin and Koopman 2012, chapter 7,
    describe the estimator). A simulated likelihood has kinks everywhere, so its differences reach half a
    standard error to each side, and those of a model with kinks of its own a whole one. Where a random
    filter's gradients contradict its values, second differences of the values are taken. A fit has converged
    when Newton's step is under 0.05 standard errors, or lost in Monte Carlo error. That error comes from the
    score under eight further keys; it measures spread, not bias.

    Under a filter that resamples discretely, the fit takes scoring steps with fresh keys, and averages them
    until their Monte Carlo error is 0.07 standard errors. It removes the score's bias of order T/N, which is
    minus the covariance of the log-likelihood and the score. The information is then good to about 15%.

    Args:
        model: The model at its starting values, or a model class to take them from the data.
        y: The observations, with time first. NaN is missing. A mapping of series, or a list of arrays that
            are not the rows of one series, is a panel whose series share the parameters.
        method: A filter from `jaxfilter.filters`; by default the best one for the model.
        key: A JAX key, for a random filter. It stays the same throughout the fit, unless the filter's
            likelihood jumps: then the fit averages stochastic gradients under keys derived from it.
        inputs: Any pytree of arrays with a row for each time; for a panel, one such for each series.
        fixed: The names of the parameters, subtrees or elements to hold at their values in `model`, such as
            "net" or "scales[0]"; or a mapping to other values. A covariance matrix or a row of
            probabilities is held whole.
        optimizer: Any Optax optimiser, in place of L-BFGS. It minimises the mean negative log-likelihood
            in unconstrained coordinates, and is given `value`, `grad` and `value_fn`, or `obj_fn` and
            `grad_fn`, if it asks. `optax.lookahead` and `optax.contrib.dpsgd` are refused.
        starts: How many starts to try, the others scattered about `model`; or further models to start from.
            A `SwitchingModel` adds its own to a number, and none to a list.
        max_steps: The most likelihood evaluations to spend on climbing from one start. Iterated
            filtering makes 40 passes for each 500.
        std_errors: "observed" (information), "outer-product", or "sandwich" for a model that may be wrong,
            which allows for serial correlation in the scores (Andrews and Monahan 1992).
        progress: Whether to show a progress bar; by default, only in a terminal.
        per_series: The parameters of which each series of a panel has its own.
        batch_size: Train on so many series of a panel at each step.
        priors: Distributions for some or all parameters, by name. The estimate is then the mode of the
            posterior density of the natural values, and its errors come from the curvature there.
        penalty: A JAX function of the model, whose one number is taken off the log-likelihood.

    Returns:
        A `Fit`, or with `per_series` a `PanelFit`.
        A failure to converge, a boundary, a flat direction, a large Monte Carlo error, exact
        zeros that leave the likelihood unbounded or a filter's warning is recorded in its `notes` and
        raised as a `FitWarning`.

    Raises:
        FilterError: The likelihood or its gradient cannot be evaluated at any start.

    Example:
        >>> import jaxfilter as jf
        >>> fit = jf.fit(jf.models.LocalLevel, jf.data.nile())
        >>> print(round(fit.params["level_scale"]), fit.converged)
        38 True
    """
    require_choice("std_errors", std_errors, STD_ERROR_KINDS)
    require_count("max_steps", max_steps, 1)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be an Optax optimiser such as optax.adam(0.05), not {optimizer!r}.")
    sample = Sample(y, inputs, method, key, priors, penalty, max_steps)
    if per_series is not None or batch_size is not None or is_panel(model, y, inputs):
        if not isinstance(starts, int) or starts != 1:
            raise ValueError("A panel is fitted from one start, so leave out starts.")
        settings = {"std_errors": std_errors, "progress": progress}
        together = fit_together(model, sample, fixed, per_series or (), batch_size, optimizer, settings)
        return _finished(together, sample._replace(is_panel=True))
    problem, space = estimation_problem(model, y, method, key, inputs, fixed, priors)
    problem = penalised(problem, space, priors, penalty)
    if lacks_gradient(problem.structure) and optimizer is None and type(problem.method) is Bootstrap:
        if problem.penalty is not None:
            raise ValueError(
                f"{type(problem.model).__name__} has no gradient, and iterated filtering takes no priors and "
                "no penalty. Use jf.sample_posterior."
            )
        passes = math.ceil(NUM_ITERATIONS * max_steps / _MAX_STEPS)
        found = searched(problem, space, NUM_STARTS if starts == 1 else starts, passes, progress=progress)
        return _finished(found[0], sample)
    trains = needs_training(problem.model, space)

    with progress_bar("Fitting", max_steps if trains and starts == 1 else None, progress) as advance:
        objective = Objective(
            problem, space, lambda value: advance(note=f"log-likelihood {value:.3f}"), trains=trains
        )
        points = starting_points(objective, starts, Choice(method, key))
        if penalised_parts(problem.model):
            points = choose_penalty(objective, points, max_steps)
        points = scouted(objective, points, starts, optimizer, max_steps)
        maximum = ordered(
            objective, mended_maximum(objective, points, optimizer, max_steps, Choice(method, key))
        )

    return _finished(report(objective, maximum, std_errors), sample)


def _finished(result: Fit | PanelFit, sample: Sample) -> Fit | PanelFit:
    for note in result.notes:
        warnings.warn(note, FitWarning, stacklevel=3)
    return with_sample(result, sample.copied()) if isinstance(result, Fit) else result


def with_sample(result: Fit, sample: Sample) -> Fit:
    """The fit with its data, so that it can be tested and extended."""
    return dataclasses.replace(result, _sample=sample, _extend=functools.partial(extended, fit))
