"""Runs an estimator that is a plain function of the data."""

import inspect
import statistics
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxfilter.batching.resources import Resources
from jaxfilter.core.model import Model
from jaxfilter.inference.mle.fit_result import Fit, FitWarning
from jaxfilter.numerics.stacks import at
from jaxfilter.studies import measures
from jaxfilter.studies.design import Trial, name_of
from jaxfilter.studies.hypotheses import OwnTests
from jaxfilter.studies.records import Block, measured
from jaxfilter.studies.series import Setting, Simulator, block_size, failures_of
from jaxfilter.studies.statistic import Statistic
from jaxfilter.studies.truths import on_boundary, true_values
from jaxfilter.support.checks import tails
from jaxfilter.tracing import is_traced

_MEASURES = ("estimate", "std_error", "lower", "upper")


class Rival:
    """What a `Runner` is to a filter."""

    method = None

    def __init__(self, simulator: Simulator, number: int, name: str) -> None:
        self._simulator, self._number, design = simulator, number, simulator.design
        self._estimator = design.estimators[name]
        self._extras = _extras(self._estimator.method)
        self._true = true_values(simulator, self._estimator)
        self._fitted: Model | None = None
        """The model of the latest result, if that was a `Fit`."""
        self.nulls: dict[str, Any] = {}
        self.label, self.model = name or name_of(self._estimator.method), design.model

    def compile(self, count: int, budget: Resources) -> int:
        """Get ready for `count` replications, and return how many should make a block."""
        design, example = self._simulator.design, at(self._simulator.first, 0)
        setting = Setting(design.model, design.model, None, design.inputs)
        self._statistic = Statistic(self._estimates, setting, example, count, budget, "estimator")
        self._tests = OwnTests(self._estimator.tests or {}, setting, example, count, budget)
        return block_size(self._statistic.size, example, budget)

    def __call__(self, cell: np.ndarray, replication: np.ndarray, advance: Callable[..., None]) -> Block:
        series, count = self._simulator(cell, replication), len(cell)
        failure = failures_of(series)
        values, causes = self._statistic(series, failure == "")
        failure = np.where(failure == "", causes, failure)
        parts: dict[str, dict[str, np.ndarray]] = {measure: {} for measure in _MEASURES}
        for key, column in values.items():
            measure, _, label = key.partition(":")
            parts[measure][label] = column
        found = measures.against_truth(parts["estimate"], at(self._true, cell))
        for label in parts["std_error"]:
            own = found[label]
            own["std_error"] = parts["std_error"][label]
            if "truth" in own:
                own["covered"] = (parts["lower"][label] <= own["truth"]) & (
                    own["truth"] <= parts["upper"][label]
                )
        for label, cells in on_boundary(self._fitted, self._true, found).items() if self._fitted else ():
            if "covered" in found[label] and cells[cell].any():
                found[label]["covered"] = np.where(cells[cell], np.nan, found[label]["covered"])
                warnings.warn(
                    f"The true {label} is on the boundary, which a Fit's interval never reaches, so its "
                    f"coverage is left out for {self.label}. Give the model as jf.Estimator(model=...).",
                    FitWarning,
                    stacklevel=2,
                )
        found = measures.joined(found, self._tests(series, failure == ""), "tests names")
        advance(count)
        doubted = np.zeros(count, bool)
        return Block(
            self._number, self.label, cell, replication, failure.astype(str), doubted, *measured(found, count)
        )

    def _estimates(self, trial: Trial) -> dict[str, Any]:
        y, inputs = trial.observations, trial.inputs
        if not is_traced(y):
            y, inputs = jax.tree.map(np.array, (y, inputs))
        extras = {name: {"inputs": inputs, "key": trial.key}[name] for name in self._extras}
        result = self._estimator.method(y, **extras)
        self._fitted = result.model if isinstance(result, Fit) else None
        rows = _rows(result, self._simulator.design.level)
        return {
            f"{measure}:{name}": value
            for name, row in rows.items()
            for measure, value in zip(_MEASURES, row, strict=False)
        }


def _extras(function: Callable[..., Any]) -> list[str]:
    """The keyword arguments that a rival takes beside the series."""
    try:
        signature = inspect.signature(function)
    except ValueError:  # It is not written in Python.
        return []
    names = [name for name in ("inputs", "key") if name in signature.parameters]
    try:
        signature.bind(None, **dict.fromkeys(names))
    except TypeError as error:
        raise TypeError(
            f"A function in method takes the series, and may take inputs= and key=. But for "
            f"{name_of(function)}{signature}: {error}."
        ) from None
    return names


def _rows(result: Any, level: float) -> dict[str, tuple[Any, ...]]:
    """Each estimate by name; then its standard error and the ends of its interval, if it has them."""
    if isinstance(result, Fit):
        if not result.converged:
            raise RuntimeError(result.notes[0] if result.notes else "The fit did not converge.")
        rows = {
            label: tuple(row[:4])
            for label, row in result._elements(level)
            if label in (*result.labels, *result.coefficients)
        }
        return rows | {"log_likelihood": (result.log_likelihood,)}
    paired = isinstance(result, tuple) and len(result) == 2 and isinstance(result[0], Mapping | Model)
    estimates, errors = result if paired else (result, {})
    estimates = estimates.params if isinstance(estimates, Model) else estimates
    estimates = dict(estimates.items()) if hasattr(estimates, "items") else {"statistic": estimates}
    if not isinstance(errors, Mapping) or errors.keys() - estimates.keys():
        raise TypeError(
            f"Standard errors must be a mapping with names among {list(estimates)}, not {errors}."
        )
    reach = statistics.NormalDist().inv_cdf(tails(level)[1])
    return {
        name: (x, errors[name], x - reach * errors[name], x + reach * errors[name])
        if name in errors
        else (x,)
        for name, x in estimates.items()
    }
