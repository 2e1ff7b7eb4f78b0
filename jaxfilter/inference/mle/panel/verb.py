"""The verb `fit_panel`."""

import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from jaxfilter.batching.resources import resources
from jaxfilter.core.arguments import as_key, require_possible
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import addressed
from jaxfilter.core.timing import with_gaps
from jaxfilter.engine.filter import Filter
from jaxfilter.engine.status import FilterError
from jaxfilter.inference.mending import Choice
from jaxfilter.inference.mle.batch import Plan, as_members, fit_members, pooled_evaluation, stacked
from jaxfilter.inference.mle.fit_result import FitWarning
from jaxfilter.inference.mle.panel import pooling
from jaxfilter.inference.mle.panel.data import named_for_panel, panel_series
from jaxfilter.inference.mle.panel.result import PanelFit
from jaxfilter.inference.mle.penalty import among, penalised
from jaxfilter.inference.mle.penalty_choice import choose_penalties, settled
from jaxfilter.inference.mle.reporting import STD_ERROR_KINDS
from jaxfilter.inference.setup import as_fixed, estimation_problem, starting_model
from jaxfilter.inference.space import Space
from jaxfilter.support.checks import require_choice, require_count
from jaxfilter.support.progress import progress_bar
from jaxfilter.tracing import is_traced


def fit_panel(
    model: Model | type[Model],
    y: Sequence[ArrayLike] | Mapping[Hashable, ArrayLike] | ArrayLike,
    method: Filter | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: Sequence[PyTree] | Mapping[Hashable, PyTree] | None = None,
    fixed: Iterable[str] | Mapping[str, ArrayLike] = (),
    shared: Iterable[str] | bool = (),
    max_steps: int = 500,
    std_errors: str = "observed",
    memory: float | None = None,
    devices: int | Sequence[Any] | None = None,
    progress: bool | None = None,
    priors: Mapping[str, Any] | None = None,
    penalty: Callable[[Model], ArrayLike] | None = None,
) -> PanelFit:
    """Fit one model to several independent series, which may differ in length.

    The likelihood is the product over the series, as in Bretó, Ionides and King (2020). A series that
    cannot be fitted is recorded in the result's `failures`, with a warning, and does not spoil the others.

    Args:
        model: The model at its starting values, or a model class to take them from each series.
        y: A list of series, a mapping from names to series, or a table with a column for each series.
        method: A filter from `jaxfilter.filters`; by default the best one for the model.
        key: A JAX key, for a random filter. The series at position i uses `jax.random.fold_in(key, i)`.
        inputs: The inputs of each series, in a list or a mapping like `y`.
        fixed: The parameters to hold, as in `fit`.
        shared: The names of the parameters that have one value in all series, or True for all of them.
            The panel may then have 500 parameters in all, and the filter must have a smooth likelihood.
        max_steps: The most likelihood evaluations to spend on one climb.
        std_errors: The kind of standard errors, as in `fit`.
        memory: The bytes that the batch may use, as in `study`.
        devices: The devices to spread the series over, as in `study`.
        progress: Whether to show a progress bar; by default, only in a terminal.
        priors: As in `fit`. That of a shared parameter counts once.
        penalty: As in `fit`. If any parameter is shared, its mean over the series counts.

    Example:
        >>> import jaxfilter as jf
        >>> y = jf.data.nile().to_numpy()
        >>> panel = jf.fit_panel(jf.models.LocalLevel, {"a": y, "b": 2 * y})
        >>> print([round(fit.params["level_scale"], -1) for fit in panel.fits.values()])
        [40.0, 80.0]
    """
    if is_traced((model, key)):
        raise TypeError("An estimator cannot run inside jit, grad or vmap; it compiles its own steps.")
    require_choice("std_errors", std_errors, STD_ERROR_KINDS)
    require_count("max_steps", max_steps, 1)
    model = named_for_panel(model, inputs, priors)
    series, times, failures = panel_series(y, inputs, model)
    fixed, budget = as_fixed(fixed), resources(memory, devices)
    starts = {}
    for name, one in series.items():
        try:
            if one is not None:
                start = starting_model(model, one.y, one.inputs, fixed)
                series[name] = one = one._replace(inputs=with_gaps(start, one.inputs, times[name], one.y))
                require_possible(start, one.y, one.inputs)
                starts[name] = start
        except ValueError as error:
            failures[name] = str(error)
    _require_some(starts, failures)

    names, length = list(starts), max(len(series[name].y) for name in starts)
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *(series[name].padded(length) for name in names))
    first = series[names[0]].padded(length)
    problem, space = estimation_problem(
        starts[names[0]], first.y, method, key, first.inputs, list(fixed), priors
    )
    key = problem.key if key is None else key
    common = _shared(problem.model, shared, space)
    problem = among(penalised(problem, space, priors, penalty), len(names), common)
    size = pooling.joint_space(space, common, len(names))[0].size if common else len(names) * space.size
    if common and size > pooling.MAX_PARAMETERS:
        raise ValueError(f"The panel has {size:,} parameters, but the limit is {pooling.MAX_PARAMETERS}.")
    if common and problem.method.random and not problem.method.smooth:
        raise ValueError(
            f"The likelihood of {problem.method!r} jumps, so it cannot fit shared parameters. "
            "Choose a smooth filter, such as Continuous."
        )

    positions = np.flatnonzero([name in starts for name in series])
    values = batch.y.reshape(len(names), *problem.y.shape)
    members = as_members(values, batch.inputs, stacked(starts.values()), None)
    if (lengths := np.array([len(series[name].y) for name in names])).min() < length:
        members = members._replace(lengths=lengths)
    if key is not None and (method is None or problem.key is not None):
        keys = pooling.series_keys(as_key(key, "fit_panel"), len(series))
        members = members._replace(keys=np.asarray(keys)[positions])
    plan = Plan(max_steps, std_errors, Choice(method, key), budget)
    with progress_bar("Fitting", None if common else len(names), progress) as advance:
        members = choose_penalties(problem, space, members, max_steps, together=bool(common))
        problem = problem.with_model(settled(problem.model))
        if common:
            found = pooling.fit_jointly(problem, space, common, members, plan, lambda value: advance())
            fits = dict(zip(names, found, strict=True))
        else:
            evaluation = pooled_evaluation(problem, space, members, len(names), budget)
            ends = fit_members(problem, space, members, evaluation, plan, advance)
            failures |= {name: end.cause for name, end in zip(names, ends, strict=True) if end.fit is None}
            fits = {name: end.fit for name, end in zip(names, ends, strict=True) if end.fit is not None}
            size = len(fits) * space.size
    _require_some(fits, failures)

    result = PanelFit(fits=fits, failures=failures, shared=common, num_parameters=size)
    if notes := result.notes:
        more = f" See the result's notes for {len(notes) - 1} more." * (len(notes) > 1)
        warnings.warn(notes[0] + more, FitWarning, stacklevel=2)
    return result


def _shared(model: Model, shared: Any, space: Space) -> tuple[str, ...]:
    if isinstance(shared, bool):
        return tuple(space.names) * shared
    return tuple(space.only(addressed(model, shared, "shared")).names)


def _require_some(found: Mapping[Hashable, Any], failures: Mapping[Hashable, str]) -> None:
    if not found:
        name, cause = next(iter(failures.items()))
        raise FilterError(f"No series could be fitted. Series {name!r}: {cause}")
