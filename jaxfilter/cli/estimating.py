"""A model, a filter and data, checked and ready to fit; and the command `fit`."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

import jax

import jaxfilter as jf
from jaxfilter.cli import building, messages
from jaxfilter.cli.catalogue import shell_name
from jaxfilter.cli.expressions import read_assignments
from jaxfilter.cli.named_inputs import with_named_inputs
from jaxfilter.cli.options import Estimation, Output
from jaxfilter.cli.output import deliver
from jaxfilter.cli.series import Data, as_flags
from jaxfilter.core.arguments import as_inputs, as_model
from jaxfilter.core.parameters import require_names
from jaxfilter.core.structure import describe
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import Status
from jaxfilter.inference.selection import prepare
from jaxfilter.storage.documents import write_document


class Task(NamedTuple):
    """The arguments of a verb."""

    data: Data
    model: jf.Model
    method: jf.Filter | None
    fixed: tuple[str, ...]
    estimation: Estimation
    estimate: bool
    """Whether the model's values are only a start."""

    @classmethod
    def of(
        cls, data: Data, text: str | None, load: Path | None, estimation: Estimation, estimate: bool = True
    ) -> Self:
        """The task that the flags describe."""
        origin = building.read_origin(text, load)
        start = read_assignments("--start", estimation.start or [], origin.own)
        fix = read_assignments("--fix", estimation.fix or [], origin.own, bare=True)
        if start and not estimate:
            raise ValueError("--start has no effect without a fit. Add --fit, or set a value with --fix.")
        task = cls.build(data, origin, start, fix, estimation, estimate)
        earlier, now = origin.context.get("transforms"), as_flags(data.transforms)
        if isinstance(earlier, str) and earlier != now:
            messages.warn(
                f"{load} was fitted with {earlier or 'no transforms'}, but this run has {now or 'none'}."
            )
        return task

    @classmethod
    def build(
        cls,
        data: Data,
        origin: building.Origin,
        start: Mapping[str, Any],
        fix: Mapping[str, Any],
        estimation: Estimation,
        estimate: bool = True,
    ) -> Self:
        """The task with these values, once every check that costs little has passed."""
        data = with_named_inputs(data, origin)
        values = {**start, **{name: value for name, value in fix.items() if value is not ...}}
        with messages.dating(data.y.index):
            flag = (
                "--fix" if not estimate or (fix and not start) else "--start or --fix" if fix else "--start"
            )
            model = building.build_model(origin, values, flag, data if estimate else None)
            building.require_times(model, data)
            building.require_inputs_used(model, data.inputs)
            structure = describe(as_model(model), as_inputs(data.inputs, len(data.y)))
            saved = origin.fit.method if origin.fit else None
            method = building.build_filter(estimation.filter_name, estimation.particles, structure, saved)
            fixed = _held(model, origin, values, fix) if estimate else ()
            if origin.fit:
                fixed += tuple(
                    name for name in origin.fit.fixed if name in model.params and name not in start
                )
            task = cls(data, model, method, fixed, estimation, estimate and set(fixed) != set(model.params))
            task.problem()
        return task

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that every verb takes."""
        return {"key": jax.random.key(self.estimation.seed), "inputs": self.data.inputs}

    def problem(self) -> Problem:
        return prepare(self.model, self.data.y, self.method, **self.options)

    def run(self, verb: Any, **keywords: Any) -> Any:
        """What a verb returns. A filter's failure is an error, and its doubt a warning."""
        with messages.dating(self.data.y.index):
            result = verb(self.model, self.data.y, self.method, **self.options, **keywords)
            status: Status | None = getattr(result, "status", None)
            if status is not None and not status.ok:
                raise jf.FilterError(status.message)
        if status is not None and status.warning and not self.estimate:
            messages.warn(status.message, self.data.y.index)
        return result

    def fit(self) -> jf.Fit:
        settings = self.estimation
        return self.run(
            jf.fit,
            fixed=self.fixed,
            starts=settings.num_starts,
            max_steps=settings.max_steps,
            std_errors=settings.std_errors,
        )

    def at(self, result: jf.Fit) -> Self:
        """The task at the estimate. A filter that was left open stays so, and can mend itself."""
        return self._replace(model=result.model)

    def worded(self, result: jf.Fit) -> jf.Fit:
        """The fit with its notes worded for the shell."""
        notes = tuple(messages.for_shell(note, self.data.y.index) for note in result.notes)
        return dataclasses.replace(result, notes=notes)


def _held(
    model: jf.Model, origin: building.Origin, values: Mapping[str, Any], fix: Mapping[str, Any]
) -> tuple[str, ...]:
    """The parameters that --fix names, alone or as a whole part."""
    held: list[str] = []
    written = {*values, *(building.named_arguments(origin.call)[1] if origin.call else ())}
    guessed = origin.saved is None and building.starts_from_data(type(model))
    for name, value in fix.items():
        found = [known for known in model.params if known == name or known.startswith(f"{name}.")]
        if value is ... and not found:
            require_names(model, [name], "--fix")
        if value is ... and guessed and not {name, name.partition(".")[0]} & written:
            raise ValueError(f"--fix {name} needs a value, as in --fix {found[0]}=0.5.")
        held += found
    return tuple(held)


def fit(task: Task, level: float, output: Output, save: Path | None) -> None:
    """Fit, and report the estimates."""
    if not task.estimate:
        raise ValueError(
            "Every parameter is fixed, so there is nothing to fit. `jaxfilter filter` runs the model."
        )
    result = task.fit()
    shown = task.worded(result)

    def draw() -> Any:
        return jf.plots.residuals(task.at(result).run(jf.diagnostics.residuals))

    try:
        if save is not None:
            write_document(result, save, {"transforms": as_flags(task.data.transforms)})
    finally:
        deliver(result.to_frame(level), fit_facts(shown), output, draw, shown.summary(level))
    for note in shown.notes if output.as_json else ():
        messages.warn(note)
    if save is not None:
        messages.say(f"Saved {save}")


def model_facts(model: jf.Model, method: jf.Filter | None = None) -> dict[str, Any]:
    """What every JSON object says of a model and its filter."""
    facts = {"model": shell_name(type(model))}
    facts |= {} if method is None else {"filter": shell_name(type(method))}
    return {**facts, "params": model.params}


def fit_facts(result: jf.Fit) -> dict[str, Any]:
    names = (
        "std_errors",
        "monte_carlo_errors",
        "log_likelihood",
        "aic",
        "bic",
        "converged",
        "num_observations",
        "notes",
    )
    return model_facts(result.model, result.method) | {name: getattr(result, name) for name in names}
