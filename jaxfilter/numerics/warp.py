"""The warped axis of the tables, on which power laws are straight."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.numerics.noise import quick_log


@jax.custom_jvp
def warp(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """sign(x) log(1 + |x|) for finite x. Its second derivative jumps at 0, which is always a cell's edge."""
    sign = jnp.where(x < 0, -1, 1)
    return sign * quick_log(1 + sign * x)


@warp.defjvp
def _warp_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (tangent,) = primals, tangents
    return warp(x), tangent / (1 + jnp.where(x < 0, -x, x))


def unwarp(u: Float[Array, "..."]) -> Float[Array, "..."]:
    """The inverse of `warp`."""
    sign = jnp.where(u < 0, -1, 1)
    return sign * (jnp.exp(sign * u) - 1)
