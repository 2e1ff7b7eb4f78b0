"""Checks and converts one time's data, so that every row looks the same to compiled code."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxfilter.core.arguments import as_inputs, to_numpy
from jaxfilter.core.structure import Structure
from jaxfilter.engine.problem import Problem
from jaxfilter.learning.interface import LearningFilter
from jaxfilter.numerics.arrays import as_float
from jaxfilter.support.checks import require_count
from jaxfilter.tracing import is_traced


def with_row(problem: Problem, y: Any, inputs: PyTree) -> Problem:
    """The same problem on other data."""
    return dataclasses.replace(problem, y=y, inputs=inputs)


def observation_row(y: Any, structure: Structure) -> Float[Array | np.ndarray, "1 *observation"]:
    """One observation as a series of length one."""
    shape = structure.observation.shape
    if y is None or type(y).__name__ == "NAType":
        y = np.nan
    row: Any = as_float(y) if is_traced(y) else to_numpy(y, "y")
    if isinstance(row, np.ndarray):
        if (np.abs(row) > jnp.finfo(jnp.result_type(float)).max).any():
            raise ValueError("y is infinite. Use NaN for a missing value.")
        row = np.full(shape, np.nan) if row.ndim == 0 and np.isnan(row) else row
    if row.shape != shape and not (row.shape in ((), (1,)) and shape in ((), (1,))):
        raise ValueError(
            f"update takes one observation, of shape {shape} for {structure.model_type.__name__}, but y has "
            f"shape {row.shape}. Give several at once to extend."
        )
    return row.reshape(1, *shape).astype(jnp.result_type(float))


def input_row(inputs: PyTree, earlier: Problem | None) -> PyTree:
    """One time's inputs with a time axis, in the form of the earlier ones."""

    def is_vector(node: Any) -> bool:
        return isinstance(node, list) and all(np.isscalar(x) or isinstance(x, list) for x in node)

    def widen(leaf: Any) -> Any:
        if is_traced(leaf):
            return jnp.asarray(leaf)[None]
        array = np.asarray(leaf)
        return (array if array.dtype.kind in "iubf" else to_numpy(leaf, "inputs"))[None]

    row = as_inputs(jax.tree.map(widen, inputs, is_leaf=is_vector), 1)
    if earlier is None:
        return row
    leaves, tree = jax.tree.flatten(row)
    if len(leaves) == len(before := jax.tree.leaves(earlier.inputs)):
        # A slice of a series that is one row long stands for its number.
        pairs = zip(leaves, before, strict=True)
        row = jax.tree.unflatten(
            tree, [x[0] if x.shape == (1, 1) and old.ndim == 1 else x for x, old in pairs]
        )
    return input_rows(row, earlier)


def input_rows(inputs: PyTree, earlier: Problem) -> PyTree:
    """Converted inputs in the form of the earlier ones."""
    row = _like(inputs, earlier.inputs, "inputs")
    kinds = [[x.dtype.kind for x in jax.tree.leaves(tree)] for tree in (row, earlier.inputs)]
    if isinstance(earlier.method, LearningFilter) and kinds[0].count("f") > kinds[1].count("f"):
        raise ValueError(
            "A learner keeps its inputs in their first type. Give floats from the start: 0.0, not 0."
        )
    return row


def future_rows(future_inputs: PyTree, horizon: int, earlier: Problem) -> PyTree:
    """The inputs of the next times, in the form of the earlier ones."""
    require_count("horizon", horizon, 1)
    try:
        future_inputs = as_inputs(future_inputs, horizon)
    except (TypeError, ValueError) as error:
        raise type(error)(f"future_{error}") from None
    return _like(future_inputs, earlier.inputs, "future_inputs")


def _like(rows: PyTree, earlier: PyTree, name: str) -> PyTree:
    given, expected = (jax.tree.map(lambda x: str(x.shape[1:]), tree) for tree in (rows, earlier))
    if given != expected:
        were = "there were none" if earlier is None else f"each row had shape {expected}"
        raise ValueError(f"{name} must be like the earlier inputs, and {were}, but got {given}.")

    def convert(new: Any, old: Any) -> Any:
        # A whole number among real ones must not compile again; a real one among whole ones has to.
        return new.astype(old.dtype) if jnp.issubdtype(old.dtype, jnp.floating) else new

    return jax.tree.map(convert, rows, earlier)
