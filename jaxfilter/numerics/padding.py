"""Pads stacks of times to one of a few lengths, so that a series of a new length reuses a program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxfilter.tracing import compiled, is_staging, is_traced

# Beyond this length a run outlasts its compilation, and memory counts.
_LONG = 8192
_SHORTEST_COARSE = 40


def padded_length(length: int, coarse: bool = False) -> int:
    """The length for `length` times: one of four in each doubling, or of two if `coarse`."""
    octave = 1 << max(length - 1, 1).bit_length() - 1
    if coarse and length <= _LONG:
        return max(_SHORTEST_COARSE, next(n for n in (5, 7, 10) if n * octave >= 4 * length) * octave // 4)
    step = max(4, octave // (4 if length <= _LONG else 16))
    return -(-length // step) * step


def pad(stack: PyTree, length: int) -> PyTree:
    """The stack with its last row repeated up to `length`."""
    return jax.tree.map(lambda rows: _on_host(rows, np.minimum(np.arange(length), len(rows) - 1)), stack)


def trim(stack: PyTree, length: int, axis: int = 0) -> PyTree:
    """The first `length` times of a padded result."""
    index = (*[slice(None)] * axis, slice(length))
    return jax.tree.map(lambda rows: rows if rows.shape[axis] == length else _on_host(rows, index), stack)


def _on_host(rows: Any, index: Any) -> Any:
    """`rows[index]`, in NumPy where that can be, because JAX would compile it for each length."""
    if not isinstance(rows, jax.Array):
        return rows[index]
    if is_traced(rows) or jnp.issubdtype(rows.dtype, jax.dtypes.prng_key) or jax.default_backend() != "cpu":
        return rows[index]
    return jax.device_put(np.asarray(rows)[index])


def over_times(function: Callable[..., PyTree], stack: PyTree, *rest: Any) -> PyTree:
    """`function(stack, *rest)`, compiled for a few lengths. It must treat each row of the stack alone."""
    length = len(jax.tree.leaves(stack)[0])
    size = length if is_staging() else padded_length(length)
    return trim(compiled(function)(stack if size == length else pad(stack, size), *rest), length)
