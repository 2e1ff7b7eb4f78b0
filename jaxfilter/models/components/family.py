"""What the observation families share: a link from the signal to a distribution, and checks of the data."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxfilter.models.components.base import Component
from jaxfilter.numerics.arrays import as_float
from jaxfilter.tracing import is_traced

Table = Float[np.ndarray, "time series"]


class Family(Component):
    """The distribution of the observation given the signal, which is the sum of the other components."""

    _role: ClassVar[str] = "noise"
    _inverse_link: ClassVar[Any] = staticmethod(jnp.exp)
    _always_possible: ClassVar[float] = 0.0
    """An observation that is possible whatever the inputs are."""

    def __check_init__(self) -> None:
        name = type(self).__name__
        for field in ("shape", "df"):
            if getattr(self, field, 1.0) is None:
                raise ValueError(f"The {field} of {name} needs a value, not None.")
        if self.volatility is not None and not hasattr(self, "scale"):
            raise ValueError(
                f"{name} has no scale, so it cannot have a volatility. Give that to another component."
            )

    @property
    def _size(self) -> int:
        return 0

    @abc.abstractmethod
    def _distribution(self, signal: Float[Array, "*series"], factor: Float[Array, ""], u: PyTree) -> Any:
        """The distribution. `factor` is the volatility that multiplies a scale."""

    def _means(self, u: PyTree, shape: tuple[int, ...]) -> dict[str, Float[Array, "*series"]]:
        """The series on the data's scale, each as its multiple of the inverse link of the signal."""
        return {"mean": jnp.ones(shape)}

    def _refuse_impossible(self, y: Table | None, inputs: PyTree) -> None:
        """Raise if these values are impossible. Either may be None or traced."""

    def _linked(self, y: Table, inputs: PyTree) -> tuple[Table, Table]:
        """Rough values of the signal, and the part of their variance that no parameter governs."""
        return y, np.zeros_like(y)


def number_or_name(value: Any) -> Any:
    """The name of an input, or a plain number. As a setting it leaves the model fit for `jax.grad`."""
    if isinstance(value, str):
        return value
    if is_traced(value) or np.ndim(value) or np.asarray(value).dtype.kind not in "iuf":
        raise ValueError(
            "An exposure or trials must be one number or the name of an input. If it changes over time, "
            "name it, as in Poisson('size'), and pass inputs={'size': values}."
        )
    return np.asarray(value).item()


class CountFamily(Family):
    """A family of counts, each out of a known amount: an exposure or a number of trials."""

    _amount_field: ClassVar[str]
    _unit_mean: ClassVar[str]
    """The name of the mean for an amount of one."""

    def __check_init__(self) -> None:
        amount, field = getattr(self, self._amount_field), self._amount_field
        if not isinstance(amount, str) and not (0 < amount < np.inf and self._is_amount(np.asarray(amount))):
            raise ValueError(
                f"The {field} of {type(self).__name__} must be a positive {self._kind}, not {amount:g}."
            )

    @property
    def _input_name(self) -> str | None:
        amount = getattr(self, self._amount_field)
        return amount if isinstance(amount, str) else None

    @property
    def _kind(self) -> str:
        return "whole number" if self._amount_field == "trials" else "number"

    def _is_amount(self, values: np.ndarray) -> Bool[np.ndarray, "..."]:
        return (values >= 0) & ((values % 1 == 0) | (self._kind == "number"))

    def _given(self, inputs: PyTree) -> Any:
        """The amount as the user gave it, for one time or for all."""
        if (name := self._input_name) is None:
            return getattr(self, self._amount_field)
        if not isinstance(inputs, Mapping) or name not in inputs:
            held = f", but they have the entries {list(inputs)}" if isinstance(inputs, Mapping) else ""
            raise ValueError(
                f"{type(self).__name__} takes its {self._amount_field} from the entry {name!r} of a "
                f"dictionary of inputs{held}. Pass inputs={{{name!r}: values}}, with any regressors as one "
                "more entry."
            )
        return inputs[name]

    def _amount(self, u: PyTree, shape: tuple[int, ...]) -> Float[Array, "*series"]:
        amount = as_float(self._given(u))
        self._require_width(amount.shape, int(np.prod(shape)))
        return jnp.broadcast_to(amount.reshape(shape if amount.size > 1 else ()), shape)

    def _amounts(self, inputs: PyTree, y: Table) -> Table:
        amounts = np.asarray(self._given(inputs), np.float64)
        self._require_width(amounts.shape[1:], y.shape[1])
        return np.broadcast_to(amounts.reshape(len(amounts), -1) if amounts.ndim else amounts, y.shape)

    def _require_width(self, row: tuple[int, ...], count: int) -> None:
        if row not in ((), (1,), (count,)):
            each = f", or one for each of the {count} series" * (count > 1)
            raise ValueError(
                f"The {self._amount_field} must be one column{each}, but a row of "
                f"inputs[{self._input_name!r}] has shape {row}."
            )

    def _means(self, u: PyTree, shape: tuple[int, ...]) -> dict[str, Float[Array, "*series"]]:
        return {self._unit_mean: jnp.ones(shape), "mean": self._amount(u, shape)}

    def _refuse_impossible(self, y: Table | None, inputs: PyTree) -> None:
        if y is not None:
            whole = f"{type(self).__name__} needs whole non-negative counts"
            refuse((y < 0) | (y % 1 > 0), y, whole, "y", "Use NaN for a missing value.")
        if is_traced(given := self._given(inputs)):
            return
        if self._input_name is not None:
            amounts = np.asarray(given, np.float64)
            need = f"The {self._amount_field} must be a non-negative {self._kind}"
            refuse(~self._is_amount(amounts), amounts, need, f"inputs[{self._input_name!r}]")
        if y is not None:
            self._check_counts(y, self._amounts(inputs, y))

    @abc.abstractmethod
    def _check_counts(self, y: Table, amounts: Table) -> None:
        """Raise if a count is too large for its amount."""


def refuse(bad: Bool[np.ndarray, "..."], values: np.ndarray, need: str, name: str, remedy: str = "") -> None:
    """Raise if anything is `bad`, and name the first such value."""
    if len(found := np.argwhere(bad)):
        # A lone row comes from a stream, where its position says nothing.
        value, place = values[tuple(found[0])], f" at index {found[0][0]}" * (len(values) > 1)
        raise ValueError(f"{need}, but {name} is {value:.12g}{place}. {remedy}".strip())
