"""The command `compare`.

Each `--start`, `--fix` and `--input` goes to the models that can use it. Only the observations that every
model scores count, because a flat prior spends the first ones on finding the state.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

import jaxfilter as jf
from jaxfilter.cli import building, messages
from jaxfilter.cli.estimating import Task, fit_facts
from jaxfilter.cli.expressions import read_assignments
from jaxfilter.cli.named_inputs import with_named_inputs
from jaxfilter.cli.options import Estimation, Output
from jaxfilter.cli.output import aligned, deliver
from jaxfilter.cli.series import Data


def compare(data: Data, texts: Sequence[str], estimation: Estimation, output: Output) -> None:
    """Fit each model, and rank them by AIC on the observations that all of them score."""
    if len(set(texts)) < len(texts):
        raise ValueError("--model names the same model twice.")
    tasks = _tasks(data, texts, estimation)
    fits = {text: task.fit() if task.estimate else None for text, task in tasks.items()}
    runs = {
        text: (task.at(fit) if (fit := fits[text]) else task).run(jf.filter, keep_beliefs=False)
        for text, task in tasks.items()
    }
    # A flat prior spends the first observations on finding the state, and a longer state spends more.
    scored = np.all([np.asarray(run.increments) != 0 for run in runs.values()], axis=0)
    if not (count := int(scored.sum())):
        raise ValueError(
            "The series is too short: no observation is left once every model has found its state."
        )

    rows = []
    for text, run in runs.items():
        fit, value = fits[text], float(np.sum(np.asarray(run.increments)[scored]))
        size = fit.num_parameters if fit else 0
        rows.append(
            (
                text,
                size,
                value,
                2 * size - 2 * value,
                size * math.log(count) - 2 * value,
                not fit or fit.converged,
            )
        )
    table = pd.DataFrame(
        rows, columns=["model", "num_parameters", "log_likelihood", "aic", "bic", "converged"]
    )
    table = table.sort_values("aic", kind="stable", ignore_index=True)

    shown = {text: tasks[text].worded(fit) for text, fit in fits.items() if fit}
    for text, fit in shown.items():
        for note in fit.notes:
            messages.warn(f"{text}: {note}")
    facts = {"num_observations": count, "fits": {text: fit_facts(fit) for text, fit in shown.items()}}
    summary = (
        f"{aligned(table, '.2f')}\n\nLowest AIC first, on the {count} observations that every model scores."
    )
    deliver(table, facts, output, lambda: jf.plots.comparison({m: runs[m] for m in table["model"]}), summary)


def _tasks(data: Data, texts: Sequence[str], estimation: Estimation) -> dict[str, Task]:
    """Each model with those values and inputs that it has a use for."""
    origins = {text: building.read_origin(text) for text in texts}
    own = {name: cls for origin in origins.values() for name, cls in origin.own.items()}
    start = read_assignments("--start", estimation.start or [], own)
    fix = read_assignments("--fix", estimation.fix or [], own, bare=True)
    tasks, unused = {}, {*start, *fix}
    for text, origin in origins.items():
        assert origin.call is not None
        try:
            takes = building.arguments_of(origin.call.cls)
            direct = {name: x for name, x in (start | fix).items() if name in takes and x is not ...}
            mine = with_named_inputs(data, origin, spare=True)
            with messages.dating(data.y.index):
                model = building.build_model(origin, direct, "--start", mine)
            names = {*takes, *model.params, *(name.partition(".")[0] for name in model.params)}
            mine = mine if data.inputs is None or building.uses_inputs(model) else data._replace(inputs=None)
            tasks[text] = Task.build(mine, origin, _among(start, names), _among(fix, names), estimation)
        except ValueError as error:
            error.args = (f"{text}: {error}",)
            raise
        unused -= names
    if unused:
        raise ValueError(f"None of the models has a parameter {min(unused)!r}.")
    if data.inputs is not None and all(task.data.inputs is None for task in tasks.values()):
        raise ValueError("None of the models uses inputs. Leave out --input and --intercept.")
    return tasks


def _among(values: Mapping[str, Any], names: set[str]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if name in names}
