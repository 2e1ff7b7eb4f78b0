"""Forecasts from data, or from a filter's last belief."""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxfilter.beliefs.base import Belief
from jaxfilter.core.arguments import as_inputs, as_key, as_model, require_possible
from jaxfilter.core.columns import by_column
from jaxfilter.core.feedback import lag_among, warn_of_filling, warn_of_lagged_inputs
from jaxfilter.core.model import Model
from jaxfilter.core.precision import FilterWarning
from jaxfilter.core.structure import Structure, describe
from jaxfilter.core.timing import future_with_gaps
from jaxfilter.engine.driver import run
from jaxfilter.engine.filter import Filter
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import Status
from jaxfilter.forecasting.averaged import joint_origin
from jaxfilter.forecasting.outlook import Outlook
from jaxfilter.forecasting.result import Forecast, surveyed
from jaxfilter.inference.averaging import ParameterDraws
from jaxfilter.inference.mending import Choice, mended
from jaxfilter.inference.selection import prepare
from jaxfilter.support.checks import require_count
from jaxfilter.support.labels import Gaps, Labels, labels_of, without_gaps
from jaxfilter.tracing import is_traced

# Filters fold the time index into the key. This lies beyond any of those, so one key can serve both.
_FORECAST_STREAM = 2**30 + 1


def forecast(
    model: Model | ParameterDraws,
    y: ArrayLike,
    method: Filter | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: PyTree = None,
    horizon: int = 1,
    future_inputs: PyTree = None,
    times: Any = None,
) -> Forecast:
    """The distributions of the `horizon` observations that follow `y`, and of their states.

    A forecast starts from the filter's last belief and uses the model's own distributions, also after an
    approximate filter (Harvey 1989; Ng 2012). With linear equations it is in closed form given the belief
    if the noise is normal, or a mixture of normals that is merged to 64 components between times. `Mesh`
    convolves on a mesh, and other grids use quadrature. All else takes 4,096 stratified points or more,
    which add an error of about 0.01 or less to a probability. Compilation and memory do not grow with the
    horizon, since each method runs through it again; only `Mesh` keeps its tables, for up to 1,024 times.

    Args:
        model: The model, at the parameter values wanted, such as `fit.model`; or a `Posterior`, to allow
            for the uncertainty of the parameters. The forecast then mixes those of 256 draws, and in its
            `states` the parameters follow the model's own state.
        y: The observations, with time first. NaN is missing; the forecast starts after the last row.
        method: A filter from `jaxfilter.filters`; by default the best one for the model.
        key: A JAX key, for a random filter.
        inputs: Any pytree of arrays with a row for each time of `y`.
        horizon: The number of future times.
        future_inputs: The same pytree as `inputs`, with a row for each future time. Its dates must follow
            the data's, and its columns are matched by name.
        times: For a model that reads the gap, the future dates or numbers, in place of `horizon`. By default
            they are the dates of `future_inputs`, or the data's calendar goes on.

    Example:
        >>> import jaxfilter as jf
        >>> ahead = jf.forecast(jf.models.LocalLevel(123.0, 38.0), jf.data.nile(), horizon=2)
        >>> [round(float(x)) for x in ahead.quantile([0.05, 0.5, 0.95])[0]]
        [563, 799, 1035]
    """
    require_count("horizon", horizon, 1)
    draws, model = (model, model.model) if isinstance(model, ParameterDraws) else (None, model)
    inputs, future_inputs = by_column(model, inputs), by_column(model, future_inputs)
    problem = prepare(model, y, method, key, inputs)
    future_inputs, labels, horizon = future_with_gaps(
        problem.model, future_inputs, labels_of(y, inputs), horizon, times, not isinstance(inputs, Gaps)
    )
    future_inputs = _continuing(problem.inputs, future_inputs, horizon)
    if horizon > 1:
        warn_of_lagged_inputs(lag_among(problem.inputs, problem.y), horizon)
    if draws is None:
        found = mended(lambda problem: problem.solved(_last_belief), problem, Choice(method, key))
        model, predictor = problem.model, found.problem.method
    else:
        model, predictor, found = joint_origin(draws, problem, _last_belief, Choice(method, key))
    found.warn()
    (belief, identified, past), status, problem, _ = found
    result = forecast_from(
        model,
        belief,
        predictor,
        status,
        horizon=horizon,
        key=problem.key if draws is None else quadrature_key(problem.key),
        future_inputs=future_inputs,
        labels=labels,
        length=len(problem.y),
        identified=identified,
        past=past,
    )
    return dataclasses.replace(result, method=problem.method)


def _last_belief(problem: Problem) -> tuple[tuple[Belief, Array, Array | None], Status]:
    outcome = run(problem)
    identified = jnp.isfinite(problem.series()).any() | (not problem.starts_flat)
    return (problem.method.belief(outcome.state), identified, problem.next_past()), outcome.status


def forecast_from(
    model: Model,
    belief: Belief,
    method: Filter,
    status: Status,
    *,
    horizon: int = 1,
    key: PRNGKeyArray | None = None,
    future_inputs: PyTree = None,
    labels: Labels | None = None,
    length: int = 0,
    identified: Any = True,
    past: Array | None = None,
) -> Forecast:
    """The forecast from `belief`, the filtered distribution after `length` times with these `labels`.

    `key` is the filter's own. `identified` is false while a filter still waits to leave a flat prior.
    `past` holds the last observations, if the model reads them.
    """
    require_count("horizon", horizon, 1)
    model, future_inputs = as_model(model), _as_future(future_inputs, horizon)
    key = as_key(key, type(method).__name__) if method.random else None
    structure = describe(model, future_inputs)
    require_possible(model, None, future_inputs)
    usable = jnp.logical_and(status.ok, identified)
    if past is not None:
        _require_past(structure, past, length)
        usable &= has_its_past(structure, past)
    outlook = Outlook(
        model, method, belief, future_inputs, quadrature_key(key), usable, structure, int(horizon), past=past
    )
    mean, variance, outlook = surveyed(outlook)
    if not is_traced(mean) and structure.diffuse and status.ok and np.isnan(mean).any():
        unknown = not identified or np.isinf(belief.variance()).any()
        if unknown:
            message = "The data are too few to identify a state with a flat prior, so the forecast is NaN."
            warnings.warn(message, FilterWarning, stacklevel=3)
    return Forecast(mean, variance, status, method, outlook, labels or Labels(), int(length))


def has_its_past(structure: Structure, past: Array | None) -> Any:
    """Whether a forecast can start from `past`: a model that conditions on it needs it all."""
    return past is None or not (structure._reads and structure._reads.condition) or ~jnp.isnan(past).any()


def _require_past(structure: Structure, past: Array, length: int) -> None:
    if is_traced(past) or not (missing := np.isnan(past).reshape(len(past), -1).any(axis=1)).any():
        return
    if not has_its_past(structure, past):
        raise ValueError(
            f"{structure.model_type.__name__} is conditional on its last {len(past)} observation(s), and "
            "they are not all known. End the data where they are, and lengthen the horizon."
        )
    if (index := length - 1 - int(np.argmax(missing))) >= 0:
        warn_of_filling(structure, index)


def quadrature_key(key: PRNGKeyArray | None) -> PRNGKeyArray:
    """The key that arranges a forecast's nodes: a fixed one for a deterministic filter."""
    return (
        jax.random.key(0, impl="threefry2x32") if key is None else jax.random.fold_in(key, _FORECAST_STREAM)
    )


def _as_future(future_inputs: PyTree, horizon: int) -> PyTree:
    try:
        return as_inputs(future_inputs, horizon)
    except (TypeError, ValueError) as error:
        raise type(error)(f"future_{error}") from None


def _continuing(inputs: PyTree, future_inputs: PyTree, horizon: int) -> PyTree:
    """The future inputs, checked against the past ones."""
    if (without_gaps(inputs) is None) != (without_gaps(future_inputs) is None):
        raise ValueError(
            f"With inputs, pass future_inputs too: one row for each of the {horizon} future times."
            if without_gaps(future_inputs) is None
            else "future_inputs continue inputs, so pass inputs too."
        )
    future_inputs = _as_future(future_inputs, horizon)
    past, future = (jax.tree.map(lambda rows: str(rows.shape[1:]), tree) for tree in (inputs, future_inputs))
    if past != future:
        raise ValueError(f"A row of future_inputs has shape {future}, but a row of inputs has shape {past}.")
    return future_inputs
