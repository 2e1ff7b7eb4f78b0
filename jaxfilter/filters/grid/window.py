"""Finds the interval that holds a scalar density, wherever it lies and however narrow it is."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter.numerics.primitives import keep

_PROBES = 128
_ZOOMS = 4
# The first probes reach this many spreads from the centre.
_REACH = 1e5
# Power tails would stretch the window until the grid resolves nothing. They are cut at this multiple of the
# core, which is where the log density is within _CORE_DROP of its peak, but not above _LEAST_DROP.
_CORE_DROP, _CORE_MULTIPLE, _LEAST_DROP = 2.0, 8.0, 12.0


def find_window(
    log_density: Callable[[Float[Array, " k"]], Float[Array, " k"]],
    centre: Float[Array, ""],
    spread: Float[Array, ""],
    width: float,
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The ends of the interval outside which the density is below that of a normal `width` deviations out.

    `centre` and `spread` say where to start looking. The arguments must carry no gradient.
    """
    drop = width**2 / 2
    unit = jnp.linspace(0.0, 1.0, _PROBES)

    def zoom(_: int, probes: Float[Array, " k"]) -> Float[Array, " k"]:
        values = log_density(probes)
        values = jnp.where(jnp.isnan(values), -jnp.inf, values)
        height = _optimistic(values) - jnp.max(values)
        core_low, core_high = _bracket(probes, height >= -_CORE_DROP)
        margin = (core_high - core_low) * _CORE_MULTIPLE * width / 16
        near = (probes >= core_low - margin) & (probes <= core_high + margin)
        low, high = _bracket(probes, (height >= -_LEAST_DROP * width / 8) | (near & (height >= -drop)))
        return low + (high - low) * unit

    first = centre + spread * jnp.sinh(math.asinh(_REACH) * (2 * unit - 1))
    probes = lax.fori_loop(0, _ZOOMS, zoom, first)
    return keep((probes[0], probes[-1]))


def _optimistic(values: Float[Array, " k"]) -> Float[Array, " k"]:
    """Raise each local peak by its larger fall to a neighbour: a narrow mode may hide between probes."""
    padded = jnp.pad(values, 1, mode="edge")
    lower, higher = jnp.minimum(padded[:-2], padded[2:]), jnp.maximum(padded[:-2], padded[2:])
    return jnp.where((values >= higher) & jnp.isfinite(lower), 2 * values - lower, values)


def _bracket(
    probes: Float[Array, " k"], chosen: Bool[Array, " k"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The probes just outside those chosen; the whole range if none is."""
    last = len(probes) - 1
    return probes[jnp.maximum(jnp.argmax(chosen) - 1, 0)], probes[
        jnp.minimum(last + 1 - jnp.argmax(chosen[::-1]), last)
    ]
