"""Pytrees whose leaves share a first axis, of times or of members."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, PyTree


def at(stack: PyTree, index: Any) -> PyTree:
    """The rows `index` of every leaf."""
    return jax.tree.map(lambda rows: rows[index], stack)


def earlier(stack: PyTree) -> PyTree:
    """All times but the last."""
    return at(stack, slice(None, -1))


def later(stack: PyTree) -> PyTree:
    """All times but the first."""
    return at(stack, slice(1, None))


def append(stack: PyTree, last: PyTree) -> PyTree:
    """The stack with one more time at its end."""
    return jax.tree.map(lambda rows, row: jnp.concatenate([rows, row[None]]), stack, last)


def prepend(first: PyTree, stack: PyTree) -> PyTree:
    """The stack with one more time at its start."""
    return jax.tree.map(lambda row, rows: jnp.concatenate([row[None], rows]), first, stack)


def select(condition: Bool[Array, "..."], chosen: PyTree, otherwise: PyTree) -> PyTree:
    """One of two pytrees of the same shape."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def per_time(values: Array, like: Array) -> Array:
    """One value for each row of `like`, shaped to broadcast against it."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def by_path(tree: PyTree) -> dict[str, Any]:
    """The leaves under names such as "state.loc"."""
    found = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in found}


@custom_vmap
def in_any_run(condition: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether the condition holds in any member of a batch, so that under vmap a branch stays a branch."""
    return condition


in_any_run.def_vmap(lambda size, batched, conditions: (in_any_run(jnp.any(conditions)), False))
