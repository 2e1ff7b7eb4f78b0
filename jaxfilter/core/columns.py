"""Hands a table of inputs to a model as a matrix, or by column if the model reads it by name."""

import contextlib
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfilter.core.arguments import as_model
from jaxfilter.core.coefficients import HasCoefficients
from jaxfilter.core.model import Model
from jaxfilter.core.structure import ReadsByName, describe
from jaxfilter.support.labels import as_pandas, without_gaps
from jaxfilter.support.labels.containers import as_one_row, column_names


def by_column(model: Any, inputs: PyTree) -> PyTree:
    """The inputs with a dict of series in place of each table, if the model looks up names in them.

    A regression whose coefficients have names gets its columns in their order.
    """
    if not isinstance(model, Model) or not any(map(column_names, jax.tree.leaves(inputs))):
        return inputs
    if isinstance(model, HasCoefficients):
        inputs = model._arranged(inputs)
    return jax.tree.map(_split, inputs) if _reads_by_name(model, inputs) else inputs


def row_by_column(model: Any, row: PyTree) -> PyTree:
    """The same for one time's inputs, which may be a row that was taken out of a table."""
    if not any(hasattr(leaf, "to_numpy") for leaf in jax.tree.leaves(row)):
        return row
    tables = jax.tree.map(lambda leaf: leaf if (table := as_one_row(leaf)) is None else table, row)
    return row if (found := by_column(model, tables)) is tables else found


def _split(leaf: Any) -> Any:
    if not (names := column_names(leaf)):
        return leaf
    if len(set(names)) < len(names):
        raise ValueError("The model reads its inputs by name, but two columns have the same name.")
    return dict(as_pandas(leaf).items())


def _reads_by_name(model: Model, inputs: PyTree) -> bool:
    rows = jax.tree.map(lambda leaf: np.zeros((1, *np.shape(leaf)[1:])), without_gaps(inputs))
    # Any other error comes again, in its proper place, from the inputs as they are.
    with contextlib.suppress(TypeError, ValueError, LookupError, AttributeError):
        try:
            describe(as_model(model), rows)
        except ReadsByName:
            return True
    return False
