"""The regression coefficients of a `Structural` model, by name."""

import dataclasses
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxfilter.core.coefficients import HasCoefficients, with_coefficients
from jaxfilter.core.parameters import Parameterised
from jaxfilter.models.components.base import Component
from jaxfilter.models.components.regression import Regression, entry_for
from jaxfilter.support.labels import Gaps, without_gaps


def arranged(parts: Collection[Component], inputs: PyTree) -> PyTree:
    """The inputs with each table of regressors in the order of its regression's `columns`."""
    if isinstance(inputs, Gaps):
        inner = arranged(parts, inputs.inputs)
        return inputs if inner is inputs.inputs else type(inputs)(inputs.values, inner)
    regressions = [part for part in parts if isinstance(part, Regression) and part.columns]
    if not isinstance(inputs, Mapping):
        return regressions[0]._arranged(inputs) if len(regressions) == 1 else inputs
    entries = {entry: part for part in regressions if (entry := entry_for(part, parts, inputs)) is not None}
    found = {entry: part._arranged(inputs[entry]) for entry, part in entries.items()}
    return inputs if all(table is inputs[entry] for entry, table in found.items()) else {**inputs, **found}


class WithRegressions(HasCoefficients):
    """The part of `Structural` that serves `HasCoefficients`."""

    def replace(self: Any, **values: ArrayLike) -> Any:
        """A copy with new values for the named parameters, subtrees, elements or regression coefficients."""
        return Parameterised.replace(with_coefficients(self, values), **values)

    def _flat(self: Any) -> Iterator[tuple[str, int, Regression, int]]:
        """The name and the place in the state of each flat coefficient, and its component and place there."""
        start = 0
        for name, part in self._blocks().items():
            if isinstance(part, Regression):
                for i, (label, known) in enumerate(zip(part._labels, part._known, strict=True)):
                    yield from [(f"{name}.coefficients.{label}", start + i, part, i)] * (not known)
            start += part._size

    def _flat_coefficients(self) -> dict[str, int]:
        return {name: place for name, place, *_ in self._flat()}

    def _drifting_coefficients(self) -> set[str]:
        scaled = ((name, part, i) for name, _, part, i in self._flat() if part.scale is not None)
        return {name for name, part, i in scaled if np.broadcast_to(np.asarray(part.scale), part._size)[i]}

    def _with_each(self: Any, change: Callable[[str, Regression], Regression]) -> Any:
        new = tuple(
            change(name, part) for name, part in self._parts().items() if isinstance(part, Regression)
        )
        if not new:
            return self
        return eqx.tree_at(lambda model: model.regression, self, new if len(new) > 1 else new[0])

    def _with_coefficients(self, values: Mapping[str, Any]) -> Self:
        def given(name: str, part: Regression) -> Regression:
            names = {label: f"{name}.coefficients.{label}" for label in part._labels}
            own = {label: values[whole] for label, whole in names.items() if whole in values}
            return dataclasses.replace(part, coefficients=(part.coefficients or {}) | own) if own else part

        return self._with_each(given)

    def _named_by(self: Any, inputs: PyTree) -> Any:
        parts, inputs = self._parts().values(), without_gaps(inputs)

        def named(_: str, part: Regression) -> Regression:
            entry = entry_for(part, parts, inputs)
            return part._named_by(inputs if entry is None else inputs[entry])

        return self._with_each(named)

    def _arranged(self: Any, inputs: PyTree) -> PyTree:
        return arranged(self._parts().values(), inputs)
