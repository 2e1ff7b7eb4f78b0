"""Tests in a study: the user's own, and likelihood-ratio tests of stated values."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxfilter.batching.resources import Resources
from jaxfilter.core.arguments import to_numpy
from jaxfilter.core.coefficients import flat_coefficients, with_coefficients
from jaxfilter.core.model import Model
from jaxfilter.inference.mle.fit_result import Fit, FitWarning
from jaxfilter.studies.design import Trial
from jaxfilter.studies.records import Measures
from jaxfilter.studies.series import Series, Setting
from jaxfilter.studies.statistic import Statistic
from jaxfilter.studies.truths import held_values
from jaxfilter.tracing import is_traced


class OwnTests:
    """Those of an estimator's `tests` that are functions of a trial."""

    def __init__(
        self, tests: Mapping[str, Any], setting: Setting, example: Series, count: int, budget: Resources
    ) -> None:
        self._tests = {
            name: Statistic(_p_value_of(test), setting, example, count, budget, f"test {name!r}")
            for name, test in tests.items()
            if callable(test)
        }

    @property
    def sizes(self) -> list[int]:
        """How many members keep the machine busy, for each test."""
        return [test.size for test in self._tests.values()]

    def __call__(
        self, series: Series, wanted: Bool[np.ndarray, " n"], fits: Sequence[Fit | None] | None = None
    ) -> dict[str, Measures]:
        """The p-values. A test that fails leaves the replication's other results standing."""
        found = {}
        for name, test in self._tests.items():
            values, causes = test(series, wanted, fits)
            if not values and any(causes):
                warnings.warn(next(cause for cause in causes if cause), FitWarning, stacklevel=2)
            if list(values) not in ([], ["statistic"]):
                raise ValueError(f"The test {name!r} must give one p-value, but gives {len(values)}.")
            p = values.get("statistic", np.full(len(wanted), np.nan))
            if (outside := (p < 0) | (p > 1)).any():
                raise ValueError(
                    f"The test {name!r} must give a p-value, or True to reject, but gives {p[outside][0]:g}."
                )
            found[name] = {"estimate": p}
        return found


def _p_value_of(test: Callable[[Trial], Any]) -> Callable[[Trial], Any]:
    def p_value(trial: Trial) -> Any:
        result = test(trial)
        result = getattr(result, "p_value", getattr(result, "pvalue", result))
        if result is None or isinstance(result, str | Mapping):
            raise TypeError(
                f"A test must give a p-value, a result with one, or True to reject, not {result!r}."
            )
        result = (jnp if is_traced(result) else np).asarray(result).squeeze()
        return ~result if result.dtype == bool else result

    return p_value


def testable(model: Model, null: Mapping[str, Any], free: Sequence[str]) -> dict[str, float] | None:
    """A null hypothesis by element; None unless all that it names is among the model's `free` labels."""
    whole = with_coefficients(model, None)
    found: dict[str, float] = {}
    for address, value in null.items():
        try:
            labels = list(held_values(whole, [address]))
        except ValueError:
            return None
        if (values := to_numpy(value, "A null hypothesis").ravel()).size not in (1, len(labels)):
            raise ValueError(f"{address!r} stands for {len(labels)} number(s), but {values.size} are given.")
        found |= dict(zip(labels, np.broadcast_to(values, len(labels)).tolist(), strict=True))
    return found if found.keys() <= {*free, *flat_coefficients(model)} else None


def null_holds(null: Mapping[str, float], true: Mapping[str, np.ndarray]) -> Float[np.ndarray, " n"] | float:
    """One where the null is true and zero where it is not; NaN if a true value is unknown."""
    if null.keys() - true.keys():
        return np.nan
    return np.all([np.isclose(true[label], x, rtol=1e-6, atol=0) for label, x in null.items()], axis=0) * 1.0
