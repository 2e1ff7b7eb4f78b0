"""The commands `filter`, `smooth` and `forecast`."""

import sys
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxfilter as jf
from jaxfilter.cli import building, catalogue
from jaxfilter.cli.estimating import Task, model_facts
from jaxfilter.cli.options import Output
from jaxfilter.cli.output import check_size, deliver
from jaxfilter.cli.series import future_times
from jaxfilter.core.context import example_context, unit_of
from jaxfilter.core.model import observation_of
from jaxfilter.core.timing import future_with_gaps
from jaxfilter.engine.results import with_probabilities
from jaxfilter.inference.smoother_choice import choose_smoother
from jaxfilter.models.components.family import Family
from jaxfilter.models.switching.base import Switching
from jaxfilter.plots import canvas
from jaxfilter.support.labels import labels_of

_MOST_PANELS = 8
_MOMENTS = ("mean", "variance", "lower", "median", "upper")
# A part of the state: a result, and a position in it unless it is a scalar.
Part = tuple[jf.StateEstimates, int | None]


def estimate_states(verb: str, task: Task, wanted: Sequence[str], level: float, output: Output) -> None:
    """Filter or smooth, and report the state at each time."""
    check_size(output, len(task.data.y))
    if verb == "smooth":
        choose_smoother(None, task.problem())
    known = _part_names(task)
    names = (
        list(dict.fromkeys(catalogue.find("series", name, {n: n for n in known}) for name in wanted)) or known
    )
    task = _fitted(task)
    result = task.run(getattr(jf, verb))
    parts = _parts(task, result)

    table = _observations(task)
    for name in names:
        estimates, position = parts[name]
        columns = estimates.to_frame(level)
        for moment in _MOMENTS:
            column = columns[moment if position is None else f"{moment}[{position}]"]
            table[moment if len(known) == 1 else f"{moment}[{name}]"] = column.to_numpy()
    if regimes := result._has_probabilities:
        table = with_probabilities(table, result.probabilities())
        if verb == "smooth" and isinstance(result.method, jf.filters.Forward):
            table["most_likely_path"] = np.asarray(result.most_likely_path).reshape(len(table), -1)[:, 0]
    table = table.assign(increment=np.asarray(result.increments), ess=np.asarray(result.ess))

    def draw() -> Any:
        if regimes and not wanted:
            return jf.plots.regimes(result, task.data.y)
        axes = canvas.stack(min(len(names), _MOST_PANELS))
        for ax, name in zip(axes, names, strict=False):
            y = task.data.y if _tracks_observation(task, name) else None
            jf.plots.states(
                parts[name][0],
                y,
                component=parts[name][1],
                label=f"{verb}ed median",
                levels=_levels(level),
                ax=ax,
            )
            ax.set_ylabel(canvas.plain(f"state {name}" if name.isdecimal() else name))
            ax.label_outer()
            if ax is not axes[0]:
                ax.get_legend().remove()
        return axes

    facts = model_facts(task.model, result.method) | {"log_likelihood": result.log_likelihood, "level": level}
    deliver(table, facts, output, draw)


def forecast(
    task: Task, horizon: int, at: list[str] | None, unlog: bool, level: float, output: Output
) -> None:
    """Forecast, and report the observation at each future time."""
    data, y = task.data, task.data.y
    if unlog and task.problem().structure.observation.discrete:
        raise ValueError("--unlog needs a model of a continuous series.")
    times = future_times(at, y.index) if at else data.future_index if unit_of(task.model) else None
    if at and data.future_index is not None and not data.future_index.equals(times):
        raise ValueError("The rows that hold the future inputs have times of their own, so give --horizon.")
    future_with_gaps(
        task.model, None, labels_of(y), horizon, times, True
    )  # It may refuse, so before the fit.
    task = _fitted(task)
    result = task.run(jf.forecast, horizon=horizon, future_inputs=data.future_inputs, times=times)
    if unlog:
        result, y = result.exp(1 / data.transforms.scale), np.exp(y / data.transforms.scale)
    table = result.to_frame(level)
    if isinstance(task.model, Switching):
        table = with_probabilities(table, result.probabilities())
    table = table if data.future_index is None else table.set_axis(data.future_index)

    def draw() -> Any:
        recent = y.iloc[-max(40, 5 * horizon) :]
        axes = canvas.stack(1 if y.ndim == 1 else min(y.shape[1], _MOST_PANELS))
        for position, ax in enumerate(axes):
            jf.plots.forecast(result, recent, component=position, levels=_levels(level), ax=ax)
            ax.label_outer()
            if position:
                ax.get_legend().remove()
        return axes

    deliver(table, model_facts(task.model, result.method) | {"level": level}, output, draw)


def _levels(level: float) -> tuple[float, ...]:
    return (0.5, level) if level > 0.5 else (level,)


def _fitted(task: Task) -> Task:
    """The task at the estimate, if one is wanted. Its summary goes to standard error."""
    if not task.estimate:
        return task
    result = task.fit()
    print(f"{task.worded(result).summary()}\n", file=sys.stderr, flush=True)
    return task.at(result)


def _observations(task: Task) -> pd.DataFrame:
    y = task.data.y
    if y.ndim == 1:
        return y.to_frame("observation")
    labels = y.columns if y.columns.is_unique else range(y.shape[1])
    return y.set_axis([f"observation[{label}]" for label in labels], axis=1)


def _parts(task: Task, result: jf.StateEstimates) -> dict[str, Part]:
    """The scalar series in a result: those that the model names, or else the components of the state."""
    series = getattr(task.model, "series", None)
    if not callable(series):
        shape = result.mean.shape[1:]
        return {str(i): (result, i) for i in range(shape[0])} if shape else {"state": (result, None)}
    named = series(
        result, **({"inputs": task.data.inputs} if "inputs" in building.arguments_of(series) else {})
    )
    parts: dict[str, Part] = {}
    for name, estimates in named.items():
        shape = estimates.mean.shape[1:]
        parts |= (
            {f"{name}.{i}": (estimates, i) for i in range(shape[0])} if shape else {name: (estimates, None)}
        )
    return parts


def _part_names(task: Task) -> list[str]:
    """The names that `_parts` will give. Nothing is computed."""
    names: list[str] = []

    def trace() -> None:
        names.extend(_parts(task, jf.filter(task.model, task.data.y, task.method, **task.options)))

    if callable(getattr(task.model, "series", None)):
        jax.eval_shape(trace)
        return names
    shape = task.problem().structure.state_shape
    return [str(i) for i in range(shape[0])] if shape else ["state"]


def _tracks_observation(task: Task, name: str) -> bool:
    """Whether a part of the state is what the observation measures, so that both belong on one axis."""
    structure = task.problem().structure
    if structure.observation.shape or name != "state":
        linked = isinstance(getattr(task.model, "noise", None), Family)
        measured = ("mean",) if linked else ("signal", "level")
        return not structure.observation.shape and name in measured
    if not structure.observation.linear or task.data.inputs is not None or structure._lags:
        return False
    u = example_context(structure._reads, None)
    return not structure._observes_gap and all(
        observation_of(task.model, jnp.asarray(x), u).loc == x for x in (0.0, 1.0)
    )
