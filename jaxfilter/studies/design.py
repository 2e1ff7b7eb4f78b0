"""What a study consists of: true models, replications, and the estimators that are compared."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxfilter.core.model import Model
from jaxfilter.inference.setup import as_fixed, starting_model


@dataclasses.dataclass(frozen=True)
class Estimator:
    """One competitor in a study: a filter, and how it differs from the others.

    Args:
        method: A filter; by default the best one for the model.
        model: The model to use in place of the true one: an instance, a class that takes its starting values
            from each series, or a function of the true model.
        fixed: In place of the study's `fixed`.
        fit: In place of the study's `fit`.
    """

    method: Any = None
    _: dataclasses.KW_ONLY
    model: Model | type[Model] | Callable[[Model], Model] | None = None
    fixed: Iterable[str] | Mapping[str, ArrayLike] | None = None
    fit: bool | None = None


class Trial(eqx.Module):
    """One replication of a study, as its `statistic` sees it."""

    truth: Model
    """The model that made the series."""
    model: Model
    """The estimator's model, after the fit if there was one."""
    method: Any
    observations: Array
    states: Array | None
    """None if the study was given its series."""
    inputs: PyTree
    key: PRNGKeyArray
    """The key that made the series. Filters draw other numbers from it than `simulate` does."""


class Design(NamedTuple):
    """The checked arguments of a study."""

    model: Model
    length: int
    y: np.ndarray | None
    estimators: dict[str, Estimator]
    key: PRNGKeyArray
    inputs: PyTree
    cells: list[dict[str, Any]]
    statistic: Callable[[Trial], Any] | None
    level: float
    max_steps: int
    std_errors: str | None

    def truths(self) -> list[Model]:
        """The true model of each cell."""
        return [self.model.replace(**cell) for cell in self.cells]


def named_estimators(method: Any, fit: bool, fixed: Any) -> dict[str, Estimator]:
    """Each competitor by name, with the study's settings filled in. A lone one has an empty name."""
    if isinstance(method, list | tuple):
        names = [repr(item.method if isinstance(item, Estimator) else item) for item in method]
        if len(set(names)) < len(names):
            raise ValueError("Two estimators have the same filter. Name them: method={'a': ..., 'b': ...}.")
        method = {
            name.replace("None", "default", name == "None"): m for name, m in zip(names, method, strict=True)
        }
    given, fixed = method if isinstance(method, Mapping) else {"": method}, as_fixed(fixed)
    if not given or not all(isinstance(name, str) for name in given):
        raise ValueError("method must hold at least one filter or jf.Estimator, and names must be strings.")

    def filled(item: Any) -> Estimator:
        item = item if isinstance(item, Estimator) else Estimator(item)
        held = fixed if item.fixed is None else as_fixed(item.fixed)
        return dataclasses.replace(item, fixed=held, fit=bool(fit if item.fit is None else item.fit))

    return {name: filled(item) for name, item in given.items()}


def working_model(estimator: Estimator, truth: Model, y: np.ndarray, inputs: PyTree) -> Model:
    """The model that an estimator starts from, or filters with, on the series `y` made by `truth`."""
    given: Any = estimator.model
    if callable(given) and not isinstance(given, Model | type):
        given = given(truth)
    if not (given is None or issubclass(given if isinstance(given, type) else type(given), Model)):
        raise TypeError(f"An Estimator's model must be, or give, a jf.Model, not {given!r}.")
    return starting_model(truth if given is None else given, y, inputs, as_fixed(estimator.fixed))
