"""Regression coefficients that a model keeps as constant states with a flat prior."""

import abc
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

from jaxtyping import PyTree

from jaxfilter.core.addresses import covered


class HasCoefficients(abc.ABC):
    """A model that names such coefficients, and can make a parameter of any of them."""

    @abc.abstractmethod
    def _flat_coefficients(self) -> dict[str, int]:
        """The place in the state of each coefficient that is no parameter, by the name it would have."""

    @abc.abstractmethod
    def _with_coefficients(self, values: Mapping[str, Any]) -> Self:
        """The model in which these flat coefficients are parameters, with these values."""

    @abc.abstractmethod
    def _drifting_coefficients(self) -> set[str]:
        """Those of the flat coefficients that have shocks."""

    @abc.abstractmethod
    def _named_by(self, inputs: PyTree) -> Self:
        """The model whose unnamed coefficients take the names of their columns in `inputs`."""

    @abc.abstractmethod
    def _arranged(self, inputs: PyTree) -> PyTree:
        """The inputs with their columns in the order of the coefficients' names."""


def flat_coefficients(model: Any, addresses: Iterable[str] | None = None) -> list[str]:
    """The names of a model's flat coefficients, or of those that `addresses` pick.

    The name of a whole component picks its parameters alone.
    """
    names = list(model._flat_coefficients()) if isinstance(model, HasCoefficients) else []
    if addresses is None or not names:
        return names
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(names, ())
    picked = {name for each in addresses if ".coefficients" in str(each) for name in covered(shapes, each)}
    return [name for name in names if name in picked]


def with_coefficients(model: Any, addresses: Iterable[str] | None, values: Mapping[str, Any] = {}) -> Any:
    """The model with those `flat_coefficients` as parameters, which start at their `values` or at zero."""
    names = flat_coefficients(model, addresses)
    return model._with_coefficients({name: values.get(name, 0.0) for name in names}) if names else model


def for_function(model: Any, function: Callable[[Any], Any], values: Mapping[str, Any] = {}) -> Any:
    """The model, with its constant flat coefficients as parameters if `function` fails without them."""
    if names := [name for name in flat_coefficients(model) if name not in model._drifting_coefficients()]:
        try:
            function(model)
        except (LookupError, TypeError, AttributeError):
            return with_coefficients(model, names, values)
    return model


def named_by(model: Any, inputs: PyTree) -> Any:
    """The model with any coefficients named after their columns."""
    return model._named_by(inputs) if isinstance(model, HasCoefficients) and inputs is not None else model
