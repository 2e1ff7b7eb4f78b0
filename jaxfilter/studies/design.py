"""What a study consists of: true models, replications, and the estimators that are compared."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxfilter.core.arguments import as_model
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import require_names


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
    states: Array
    inputs: PyTree
    key: PRNGKeyArray
    """The key that made the series. Filters draw other numbers from it than `simulate` does."""


class Design(NamedTuple):
    """The checked arguments of a study."""

    model: Model
    length: int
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
    """Each competitor by name, with the study's settings filled in. A lone one gets its filter's name later."""
    if isinstance(method, list | tuple):
        names = [repr(item.method if isinstance(item, Estimator) else item) for item in method]
        if len(set(names)) < len(names):
            raise ValueError("Two estimators have the same filter. Name them: method={'a': ..., 'b': ...}.")
        method = {
            name.replace("None", "default", name == "None"): m for name, m in zip(names, method, strict=True)
        }
    given = method if isinstance(method, Mapping) else {"": method}
    if not given or not all(isinstance(name, str) for name in given):
        raise ValueError("method must hold at least one filter or jf.Estimator, and names must be strings.")

    def filled(item: Any) -> Estimator:
        item = item if isinstance(item, Estimator) else Estimator(item)
        held = fixed if item.fixed is None else item.fixed
        held = dict(held) if isinstance(held, Mapping) else (held,) if isinstance(held, str) else tuple(held)
        return dataclasses.replace(item, fixed=held, fit=bool(fit if item.fit is None else item.fit))

    return {name: filled(item) for name, item in given.items()}


def working_model(estimator: Estimator, truth: Model, y: np.ndarray, inputs: PyTree) -> Model:
    """The model that an estimator starts from, or filters with, on the series `y` made by `truth`."""
    given: Any = estimator.model
    if isinstance(given, type) and issubclass(given, Model):
        given = given.from_data(y, inputs=inputs)
    elif callable(given) and not isinstance(given, Model):
        given = given(truth)
    if given is not None and not isinstance(given, Model):
        raise TypeError(f"An Estimator's model must be, or give, a jf.Model, not {type(given).__name__}.")
    model = as_model(truth if given is None else given)
    require_names(model, estimator.fixed or (), "fixed")
    return model.replace(**estimator.fixed) if isinstance(estimator.fixed, Mapping) else model


def stacked(models: Iterable[Model]) -> Model:
    """The arrays of several models of one kind, along a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *(eqx.filter(m, eqx.is_array) for m in models))
