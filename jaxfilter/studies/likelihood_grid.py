"""The likelihood over a grid of parameter values."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from jaxfilter.batching.mapped import Mapped
from jaxfilter.batching.resources import resources
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import substitute
from jaxfilter.engine.driver import likelihood
from jaxfilter.engine.filter import Filter
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import Status, warn_if_troubled
from jaxfilter.inference.mending import Choice, retries
from jaxfilter.inference.selection import prepare
from jaxfilter.inference.space import plain
from jaxfilter.numerics.arrays import as_float
from jaxfilter.studies.cells import grid_axes
from jaxfilter.studies.tables import cell_columns
from jaxfilter.support.progress import progress_bar
from jaxfilter.tracing import is_traced

if TYPE_CHECKING:
    import pandas as pd

_MAX_CELLS = 10_000_000


class LikelihoodGrid(eqx.Module):
    """Log-likelihoods with one axis for each parameter, in the order given.

    All cells share their random numbers (Malik and Pitt 2011).

    Attributes:
        values: The log-likelihood of each cell.
        names: The parameter of each axis.

    Example:
        >>> import jaxfilter as jf
        >>> flow, model = jf.data.nile(), jf.models.LocalLevel(123.0, 38.0)
        >>> grid = jf.likelihood_grid(model, flow, grid={"level_scale": [10.0, 40.0, 160.0]})
        >>> grid.names, grid.values.shape
        (('level_scale',), (3,))
    """

    values: Float[Array, "..."]
    status: Status
    """The status of each cell."""
    method: Filter
    """The filter that ran; if some cells needed others than the default, the last of those."""
    names: tuple[str, ...] = eqx.field(static=True)
    axes: tuple[Float[Array, "..."], ...]
    """The values of each of `names`."""

    @property
    def best(self) -> dict[str, float | np.ndarray]:
        """The parameter values of the highest cell."""
        cell = np.unravel_index(np.argmax(self.values), self.values.shape)
        return {name: plain(axis[i]) for name, axis, i in zip(self.names, self.axes, cell, strict=True)}

    def to_frame(self) -> "pd.DataFrame":
        """A row for each cell, with its parameter values and its `log_likelihood`."""
        import pandas as pd

        indices = np.indices(self.values.shape).reshape(len(self.axes), -1)
        cells = {
            name: np.asarray(axis)[i] for name, axis, i in zip(self.names, self.axes, indices, strict=True)
        }
        return pd.DataFrame(
            cell_columns(cells, ["log_likelihood"]) | {"log_likelihood": np.ravel(self.values)}
        )


def likelihood_grid(
    model: Model,
    y: ArrayLike,
    method: Filter | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: PyTree = None,
    grid: Mapping[str, ArrayLike],
    memory: float | None = None,
    devices: int | Sequence[Any] | None = None,
    progress: bool | None = None,
) -> LikelihoodGrid:
    """The log-likelihood at every combination of the values in `grid`, with common random numbers.

    Common random numbers keep a simulated surface smooth (Malik and Pitt 2011). Inside a JAX transformation
    the cells run one after another.

    Args:
        model: The model. Parameters that are not in `grid` keep their values.
        y: The observations, with time first. NaN is missing.
        method: A filter from `jaxfilter.filters`; by default the best one for the model.
        key: A JAX key, for a random filter.
        inputs: Any pytree of arrays with a row for each time.
        grid: A list of values for each of some parameters, by name.
        memory: The bytes that the runs may take, as in `study`.
        devices: The local devices to use, or their number, as in `study`.
        progress: Whether to show a progress bar; by default, only in a terminal.

    Example:
        >>> import jaxfilter as jf
        >>> flow, model = jf.data.nile(), jf.models.LocalLevel(123.0, 38.0)
        >>> grid = jf.likelihood_grid(model, flow, grid={"level_scale": [10.0, 40.0, 160.0]})
        >>> int(grid.values.argmax())
        1
    """
    problem = prepare(model, y, method, key, inputs, totals=True)
    found = grid_axes(model, grid, _MAX_CELLS)
    names, axes = tuple(found), tuple(map(as_float, found.values()))
    shape = tuple(map(len, axes))
    numbers, method_run = np.arange(math.prod(shape), dtype=np.int32), problem.method
    # Under jit even a new constant is traced.
    if is_traced((problem, axes, jnp.zeros(1))):
        cells = jax.lax.map(lambda number: _cell((problem, names, axes), number), numbers)
    else:
        budget = resources(memory, devices)

        def run(problem: Problem, chosen: np.ndarray) -> tuple[Array, Status]:
            with progress_bar("Likelihood grid", len(chosen), progress) as advance:
                mapped = Mapped(_cell, (problem, names, axes), numbers[0], len(chosen), budget)
                return mapped(numbers[chosen], advance)

        cells = run(problem, numbers)
        for retry in retries(run, problem, cells[1], Choice(method, key)):
            cells = retry.update(cells, (retry.result, retry.status))
            method_run = retry.problem.method if retry.better.any() else method_run
    values, status = jax.tree.map(lambda array: jnp.asarray(array.reshape(shape)), cells)
    warn_if_troubled(status)
    return LikelihoodGrid(values, status, method_run._reported, names, axes)


def _cell(
    shared: tuple[Problem, tuple[str, ...], tuple[Array, ...]], number: Int[Array, ""]
) -> tuple[Float[Array, ""], Status]:
    problem, names, axes = shared
    index = jnp.unravel_index(number, tuple(map(len, axes)))
    values = {name: axis[i] for name, axis, i in zip(names, axes, index, strict=True)}
    increments, status = likelihood(problem.with_model(substitute(problem.model, values)))
    return increments.sum(), status
