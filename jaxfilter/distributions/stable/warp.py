"""The warped axis of the tables, on which power laws are straight."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def _log(y: Float[Array, "..."]) -> Float[Array, "..."]:
    """The logarithm of finite y >= 1, in operations that XLA vectorises on a CPU, unlike its own."""
    info, integer = jnp.finfo(y.dtype), np.dtype(f"int{8 * y.dtype.itemsize}")
    bits = jax.lax.bitcast_convert_type(y, integer)
    # Write y as 2^octave times a mantissa between sqrt(1/2) and sqrt(2).
    octave = (bits - np.array(math.sqrt(0.5), y.dtype).view(integer)) >> info.nmant
    mantissa = jax.lax.bitcast_convert_type(bits - (octave << info.nmant), y.dtype)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = jnp.zeros_like(y)
    for k in reversed(range(info.nmant // 5 + 1)):
        series = series * ratio**2 + 2 / (2 * k + 1)
    return jnp.where(jnp.isnan(y), y, octave.astype(jnp.int32).astype(y.dtype) * math.log(2) + ratio * series)


@jax.custom_jvp
def warp(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """sign(x) log(1 + |x|) for finite x. Its second derivative jumps at 0, which is always a cell's edge."""
    return jnp.where(x < 0, -1, 1) * _log(1 + jnp.abs(x))


@warp.defjvp
def _warp_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (tangent,) = primals, tangents
    return warp(x), tangent / (1 + jnp.where(x < 0, -x, x))


def unwarp(u: Float[Array, "..."]) -> Float[Array, "..."]:
    """The inverse of `warp`."""
    sign = jnp.where(u < 0, -1, 1)
    return sign * (jnp.exp(sign * u) - 1)
