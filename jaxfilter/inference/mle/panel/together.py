"""What `fit` does with a panel: one set of parameters for all series, but for those named."""

import dataclasses
import hashlib
import warnings
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from jaxfilter.core.arguments import as_model, require_possible
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import addressed
from jaxfilter.core.structure import describe
from jaxfilter.core.timing import with_gaps
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import FilterError
from jaxfilter.inference.mending import Choice
from jaxfilter.inference.mle.fit_result import Fit, FitWarning
from jaxfilter.inference.mle.maximum import Maximum
from jaxfilter.inference.mle.panel.data import Series, named_for_panel, panel_series
from jaxfilter.inference.mle.panel.minibatches import Layout, Minibatches
from jaxfilter.inference.mle.panel.pooling import MAX_PARAMETERS
from jaxfilter.inference.mle.panel.result import PanelFit
from jaxfilter.inference.mle.panel.verb import fit_panel
from jaxfilter.inference.mle.penalty import among, penalised
from jaxfilter.inference.mle.penalty_choice import settled
from jaxfilter.inference.mle.reporting import trained_fit, training_notes
from jaxfilter.inference.mle.sample import Sample, scored_fields
from jaxfilter.inference.mle.search import mended_maximum
from jaxfilter.inference.mle.training import needs_training
from jaxfilter.inference.setup import as_fixed, estimation_problem, starting_model, starting_vector
from jaxfilter.inference.space import Space
from jaxfilter.support.checks import require_count
from jaxfilter.support.progress import progress_bar

_WIDEST_CALL = 32


def is_panel(model: Any, y: Any, inputs: Any) -> bool:
    """Whether `y` is several series: a mapping, or a list of arrays that are not the rows of one series."""
    if isinstance(y, Mapping):
        return not hasattr(y, "data_vars")  # An xarray Dataset is a table.
    if not isinstance(y, list | tuple) or not y or not all(getattr(one, "ndim", 0) for one in y):
        return False
    if len({one.shape for one in y}) > 1 or y[0].ndim > 1:
        return True
    if inputs is not None or not isinstance(model, Model):
        return False
    return len(y[0]) > 1 and describe(as_model(model)).observation.shape != y[0].shape


def fit_together(
    model: Any,
    sample: Sample,
    fixed: Any,
    per_series: Iterable[str],
    batch_size: int | None,
    optimizer: Any,
    settings: dict[str, Any],
) -> Fit | PanelFit:
    """The fit of a panel. `settings` holds `std_errors` and `progress`."""
    y, inputs, choice = sample.y, sample.inputs, Choice(sample.method, sample.key)
    model = named_for_panel(model, inputs, sample.priors)
    if batch_size is not None:
        require_count("batch_size", batch_size, 1)
    (series, times, failures), fixed = panel_series(y, inputs, model), as_fixed(fixed)
    for name, cause in failures.items():
        raise ValueError(f"Series {name!r}: {cause}")
    first = next(iter(series.values()))
    start = starting_model(model, first.y, first.inputs, fixed)
    series = {
        name: one._replace(inputs=with_gaps(start, one.inputs, times[name], one.y))
        for name, one in series.items()
    }
    first = next(iter(series.values()))
    problem, space = estimation_problem(
        start, first.y, choice.method, choice.key, first.inputs, fixed, sample.priors
    )
    own = space.only(addressed(problem.model, per_series, "per_series"))
    layout = Layout(space.only({block.name for block in space.blocks} - set(own.names)), own, len(series))
    jumps = problem.method.random and not problem.method.smooth
    many = needs_training(problem.model, space) or layout.whole().size > MAX_PARAMETERS
    if layout.shared.size and (batch_size or optimizer is not None or jumps or many):
        problem = among(
            penalised(problem, space, sample.priors, sample.penalty), len(series), layout.shared.names
        )
        settings = settings | {"max_steps": sample.max_steps}
        found = _trained(model, series, problem, layout, choice, fixed, batch_size, optimizer, settings)
    else:
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            found = fit_panel(
                model, **sample.arguments(), fixed=fixed, shared=layout.shared.names, **settings
            )
    if own.size or found.failures:
        return found
    fits = list(found.fits.values())
    ends = np.cumsum([0, *(len(one.y) for one in series.values())])
    return dataclasses.replace(
        fits[0],
        # Coefficients are states, so each series has its own.
        **_side_by_side(found.fits),
        _unscored=tuple(
            int(end) + time for end, fit in zip(ends, fits, strict=False) for time in fit._unscored
        ),
        _digest=hashlib.sha256("".join(fit._digest for fit in fits).encode()).hexdigest()[:16],
        _increments=None,
        log_likelihood=found.log_likelihood,
        penalty=sum(fit.penalty for fit in fits),
        num_observations=found.num_observations,
        converged=found.converged,
        notes=tuple(dict.fromkeys(note for fit in fits for note in fit.notes)),
    )


def _side_by_side(fits: dict[Hashable, Fit]) -> dict[str, Any]:
    """The fields for the coefficients of all series, each under its series' name."""
    values = {f"{name}: {label}": x for name, fit in fits.items() for label, x in fit.coefficients.items()}
    covariance, start = np.zeros((len(values),) * 2), 0
    for fit in fits.values():
        own = slice(start, start := start + len(fit.coefficients))
        covariance[own, own] = fit.coefficient_covariance
    return {"coefficients": values, "coefficient_covariance": covariance}


def _trained(
    model: Any,
    series: dict[Hashable, Series],
    problem: Problem,
    layout: Layout,
    choice: Choice,
    fixed: Any,
    batch_size: int | None,
    optimizer: Any,
    settings: dict[str, Any],
) -> PanelFit:
    problem, start = problem.with_model(settled(problem.model)), np.zeros(layout.whole().size)
    start[: layout.shared.size] = starting_vector(layout.shared, problem.model)
    places = layout.own_places(np.arange(len(series)))
    for place, one in zip(places, series.values(), strict=True):
        require_possible(problem.model, one.y, one.inputs)
        if layout.own.size:
            start[place] = starting_vector(layout.own, starting_model(model, one.y, one.inputs, fixed))
    with progress_bar("Training", settings["max_steps"], settings["progress"]) as advance:
        objective = Minibatches(
            problem,
            layout.whole(),
            lambda value: advance(note=f"log-likelihood {value:.1f}"),
            trains=True,
            series=list(series.values()),
            layout=layout,
            batch_size=batch_size,
            width=min(batch_size or _WIDEST_CALL, len(series), _WIDEST_CALL),
        )
        if not np.isfinite((first := objective(start)).value):
            name = list(series)[int(np.argmin(np.isfinite(first.increments)))]
            cause = (
                "The gradient is not finite."
                if first.status.ok
                else f"Series {name!r}: {first.status.message}"
            )
            raise FilterError(f"The fit cannot start. {cause}")
        maximum = mended_maximum(objective, [first], optimizer, settings["max_steps"], choice)
    fits = dict(zip(series, _each_fit(objective, maximum, places), strict=True))
    shared = tuple(layout.shared.names)
    return PanelFit(fits=fits, failures={}, shared=shared, num_parameters=objective.space.size)


def _each_fit(objective: Minibatches, maximum: Maximum, places: np.ndarray) -> Iterable[Fit]:
    """A fit for each series. They hold the same arrays for what is shared."""
    layout, point = objective.layout, maximum.point
    problem: Any = objective.problem
    model = layout.shared.concrete(objective.problem.model, point.vector[: layout.shared.size])
    both = Space((*layout.shared.blocks, *layout.own.blocks))
    common = trained_fit(objective, maximum, model, both, training_notes(objective, maximum))
    for one, place, value in zip(objective.series, places, point.increments, strict=True):
        yield dataclasses.replace(
            common,
            model=layout.own.concrete(model, point.vector[place]),
            log_likelihood=float(value),
            penalty=point.penalty / len(places),
            **scored_fields(dataclasses.replace(problem, y=one.y.reshape(-1, *problem.y.shape[1:])), None),
        )
