"""The library's float type, and values that carry only a gradient."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.tracing import is_traced


def as_float(value: Any) -> Float[Array, "..."]:
    """Convert to JAX's default float type, in which all of the library computes."""
    return jnp.asarray(value, dtype=float)


def without_gradient(tree: Any) -> Any:
    """A pytree whose traced arrays carry no gradient. Its other leaves may be anything."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def change_in(value: Float[Array, "..."]) -> Float[Array, "..."]:
    """Zero but for rounding, with the gradient of a finite `value`.

    JAX drops custom rules in taking a second derivative through a loop. This has none.
    """
    return value - jax.lax.stop_gradient(value)


@jax.custom_jvp
def gradient_only(value: Float[Array, "..."]) -> Float[Array, "..."]:
    """Zero, with the gradient of `value`."""
    return jnp.where(False, value, 0.0)  # unlike plain zeros, this is batched whenever the gradient is


gradient_only.defjvp(lambda primals, tangents: (gradient_only(primals[0]), tangents[0]))


def refusing_gradient(reason: str) -> Callable[[Array], Array]:
    """The identity, whose differentiation raises a `TypeError` with this `reason`."""

    def refuse(primals: Any, tangents: Any) -> Any:
        raise TypeError(reason)

    identity = jax.custom_jvp(lambda value: value)
    identity.defjvp(refuse)
    return identity
