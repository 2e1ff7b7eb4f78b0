"""Regression on inputs."""

from collections.abc import Iterable, Mapping
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxfilter.core.constraints import non_negative
from jaxfilter.core.parameters import param
from jaxfilter.engine.filter import count_field
from jaxfilter.models.components.base import Component, variance_of
from jaxfilter.numerics.arrays import as_float
from jaxfilter.support.checks import require_count


class Regression(Component):
    """The inputs times coefficients. These are states with a flat prior, so the filter estimates them.

    Args:
        num_inputs: The number of regressors.
        scale: The deviation of the coefficients' random-walk steps: one number, or one for each. By default
            they are constant.
        name: The entry that holds the regressors, if the inputs are a dictionary. It is not needed if
            there is only one entry beside an exposure or trials.
        volatility: One `Volatility` for all the steps.
    """

    _role: ClassVar[str] = "regression"

    num_inputs: int = count_field(1)
    scale: Array | float | None = param(non_negative, default=None)
    name: str | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        require_count("num_inputs", self.num_inputs, 1)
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
