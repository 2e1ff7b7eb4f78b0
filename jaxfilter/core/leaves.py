"""The form in which a parameter's value is kept: an array, or a pytree of them."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfilter.distributions import packing
from jaxfilter.numerics.arrays import as_float
from jaxfilter.tracing import is_traced


def as_leaf(value: Any) -> Any:
    """Make a number or an array traceable, so that a new value does not recompile. Leave the rest alone."""
    if value is None or isinstance(value, str):
        return value
    if is_tree(value) and (type(value) not in (list, tuple) or not _is_rectangular(value)):
        return _with_leaves(value)
    if is_traced(value):
        return as_float(value)
    try:
        array = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        return value
    # A NumPy scalar prints as a number and keeps all its digits if 64-bit mode is switched on later.
    if array.ndim == 0:
        return array[()]
    with jax.ensure_compile_time_eval():
        return as_float(array)


def as_array_if_row(value: Any) -> Any:
    """A named tuple of numbers, such as a row from `itertuples`, as an array; anything else as it is."""
    return as_leaf(tuple(value)) if hasattr(value, "_fields") and _is_rectangular(tuple(value)) else value


def is_real(leaf: Any) -> bool:
    return isinstance(leaf, float) or (hasattr(leaf, "shape") and jnp.issubdtype(leaf.dtype, jnp.floating))


def is_tree(value: Any) -> bool:
    plain = isinstance(value, float | np.generic | np.ndarray | jax.Array)
    return not plain and not jax.tree_util.all_leaves([value]) and not packing.holds_foreign(value)


def _is_rectangular(rows: Any) -> bool:
    """Whether nested lists are the rows of one array."""
    if type(rows) not in (list, tuple):
        return not is_tree(rows)
    try:
        np.shape(jax.tree.map(lambda leaf: np.broadcast_to(0, np.shape(leaf)), rows))
    except ValueError:
        return False
    return all(map(_is_rectangular, rows))


def _with_leaves(tree: Any) -> Any:
    """`as_leaf` on each number of a pytree. Whole numbers inside a module are its settings, and stay."""
    if isinstance(tree, eqx.Module):
        return jax.tree.map(lambda leaf: as_leaf(leaf) if is_real(leaf) else leaf, tree)
    return jax.tree.map(
        lambda leaf: as_leaf(leaf) if is_real(leaf) or type(leaf) is int or is_tree(leaf) else leaf,
        tree,
        is_leaf=lambda node: isinstance(node, eqx.Module),
    )
