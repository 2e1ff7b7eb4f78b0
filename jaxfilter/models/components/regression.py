"""Regression on inputs."""

import dataclasses
import re
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxfilter.core.constraints import non_negative, real
from jaxfilter.core.parameters import param
from jaxfilter.engine.filter import count_field
from jaxfilter.models.components.base import Component, variance_of
from jaxfilter.numerics.arrays import as_float
from jaxfilter.support.checks import require_count
from jaxfilter.support.labels.containers import as_pandas, axes, column_names


class Regression(Component):
    """The inputs times coefficients. These are states with a flat prior, so the filter estimates them.

    A fit lists the constant ones as "regression.coefficients.price" if the inputs have a column "price", and
    otherwise as "regression.coefficients.0". One that is given a value, here or by `replace` or `fixed`, is a
    parameter of that name instead.

    See Durbin and Koopman (2012, chapter 3).

    Args:
        num_inputs: The number of regressors.
        scale: The deviation of the coefficients' random-walk steps: one number, or one for each. By default
            they are constant.
        coefficients: Their values, or first values if they move: a list of all, or a mapping from names.
        columns: The names of the regressors. A table of inputs is then read by name.
        name: The entry that holds the regressors, if the inputs are a dictionary. It is not needed if
            there is only one entry beside an exposure or trials.
        volatility: One `Volatility` for all the steps.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> from jaxfilter import components as c
        >>> model, y = jf.models.Structural(c.Regression(1), c.Noise(0.1)), [2.1, 3.9, -2.0, 6.0]
        >>> inputs = [[1.0], [2.0], [-1.0], [3.0]]
        >>> series = model.series(jf.smooth(model, y, inputs=inputs), inputs=inputs)
        >>> print(np.asarray(series["regression.coefficients"].mean[-1]).round(1))
        [2.]
    """

    _role: ClassVar[str] = "regression"

    num_inputs: int = count_field(1)
    scale: Array | float | None = param(non_negative, default=None)
    coefficients: Any = param(real, default=None)
    name: str | None = eqx.field(default=None, static=True, kw_only=True)
    columns: tuple[str, ...] | None = eqx.field(default=None, static=True, kw_only=True)

    def __post_init__(self) -> None:
        given, columns = self.coefficients, self.columns
        named = hasattr(given, "keys")
        if named:
            given = {str(column): value for column, value in given.items()}
            columns = tuple(given) if columns is None and not set(given) <= set(self._labels) else columns
        elif given is not None:
            given = list(given) if isinstance(given, list | tuple) or np.ndim(given) else [given]
        if columns is not None:
            self.columns = (columns,) if isinstance(columns, str) else tuple(map(str, columns))
        if self.num_inputs == 1 and (listed := self.columns or (not named and given)):
            self.num_inputs = len(listed)
        if given is not None and not named and len(given) != self.num_inputs:
            raise ValueError(f"Regression has {self.num_inputs} inputs, but {len(given)} coefficients.")
        if given is not None:
            labels = map(_label, given) if named else self._labels
            self.coefficients = dict(zip(labels, given.values() if named else given, strict=True)) or None

    def __check_init__(self) -> None:
        require_count("num_inputs", self.num_inputs, 1)
        if not len(set(self._labels)) == len(self._labels) == self._size:
            raise ValueError(
                f"Regression has {self._size} inputs, so it needs as many different names, not "
                f"{self._labels}. To give only some coefficients by name, list all names in columns."
            )
        if unknown := set(self.coefficients or ()) - set(self._labels):
            raise ValueError(f"Regression has no coefficient {min(unknown)!r}, but only {self._labels}.")
        if np.shape(self.scale) not in ((), (self._size,)):  # type: ignore[arg-type]
            raise ValueError(
                f"The scale of Regression must be one number or {self._size}, one for each input."
            )

    def _takes_array(self, field: str) -> bool:
        return field == "scale"

    @property
    def _input_name(self) -> str | None:
        return self.name

    @property
    def _size(self) -> int:
        return self.num_inputs

    @property
    def _labels(self) -> list[str]:
        """The last part of each coefficient's name."""
        alone = [self.name] if self.name is not None and self._size == 1 else range(self._size)
        return [_label(str(column)) for column in self.columns or alone]

    @property
    def _known(self) -> Bool[np.ndarray, " size"]:
        return np.array([label in (self.coefficients or ()) for label in self._labels])

    def _first_mean(self) -> Float[Array, " size"]:
        return as_float([(self.coefficients or {}).get(label, 0.0) for label in self._labels])

    def _named_by(self, regressors: Any) -> Self:
        """The component with the names of its table of `regressors`, unless it has names or values."""
        names = axes(regressors)[1] if self.name is None or self._size > 1 else ()
        usable = all(isinstance(name, str) for name in names) and len(set(map(_label, names))) == self._size
        if self.columns or self.coefficients or not usable or len(names) != self._size:
            return self
        return dataclasses.replace(self, columns=tuple(map(str, names)))

    def _arranged(self, regressors: Any) -> Any:
        """A table of `regressors` in the order of `columns`. One with other names goes by position."""
        names = [str(name) for name in column_names(regressors)]
        if not self.columns or names == list(self.columns) or set(names).isdisjoint(self.columns):
            return regressors
        if all(names.count(column) == 1 for column in self.columns):
            return as_pandas(regressors).iloc[:, [names.index(column) for column in self.columns]]
        if any(a != b and a in self.columns for a, b in zip(names, self.columns, strict=False)):
            raise ValueError(
                f"Regression reads the columns {list(self.columns)}, but the inputs have {names}."
            )
        return regressors

    def _shocks(self) -> Float[Array, "size size"]:
        return jnp.diag(jnp.broadcast_to(variance_of(self.scale), (self._size,)))

    def _loadings(self, u: PyTree) -> Float[Array, " size"]:
        if u is None:
            raise ValueError(f"Regression needs its regressors: pass inputs= of shape (T, {self._size}).")
        if isinstance(u, Mapping) != (self.name is not None) or (
            self.name is not None and self.name not in u
        ):
            held = f"have the entries {list(u)}" if isinstance(u, Mapping) else "are not a dictionary"
            raise ValueError(f"Regression has name={self.name!r}, but the inputs {held}.")
        row = as_float(u if self.name is None else u[self.name])
        if row.size != self._size:
            raise ValueError(
                f"Regression has num_inputs={self._size}, but the inputs have {row.size} columns."
            )
        return row.ravel()

    def _scaled_to(self, covariance: Float[np.ndarray, "series series"], u: PyTree) -> Self:
        if self.scale is None:
            return self
        rows = self._loadings(None) if u is None else jax.vmap(self._loadings)(u)
        squares = np.mean(np.asarray(rows) ** 2, axis=0)
        squares = self._size * squares if np.ndim(self.scale) else squares.sum()
        return self.replace(scale=np.sqrt(np.diag(covariance).mean() / np.where(squares > 0, squares, 1.0)))


def _label(column: Any) -> str:
    """A column's name, which must not read as an element of an array."""
    return re.sub(r"\[([\d,]+)\]$", r"(\1)", str(column))


def entry_for(part: Regression, parts: Iterable[Component], inputs: PyTree) -> Any:
    """The key of the regressors in a dictionary of inputs; None if there is no such dictionary or entry."""
    if not isinstance(inputs, Mapping):
        return None
    if part.name is not None:
        return part.name if part.name in inputs else None
    named = {other._input_name for other in parts}
    left = [name for name in inputs if name not in named]
    return left[0] if len(left) == 1 else None


def inputs_for(part: Component, parts: Iterable[Component], inputs: PyTree) -> PyTree:
    """The inputs as `part` reads them. A regression with no name takes the one entry that no other names."""
    named = {other._input_name for other in parts} - {None}
    if not (isinstance(part, Regression) and part.name is None and named and isinstance(inputs, Mapping)):
        return inputs
    left = [name for name in inputs if name not in named]
    if len(left) != 1:
        raise ValueError(
            f"Regression needs its regressors as one more entry of the inputs, with {part._size} column(s), "
            f"but beside {sorted(map(str, named))} they have {left or 'none'}."
        )
    return inputs[left[0]]
