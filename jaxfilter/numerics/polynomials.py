"""Reads a table of polynomials."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Integer

from jaxfilter.numerics.primitives import take


@jax.custom_jvp
def polynomials(
    table: Sequence[Float[Array, " cell"]], cell: Integer[Array, "..."], t: Float[Array, "..."]
) -> Float[Array, "..."]:
    """Each `cell`'s polynomial at its `t`. The `table` has a column for each power, lowest first."""
    total = take(table[-1], cell)
    for column in table[-2::-1]:
        total = total * t + take(column, cell)
    return total


def _changes(values: tuple[Any, ...], changes: tuple[Any, ...]) -> tuple[Array, Array]:
    """One gather of whole rows transposes to one scatter, which compiles and runs faster than several."""
    (table, cell, t), (moved, _, step) = values, changes
    change = jnp.zeros_like(t)
    if not all(isinstance(column, SymbolicZero) for column in moved):
        columns = [jnp.zeros_like(table[0]) if isinstance(c, SymbolicZero) else c for c in moved]
        powers = jnp.stack([t**k for k in range(len(table))], axis=-1)
        change += jnp.sum(take(jnp.stack(columns, axis=1), cell) * powers, axis=-1)
    if len(table) > 1 and not isinstance(step, SymbolicZero):
        change += step * polynomials([k * column for k, column in enumerate(table) if k], cell, t)
    return polynomials(table, cell, t), change


polynomials.defjvp(_changes, symbolic_zeros=True)
