"""Grids of parameter values, checked against a model."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxfilter.core.arguments import to_numpy
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import check_value, parameters, require_names
from jaxfilter.numerics.arrays import as_float
from jaxfilter.tracing import is_traced

Axis = Float[Array | np.ndarray, "value ..."]


def grid_axes(model: Model, grid: Any, most: int) -> dict[str, Axis]:
    """The values of each parameter in `grid`, which may have `most` combinations."""
    if not isinstance(grid, Mapping) or not grid:
        raise ValueError(
            "grid must map at least one parameter name to its values, as in {'phi': [0.8, 0.9]}."
        )
    require_names(model, grid, "grid")
    axes = {name: _axis(model, name, values) for name, values in grid.items()}
    _require_few(math.prod(map(len, axes.values())), most)
    for name, axis in axes.items():
        constraint = parameters(model)[name].constraint
        for value in () if is_traced(axis) else axis:
            check_value(model, name, constraint, value)
    return axes


def grid_cells(model: Model, grid: Any, most: int) -> list[dict[str, Any]]:
    """Every combination of a mapping's values, or the cells of a list. All set the same parameters."""
    if grid is None:
        return [{}]
    if isinstance(grid, Sequence) and grid and all(isinstance(cell, Mapping) for cell in grid):
        _require_few(len(grid), most)
        names = list(dict.fromkeys(name for cell in grid for name in cell))
        require_names(model, names, "grid")
        columns = [[cell.get(name, model.params[name]) for cell in grid] for name in names]
        axes = [
            grid_axes(model, {name: column}, most)[name] for name, column in zip(names, columns, strict=True)
        ]
        return [{name: axis[i] for name, axis in zip(names, axes, strict=True)} for i in range(len(grid))]
    found = grid_axes(model, grid, most)
    return [dict(zip(found, values, strict=True)) for values in itertools.product(*found.values())]


def _require_few(cells: int, most: int) -> None:
    if cells > most:
        raise ValueError(f"The grid has {cells:,} cells, but the limit is {most:,}.")


def _axis(model: Model, name: str, values: Any) -> Axis:
    shape = np.shape(model.params[name])
    axis = as_float(values) if is_traced(values) else to_numpy(values, f"grid[{name!r}]")
    if axis.ndim == 0 or len(axis) == 0 or axis.shape[1:] != shape:
        raise ValueError(
            f"grid[{name!r}] must list one or more values of shape {shape}, but has shape {axis.shape}."
        )
    return axis
