"""Finds the interval that holds a scalar density, wherever it lies and however narrow it is."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter.filters.grid.strays import Leads
from jaxfilter.numerics.primitives import keep

_PROBES = 128
_ZOOMS = 4
# The first probes reach this many spreads from the centre.
_REACH = 1e5
# Power tails would stretch the window until the grid resolves nothing. They are cut at this multiple of the
# core, which is where the log density is within _CORE_DROP of its peak, but not above _LEAST_DROP.
_CORE_DROP, _CORE_MULTIPLE, _LEAST_DROP = 2.0, 8.0, 12.0
# A separate mode belongs to the core if it clears the end of the grid by this much.
_CLEARANCE = 32.0


def find_window(
    log_density: Callable[[Float[Array, " k"]], Float[Array, " k"]],
    centre: Float[Array, ""],
    spread: Float[Array, ""],
    width: float,
) -> tuple[Float[Array, ""], Float[Array, ""], Leads]:
    """The ends of the interval outside which the density is below that of a normal `width` deviations out.

    With them comes the highest peak that was left out on each side.
    `centre` and `spread` say where to start looking. The arguments must carry no gradient.
    """
    drop = width**2 / 2
    unit = jnp.linspace(0.0, 1.0, _PROBES)

    def zoom(probes: Float[Array, " k"], _: None) -> tuple[Float[Array, " k"], tuple[Array, Array]]:
        values = log_density(probes)
        values = jnp.where(jnp.isnan(values), -jnp.inf, values)
        height = _optimistic(values) - jnp.max(values)
        peaks = jnp.where(is_peak(values), height, -jnp.inf)
        core_low, core_high = _bracket(probes, (height >= -_CORE_DROP) | (peaks >= _CLEARANCE - drop))
        margin = (core_high - core_low) * _CORE_MULTIPLE * width / 16
        near = (probes >= core_low - margin) & (probes <= core_high + margin)
        low, high = _bracket(probes, (height >= -_LEAST_DROP * width / 8) | (near & (height >= -drop)))
        return low + (high - low) * unit, (probes, peaks)

    first = centre + spread * jnp.sinh(math.asinh(_REACH) * (2 * unit - 1))
    last, tried = lax.scan(zoom, first, length=_ZOOMS)
    probes, peaks = (values.ravel() for values in tried)
    outside = jnp.where(jnp.stack([probes < last[0], probes > last[-1]]), peaks[None], -jnp.inf)
    best = jnp.argmax(outside, axis=1)
    low, high = keep((last[0], last[-1]))
    return low, high, Leads(probes[best - 1], probes[best + 1], outside.max(axis=1) > -jnp.inf)


def is_peak(values: Float[Array, " k"]) -> Bool[Array, " k"]:
    """Which values, other than the ends, are above their neighbours."""
    return jnp.pad((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]), 1)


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
