"""What a verb is to run."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxfilter.core.context import counted, pasts
from jaxfilter.core.datum import Datum, data_of
from jaxfilter.core.model import Model
from jaxfilter.core.penalty import penalty_of
from jaxfilter.core.structure import Structure
from jaxfilter.engine.filter import Filter
from jaxfilter.numerics.padding import pad, padded_length
from jaxfilter.numerics.stacks import per_time
from jaxfilter.tracing import compiled, is_staging


class Problem(eqx.Module):
    """The checked arguments of a verb."""

    model: Model
    y: Float[Array, "time *observation"]
    inputs: PyTree
    key: PRNGKeyArray | None
    method: Filter
    structure: Structure = eqx.field(static=True)
    length: Int[Array, ""] | np.int32 | None = None
    """The true number of times, if the arrays are padded beyond it. Results there repeat the last time's."""
    watch: bool = eqx.field(static=True, default=True)
    """Whether the filter keeps the record by which it judges the error that builds up."""
    penalty: Callable[[Model], Float[Array, ""]] | None = None
    """What a user has an estimator take off the log-likelihood."""

    def penalty_at(self, model: Model) -> Float[Array, ""]:
        """The model's own penalty and the user's."""
        return penalty_of(model) if self.penalty is None else penalty_of(model) + self.penalty(model)

    def with_model(self, model: Model) -> "Problem":
        """The same problem at other parameter values."""
        return dataclasses.replace(self, model=model)

    def with_key(self, key: PRNGKeyArray | None) -> "Problem":
        """The same problem with other random numbers."""
        return dataclasses.replace(self, key=key)

    def padded(self) -> "Problem":
        """The same problem at one of a few lengths. Inside a larger program it stays as it is."""
        if self.length is not None or not self.method._ignores_padding(self.structure) or is_staging():
            return self
        y, inputs = pad((self.y, self.inputs), padded_length(len(self.y), self.method._light))
        return dataclasses.replace(self, y=y, inputs=inputs, length=np.int32(len(self.y)))

    def solved(self, function: Callable[..., PyTree], *rest: Any) -> PyTree:
        """`function(padded, *rest)`, compiled. The result's idle times are yet to be trimmed."""
        return compiled(function, self.method._heavy)(self.padded(), *rest)

    def unwatched(self) -> "Problem":
        """The same problem and numbers, but with only the doubts that single steps show."""
        return dataclasses.replace(self, watch=False)

    @property
    def starts_flat(self) -> bool:
        """Whether the filter waits for the first observation to give it a proper distribution."""
        return self.structure.diffuse and not self.method.exact_diffuse

    @property
    def last(self) -> Any:
        """The index of the last true time."""
        return (len(self.y) if self.length is None else self.length) - 1

    @property
    def ongoing(self) -> Bool[Array, " steps"] | None:
        """Which times after the first are true ones; None if there is no padding."""
        return None if self.length is None else jnp.arange(1, len(self.y)) < self.length

    def series(self) -> Float[Array, "time *observation"]:
        """The observations that count: neither padding, nor those that the model conditions on."""
        return counted(self.structure._reads, self._unpadded())

    def next_past(self, length: Any = None) -> Float[Array, "past *observation"] | None:
        """The observations that the model reads at the time after the last, or after the first `length`."""
        if not (reads := self.structure._reads) or not reads.past:
            return None
        return pasts(reads, self._unpadded())[self.last + 1 if length is None else length]

    def _unpadded(self) -> Float[Array, "time *observation"]:
        y = jnp.asarray(self.y)
        return (
            y if self.length is None else jnp.where(per_time(jnp.arange(len(y)) < self.length, y), y, jnp.nan)
        )

    def data(self) -> Datum:
        """Every time's `Datum`, stacked."""
        return data_of(self._unpadded(), self.inputs, self.key, reads=self.structure._reads)
