"""The values with which an estimator's results are compared: the true ones, or pseudo-true ones."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxfilter.core.arguments import to_numpy
from jaxfilter.core.coefficients import HasCoefficients
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import addressed, parameters, values_of
from jaxfilter.models.components.regression import Regression
from jaxfilter.models.structural import Structural
from jaxfilter.studies.design import Estimator
from jaxfilter.studies.measures import by_element, spread
from jaxfilter.studies.series import Simulator


def true_values(simulator: Simulator, estimator: Estimator) -> dict[str, Float[np.ndarray, " cell"]]:
    """Each cell's value by label. A study of a given series has only those that the user stated."""
    design = simulator.design
    found = spread(simulator.stacked.params) if design.y is None else {}
    if design.y is None and isinstance(design.model, HasCoefficients):  # Flat ones are simulated at zero.
        constant = design.model._flat_coefficients().keys() - design.model._drifting_coefficients()
        found |= dict.fromkeys(constant, np.zeros(len(design.cells)))
    for given in (design.truth, estimator.truth):
        found |= stated_values(given, simulator.truths)
    return found


def coefficient_names(model: Model, truth: Model) -> dict[str, str]:
    """The true model's name for each regression coefficient of `model` that multiplies the same input."""
    if not (isinstance(model, Structural) and isinstance(truth, Structural)):
        return {}
    found: dict[str, str] = {}
    for name, own in model._blocks().items():
        true = truth._blocks().get(name)
        if (
            isinstance(own, Regression)
            and isinstance(true, Regression)
            and (own.name, own._size) == (true.name, true._size)
        ):
            if own.columns and true.columns and own.columns != true.columns:
                raise ValueError(
                    f"All models of a study read one matrix, so their regressions need the same columns, "
                    f"not {own.columns} and {true.columns}."
                )
            pairs = zip(own._labels, true._labels, strict=True)
            found |= {f"{name}.coefficients.{a}": f"{name}.coefficients.{b}" for a, b in pairs}
    return found


def stated_values(given: Any, truths: list[Model]) -> dict[str, Float[np.ndarray, " cell"]]:
    """The argument `truth` in each cell, by label."""
    if given is None:
        return {}
    is_function = callable(given) and not isinstance(given, Model)
    rows = [_as_values(given(truth) if is_function else given) for truth in truths]
    if any(row.keys() != rows[0].keys() for row in rows):
        raise ValueError("truth must give the same names in every cell.")
    return spread({name: np.array([row[name] for row in rows]) for name in rows[0]})


def _as_values(given: Any) -> dict[str, np.ndarray]:
    values = getattr(given, "params", given)
    if not isinstance(values, Mapping):
        raise TypeError(f"truth must be, or give, a mapping from names to values or a model, not {given!r}.")
    return {str(name): to_numpy(value, f"truth[{name!r}]") for name, value in values.items()}


def held_values(model: Model, fixed: Iterable[str]) -> dict[str, float]:
    """The value of each element that `fixed` names."""
    return by_element(values_of(model, addressed(model, fixed, "fixed")))


def at_true_values(model: Model, fixed: Iterable[str], true: Mapping[str, float]) -> Model:
    """The model with the true value of each element in `fixed` that has one."""
    held = held_values(model, fixed)
    changes = {label: true[label] for label, value in held.items() if true.get(label, value) != value}
    return model.replace(**changes) if changes else model


def require_steady(model: Model, other: Model, fixed: Iterable[str]) -> None:
    """Raise if the starts for two series of one cell differ in a value that is to be held."""
    one, two = held_values(model, fixed), held_values(other, fixed)
    if moving := [label for label, value in one.items() if value != two[label]]:
        raise ValueError(
            f"fixed names {moving[0]}, which has no true value, and {type(model).__name__} would take it "
            f"from each series. Give it one with truth=, or write fixed={{{moving[0]!r}: value}}."
        )


def on_boundary(model: Model, true: Mapping[str, np.ndarray], labels: Iterable[str]) -> dict[str, np.ndarray]:
    """For those of the `labels` whose truth is ever at an end of its range, in which cells."""
    found, wanted = {}, set(labels) & true.keys()
    for name, (_, constraint, value) in parameters(model).items():
        ends = np.stack([np.broadcast_to(end, np.shape(value)) for end in constraint.ends(np.shape(value))])
        for label, (low, high) in spread({name: ends}).items():
            if label in wanted and (cells := (true[label] == low) | (true[label] == high)).any():
                found[label] = cells
    return found
