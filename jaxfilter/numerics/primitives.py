"""Running sums and sorting, in the forms that are fastest on each platform."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float, Int, PyTree

_BLOCK = 32
KEPT = "kept for the gradient"


def keep(tree: PyTree) -> PyTree:
    """Mark values that are small but costly to find, so that a gradient stores them."""
    return jax.tree.map(lambda value: checkpoint_name(value, KEPT), tree)


def cumulative_sum(values: Float[Array, " n"]) -> Float[Array, " n"]:
    """The running sum, exact for whole numbers whose total the float type can hold."""
    return lax.platform_dependent(values, cpu=_blocked_sum, default=jnp.cumsum)


def _blocked_sum(values: Float[Array, " n"]) -> Float[Array, " n"]:
    """Products with a triangle of ones beat XLA's running sum on the CPU, the more so for many values."""
    size = values.shape[0]
    if size <= _BLOCK:
        return values @ jnp.triu(jnp.ones((size, size), values.dtype))
    blocks = jnp.pad(values, (0, -size % _BLOCK)).reshape(-1, _BLOCK)
    within = blocks @ jnp.triu(jnp.ones((_BLOCK, _BLOCK), values.dtype))
    before = _blocked_sum(jnp.pad(within[:-1, -1], (1, 0)))
    return (within + before[:, None]).ravel()[:size]


def take(values: Array, indices: Int[Array, " m"]) -> Array:
    """The rows `indices` of `values`, with no check of bounds."""
    return values.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def least_of(values: Float[Array, " n"]) -> Float[Array, ""]:
    """The minimum, with a safe gradient.

    That of `jnp.min` divides by the count of values equal to it. Where a backward pass recomputes them and
    rounds differently, there are none, and it is NaN.
    """
    return values[jnp.argmin(values)]


def sort_order(values: Float[Array, " n"]) -> Int[Array, " n"]:
    """The indices that sort `values`.

    On the CPU in float64, values may swap places if they differ by less than n rounding units of their
    distance from the first value.
    """
    values = lax.stop_gradient(values)
    if values.dtype == jnp.float32 and values.shape[0] > 2**15:
        return keep(_argsort(values))
    return keep(lax.platform_dependent(values, cpu=_packed_order, default=_argsort))


def _argsort(values: Float[Array, " n"]) -> Int[Array, " n"]:
    return jnp.argsort(values).astype(jnp.int32)


def _packed_order(values: Float[Array, " n"]) -> Int[Array, " n"]:
    """XLA's CPU sort is far faster on one integer array, so the index rides in each key's low bits."""
    size = values.shape[0]
    if values.dtype == jnp.float64:
        mask = (1 << (size - 1).bit_length()) - 1
        return _sorted_low_bits(_ordered_integers(values - values[0], jnp.int64) & ~mask, mask)
    # Thirty-two bits leave no room for an index, so sort by the low half and then by the high half.
    keys = _ordered_integers(values, jnp.int32)
    first = _sorted_low_bits((keys & 0xFFFF) << 15, 0x7FFF)
    return take(first, _sorted_low_bits(take(keys, first) & ~0xFFFF, 0xFFFF))


def _ordered_integers(values: Float[Array, " n"], dtype: type) -> Int[Array, " n"]:
    bits = lax.bitcast_convert_type(values, dtype)
    return jnp.where(bits < 0, bits ^ jnp.iinfo(dtype).max, bits)


def _sorted_low_bits(keys: Int[Array, " n"], mask: int) -> Int[Array, " n"]:
    packed = keys | jnp.arange(keys.shape[0], dtype=keys.dtype)
    return (lax.sort(packed, is_stable=False) & mask).astype(jnp.int32)
