"""The verb `study`."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from jaxfilter.batching.resources import resources
from jaxfilter.core.arguments import as_data, as_inputs, as_key, as_model
from jaxfilter.core.columns import by_column
from jaxfilter.core.context import unit_of
from jaxfilter.core.model import Model
from jaxfilter.core.timing import with_gaps
from jaxfilter.engine.filter import Filter
from jaxfilter.inference.mle.fit_result import FitWarning
from jaxfilter.inference.mle.reporting import STD_ERROR_KINDS
from jaxfilter.inference.setup import as_fixed
from jaxfilter.numerics.stacks import at
from jaxfilter.studies import tables
from jaxfilter.studies.cells import grid_cells
from jaxfilter.studies.checkpoint import folders_by_length
from jaxfilter.studies.design import (
    Design,
    Estimator,
    Tests,
    Trial,
    Truth,
    by_name,
    filled,
    is_rival,
    with_own_values,
)
from jaxfilter.studies.measures import by_element
from jaxfilter.studies.processes import together
from jaxfilter.studies.schedule import run_study
from jaxfilter.studies.truths import stated_values
from jaxfilter.support.checks import require_choice, require_count, require_level
from jaxfilter.support.labels import labels_of
from jaxfilter.support.progress import progress_bar
from jaxfilter.tracing import is_traced

if TYPE_CHECKING:
    import pandas as pd

_MAX_CELLS, _MAX_RUNS = 100_000, 10_000_000
Competitor = Filter | Estimator | Callable[..., Any] | None


def study(
    model: Model,
    length: int | Sequence[int] | None = None,
    method: Competitor | Sequence[Competitor] | Mapping[str, Competitor] = None,
    *,
    y: ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
    inputs: PyTree = None,
    grid: Mapping[str, ArrayLike] | Sequence[Mapping[str, ArrayLike]] | None = None,
    num_replications: int = 100,
    fit: bool = True,
    fixed: Iterable[str] | Mapping[str, ArrayLike] = (),
    statistic: Callable[[Trial], Any] | None = None,
    truth: Truth | None = None,
    tests: Tests | None = None,
    level: float = 0.95,
    max_steps: int = 500,
    std_errors: str | None = "observed",
    raw: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    memory: float | None = None,
    devices: int | Sequence[Any] | None = None,
    progress: bool | None = None,
) -> "pd.DataFrame":
    """Simulate many series, estimate on each, and measure the errors.

    Replication r is simulated, and filtered, with the key `jax.random.fold_in(key, r)`, in every cell and for
    every estimator. Under `jax.distributed` all processes call this alike, and each gets the whole table.

    Each fit is the one that `fit` would make: it chooses its own penalty, and a default filter is refined
    where it needs to be. The measures and their Monte Carlo errors are those of Morris, White and Crowther
    (2019). Intervals are Wald intervals, which an estimate on a boundary lacks and so misses; if the truth
    is on a boundary they are those of `profile`. States are matched by name, or by position if they have no
    names. A study may have 100,000 cells and 10 million runs.

    A function of yours that is JAX code is compiled and batched. Any other runs once for each replication,
    and a `ValueError`, `ArithmeticError` or `RuntimeError` from it is that replication's failure.

    On resuming from a checkpoint, each estimator recomputes one stored replication from each of up to 8
    cells, or up to 32 if a result is a whole number. The study is refused if one differs by more than
    rounding, whose effect it measures by disturbing the inputs. A digest of your functions and of the
    constants that they name catches other edits, under the same minor version of Python. Resuming with code
    of your own calls `jax.clear_caches()`. An estimator that names no filter keeps the one that the default
    chose when the folder was started.

    Args:
        model: The true model. Fits start from the truth, unless an `Estimator` has a model of its own.
        length: The number of observations in each series, or a list of such numbers. A shorter series is the
            start of a longer one.
        method: A filter, an `Estimator` or a function of the series; a list of them; or a mapping from names
            to them. A function also gets `inputs` and `key` if it has such arguments. It returns estimates
            by name, a pair of these and their standard errors, a model or a `Fit`.
        y: A series to use in every replication, in place of `length`. Only a filter's random numbers then
            vary, so the study measures Monte Carlo error. There is no truth, and no bias or coverage.
        key: A JAX key.
        inputs: Any pytree of arrays with a row for each time of the longest series, the same in all
            replications. For a model that reads the gap, `Gaps`.
        grid: True values: a mapping from names to lists, for all their combinations, or a list of mappings.
        num_replications: How many series to simulate in each cell.
        fit: Whether to estimate the parameters. If not, the filter's estimates of the state are measured.
        fixed: The parameters to hold at their true values, or a mapping to other values.
        statistic: A function of a `Trial` that returns a number, an array, or a mapping from names to these.
            A value named like a parameter is compared with it. With `fit=False` it is all that is measured.
        truth: Values to compare with, in place of the true parameters or beside them: pseudo-true values,
            or that of a statistic. A mapping by name, a model, or a function of the true model giving either.
        tests: Tests by name. A mapping from parameters to values is tested by its likelihood ratio. A
            function of a `Trial` gives a p-value, a result that has a `p_value`, or True to reject.
        level: The nominal coverage of the intervals. Tests reject at 1 - `level`.
        max_steps: The most likelihood evaluations to spend on one climb.
        std_errors: As in `fit`; or None to skip them, the intervals and the search for a boundary.
        raw: Whether to return a row for each replication in place of the averages.
        checkpoint: A folder that keeps finished work. The same call resumes from it.
        memory: The bytes that the runs may take: 2 GiB by default, or half of each accelerator's memory.
        devices: A list of local devices or their number; by default all, or every core of a lone CPU device.
        progress: Whether to show a progress bar; by default, only in a terminal.

    Returns:
        A row for each cell, method and quantity, with `truth`, `mean`, `bias`, `rmse` and `coverage`; the
        Monte Carlo errors `mean_error` and so on; the estimates' `std_dev` and mean `std_error`; and counts
        of `replications`, `failures` and the filter's `doubts`. Failures are left out of the averages.
        With `tests` there are also `rejection`, which is the size where `null_holds` and otherwise the
        power, and `rejection_error`. `study_table` sets it out for print.

    Raises:
        CheckpointError: The checkpoint is damaged or belongs to another study.

    Example:
        >>> import jax, jax.numpy as jnp, jaxfilter as jf
        >>> def moments(y):
        ...     changes = jnp.diff(y)
        ...     return {"noise_scale": jnp.abs(jnp.mean(changes[1:] * changes[:-1])) ** 0.5}
        >>> table = jf.study(jf.models.LocalLevel(1.0, 0.5), [50, 3200], moments, key=jax.random.key(0))
        >>> table["rmse"].round(1).tolist()
        [0.2, 0.0]
    """
    import pandas as pd

    if is_traced((model, y, key, inputs)):
        raise TypeError("A study cannot run inside jit, grad or vmap; it compiles its own steps.")
    if (length is None) == (y is None):
        raise TypeError("study needs either the length of the series to simulate, or a series y=, not both.")
    inputs = by_column(model, inputs)
    series = None if y is None else np.asarray(as_data(y, inputs)[0])
    lengths, several = _lengths(length if series is None else len(series))
    require_count("num_replications", num_replications, 1)
    require_count("max_steps", max_steps, 1)
    if std_errors is not None:
        require_choice("std_errors", std_errors, STD_ERROR_KINDS)
    if statistic is not None and not callable(statistic):
        raise TypeError(f"statistic must be a function of a jf.Trial, not {statistic!r}.")
    require_level(level)
    model, given, fixed = as_model(model), by_name(method), as_fixed(fixed)
    estimators = {name: filled(item, fit, fixed, tests) for name, item in given.items()}
    if (statistic or tests) and all(is_rival(one.method) for one in estimators.values()):
        raise ValueError(
            "statistic and tests are for estimators with a model, and method holds only functions. "
            "Give a function its tests as jf.Estimator(function, tests=...)."
        )
    cells, times = grid_cells(model, grid, _MAX_CELLS), labels_of(y, inputs).times
    inputs = with_gaps(_timekeeper(model, estimators), as_inputs(inputs, max(lengths)), times, series)
    runs = len(cells) * int(num_replications) * len(estimators) * len(lengths)
    if runs > _MAX_RUNS:
        raise ValueError(f"The study has {runs:,} runs, but the limit is {_MAX_RUNS:,}. Split it by cell.")
    key, budget = as_key(key, "study"), resources(memory, devices)
    settings = (cells, statistic, float(level), int(max_steps), std_errors, truth, with_own_values(given))
    with together():
        folders = folders_by_length(checkpoint if jax.process_index() == 0 else None, lengths, several)

    parts = []
    with progress_bar("Study", runs, progress if jax.process_index() == 0 else False) as advance:
        for size, folder in zip(lengths, folders, strict=True):
            rows = inputs if size == max(lengths) else at(inputs, slice(size))
            design = Design(model, size, series, estimators, key, rows, *settings)
            blocks = run_study(design, int(num_replications), budget, folder, advance)
            parts.append(tables.replication_table(blocks, num_replications))
    _warn_of_trouble(parts, design)
    if any(names := [one.tests or () for one in estimators.values()]):
        parts = [tables.with_verdicts(part, names, float(level)) for part in parts]
    return pd.concat(
        [
            tables.labelled(
                part if raw else tables.summary_table(part), cells, raw, size if several else None
            )
            for size, part in zip(lengths, parts, strict=True)
        ],
        ignore_index=True,
    )


def _lengths(length: Any) -> tuple[list[int], bool]:
    """The lengths, and whether they came as a list."""
    several = np.ndim(length) > 0
    lengths = list(length) if several else [length]
    for each in lengths:
        require_count("length", each, 1)
    if not lengths or len(set(map(int, lengths))) < len(lengths):
        raise ValueError(f"length must be a number or a list of different numbers, not {length!r}.")
    return list(map(int, lengths)), several


def _warn_of_trouble(parts: list["pd.DataFrame"], design: Design) -> None:
    groups = (group for part in parts for _, group in part.groupby(["cell", "estimator"]))
    if (lost := next((group for group in groups if group["failed"].all()), None)) is not None:
        first = lost.iloc[0]
        cause = f"Every replication of {first['method']} failed in a cell. The first: {first['failure']}"
        warnings.warn(cause, FitWarning, stacklevel=3)
        return
    table, first_cell = parts[0], design._replace(cells=design.cells[:1]).truths()
    givers = [(design.truth, table)]
    givers += [
        (one.truth, table[table["estimator"] == i]) for i, one in enumerate(design.estimators.values())
    ]
    held = [name for one in design.estimators.values() for name in one.fixed or ()]
    for truth, rows in givers:
        known = [*(measured := rows["quantity"].unique()), *by_element(design.model.params)]
        stray = [x for x in stated_values(truth, first_cell) if x not in known and not x.startswith((*held,))]
        if stray:
            cause = f"truth names {', '.join(stray)}, but the quantities are {', '.join(measured)}."
            warnings.warn(cause, FitWarning, stacklevel=3)


def _timekeeper(model: Model, estimators: Mapping[str, Any]) -> Model:
    """The model in whose unit the gaps are counted: any that reads them, or else the true one."""
    models = [model, *(estimator.model for estimator in estimators.values())]
    readers = {unit_of(one): as_model(one) for one in models if isinstance(one, Model) and unit_of(one)}
    if len(readers) > 1:
        raise ValueError(f"The models of a study must share a unit of time, but have {list(readers)}.")
    return next(iter(readers.values()), model)
