"""The likelihood over a grid of parameter values."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxfilter.core.arguments import to_numpy
from jaxfilter.core.driver import Problem, run
from jaxfilter.core.interface import Filter
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import check_value, is_traced, parameters, require_names, substitute
from jaxfilter.core.status import Status, warn_if_troubled
from jaxfilter.distributions.base import as_float
from jaxfilter.filters.selection import prepare
from jaxfilter.inference.space import plain

_MAX_CELLS = 10_000_000
_BATCH = 16


class LikelihoodGrid(eqx.Module):
    """Log-likelihoods with one axis for each parameter, in the order given."""

    values: Float[Array, "..."]
    status: Status
    """The status of each cell."""
    method: Filter
    names: tuple[str, ...] = eqx.field(static=True)
    axes: tuple[Float[Array, "..."], ...]
    """The values of each of `names`."""

    @property
    def best(self) -> dict[str, float | np.ndarray]:
        """The parameter values of the highest cell."""
        cell = np.unravel_index(np.argmax(self.values), self.values.shape)
        return {name: plain(axis[i]) for name, axis, i in zip(self.names, self.axes, cell, strict=True)}


def likelihood_grid(
    model: Model,
    y: ArrayLike,
    method: Filter | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: PyTree = None,
    grid: Mapping[str, ArrayLike],
) -> LikelihoodGrid:
    """The log-likelihood at every combination of the values in `grid`, with common random numbers.

    The other arguments are those of `log_likelihood`. Parameters not in `grid` keep their values.
    """
    problem = prepare(model, y, method, key, inputs)
    if not isinstance(grid, Mapping) or not grid:
        raise ValueError(
            "grid must map at least one parameter name to its values, as in {'phi': [0.8, 0.9]}."
        )
    require_names(model, grid, "grid")
    axes = tuple(_axis(model, name, values) for name, values in grid.items())
    cells = math.prod(len(axis) for axis in axes)
    if cells > _MAX_CELLS:
        raise ValueError(f"The grid has {cells:,} cells, but the limit is {_MAX_CELLS:,}.")
    result = _evaluate(problem, tuple(grid), axes)
    warn_if_troubled(result.status)
    return result


def _axis(model: Model, name: str, values: Any) -> Float[Array, "..."]:
    _, constraint, current = parameters(model)[name]
    axis = as_float(values) if is_traced(values) else to_numpy(values, f"grid[{name!r}]")
    if axis.ndim == 0 or len(axis) == 0 or axis.shape[1:] != np.shape(current):
        raise ValueError(
            f"grid[{name!r}] must list one or more values of shape {np.shape(current)}, "
            f"but has shape {axis.shape}."
        )
    if not is_traced(axis):
        for value in axis:
            check_value(model, name, constraint, value)
    return as_float(axis)


@eqx.filter_jit
def _evaluate(problem: Problem, names: tuple[str, ...], axes: tuple[Array, ...]) -> LikelihoodGrid:
    shape = tuple(len(axis) for axis in axes)
    cells = math.prod(shape)

    def cell(number: Array) -> tuple[Array, Status]:
        index = jnp.unravel_index(number, shape)
        values = {name: axis[i] for name, axis, i in zip(names, axes, index, strict=True)}
        outcome = run(problem.with_model(substitute(problem.model, values)))
        return outcome.log_likelihood, outcome.status

    # Whole batches only, so that the filter is compiled once; indices past the end repeat the last cell.
    batches = -(-cells // _BATCH)
    numbers = jnp.minimum(jnp.arange(batches * -(-cells // batches)), cells - 1).reshape(batches, -1)
    found = jax.lax.map(jax.vmap(cell), numbers)
    values, status = jax.tree.map(lambda array: array.ravel()[:cells].reshape(shape), found)
    return LikelihoodGrid(values, status, problem.method, names, axes)
