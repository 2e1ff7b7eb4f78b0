"""Sums over an even grid of a function that jumps between nodes.

A plain sum puts each jump half way between two nodes, so it is right only to first order and does not feel
the jump move. Here the cells on both sides end where the jump is, which gives its parameters their gradient.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfilter.distributions import operations
from jaxfilter.tracing import switches

UNCUT = -1.0


def find_cuts(
    function: Callable[[Array], Any], points: Float[Array, "n *state"], usable: Bool[Array, " n"]
) -> Float[Array, " n-1"]:
    """How far along each gap between `usable` points `function` passes a switch; `UNCUT` if it does not."""

    def read(x: Array) -> tuple[Array, Array]:
        placed: list[Any] = [switch for switch in switches(function, x) if switch.margin is not None]
        margins, levels = [switch.margin for switch in placed], [switch.level() for switch in placed]
        return jnp.concatenate([jnp.zeros(1), *margins]), jnp.concatenate([jnp.zeros(1), *levels])

    margins, levels = jax.vmap(read)(points)
    known = jnp.isfinite(margins) & usable[:, None]
    crossed = (levels[1:] != levels[:-1]) & known[1:] & known[:-1]
    left, right = jnp.where(crossed, margins[:-1], 0.0), jnp.where(crossed, margins[1:], 1.0)
    step = jnp.where(crossed, jnp.maximum(levels[1:], levels[:-1]), 0.0)
    return jnp.max(jnp.where(crossed, (step - left) / (right - left), UNCUT), axis=1)


def support_ends(
    law: Any, points: Float[Array, "n *state"], logs: Float[Array, " n"]
) -> Float[Array, " n-1"]:
    """The cuts where the log density `logs` falls to nothing at an end of the support of `law`."""
    found = find_cuts(lambda x: operations.log_density(law, x), points, jnp.ones(len(points), bool))
    return jnp.where((logs[1:] > -jnp.inf) != (logs[:-1] > -jnp.inf), found, UNCUT)


def joined(cuts: Float[Array, " n-1"], others: Float[Array, " n-1"]) -> Float[Array, " n-1"]:
    """Both sets of cuts. A threshold that two densities share is counted once."""
    return jnp.where(cuts == UNCUT, others, cuts)


def log_widths(cuts: Float[Array, " n-1"]) -> Float[Array, " n"]:
    """The log of each node's weight in the sum, in spacings. The error is of third order.

    On each side of a cut, the function is continued along the line through the two nearest nodes.
    """
    cut = cuts != UNCUT

    def from_left(cut: Array, reach: Array) -> Float[Array, " n"]:
        has_neighbour = ~jnp.pad(cut[:-1], (1, 0), constant_values=True)
        bend = jnp.where(cut & has_neighbour, reach**2 / 2 - 1 / 12, 0.0)
        return jnp.pad(jnp.where(cut, reach - 0.5, 0.0) + bend, (0, 1)) - jnp.pad(bend[1:], (0, 2))

    widths = 1 + from_left(cut, cuts) + from_left(cut[::-1], 1 - cuts[::-1])[::-1]
    return jnp.log(jnp.maximum(widths, jnp.finfo(widths.dtype).eps))


def crowded(cuts: Float[Array, " n-1"]) -> Bool[Array, " n"]:
    """The nodes with a cut on both sides, where the grid may be too coarse for the steps."""
    cut = jnp.pad(cuts != UNCUT, 1)
    return cut[1:] & cut[:-1]
