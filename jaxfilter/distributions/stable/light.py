"""Light tails past the end of the tables, by Laplace's method at the saddle point.

The left tail is light if beta = 1, the right if beta = -1, and both if alpha = 2. All of these are the left
tail of the S0 law with beta = 1, or its mirror image, so only alpha matters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfilter.distributions.stable.exponent import Exponent, Saddle
from jaxfilter.distributions.stable.mesh import LIGHT_DEPTH


def _leading_term(saddle: Saddle, log_depth: Array, *, density: bool) -> Array:
    log_tail = -jnp.exp(log_depth) - (jnp.log(2 * jnp.pi * saddle.alpha) + log_depth) / 2
    return log_tail + (log_depth - jnp.log(saddle.curvature)) / saddle.alpha if density else log_tail


class LightTail(NamedTuple):
    """Which sides are light, and how they go on from where the table ends.

    The expansion's second term is `correction / depth`, with the size that makes it meet the table.
    `end`, `reach` and `bound` are the distances from 0 at which the table, the expansion and the support end.
    """

    left: Bool[Array, "..."]
    right: Bool[Array, "..."]
    saddle: Saddle
    bound: Float[Array, "..."]
    end: Float[Array, "..."]
    reach: Float[Array, "..."]
    end_log_value: Float[Array, "..."]
    correction: Float[Array, "..."]

    @classmethod
    def after(cls, sides: Exponent, end_log_values: Float[Array, "2"], *, density: bool) -> "LightTail":
        """Continue a table whose left and right ends hold these log densities or log tail probabilities."""
        left, right = sides.is_light
        alpha = sides.alpha[0]
        exponent = Exponent.of(alpha, jnp.ones_like(alpha))
        bound = jnp.where(alpha < 1, exponent.skew / jnp.where(alpha < 1, alpha - 1, 1), jnp.inf)
        log_depth = jnp.log(LIGHT_DEPTH)
        value = jnp.where(left, end_log_values[0], end_log_values[1])
        correction = LIGHT_DEPTH * (value - _leading_term(exponent.saddle, log_depth, density=density))
        # Points too deep for the derivatives to be represented count as outside the support.
        deepest = 0.7 * float(np.log(jnp.finfo(alpha.dtype).max))
        end, reach = -exponent.saddle.position(jnp.stack([log_depth, deepest]))
        fixed = jax.lax.stop_gradient((end, jnp.minimum(reach, bound), value, correction))
        return cls(left, right, exponent.saddle, bound, *fixed)

    def _spread(self, like: Array) -> "LightTail":
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, like.shape), self)

    def log_value(self, x: Float[Array, "..."], *, density: bool) -> tuple[Bool[Array, "..."], Array]:
        """Which points lie past the table, and the log density or log tail probability of those."""
        tail = self._spread(x)
        beyond = jnp.where(x < 0, tail.left, tail.right) & (jnp.abs(x) > tail.end)
        outside = jnp.abs(x) >= tail.reach
        log_depth = tail.saddle.log_depth(jnp.where(beyond & ~outside, -jnp.abs(x), -tail.end))
        value = _leading_term(tail.saddle, log_depth, density=density) + tail.correction * jnp.exp(-log_depth)
        return beyond, jnp.where(outside, -jnp.inf, value)

    def quantile(self, odds: Float[Array, "..."]) -> tuple[Bool[Array, "..."], Array]:
        """Which log odds lie past the table, and the quantiles of those."""
        tail = self._spread(odds)
        beyond = jnp.where(odds < 0, tail.left, tail.right) & (-jnp.abs(odds) < tail.end_log_value)
        rarity = jnp.where(beyond & jnp.isfinite(odds), jnp.abs(odds), LIGHT_DEPTH)
        depth = target = rarity - jnp.log(2 * jnp.pi * tail.saddle.alpha) / 2
        for _ in range(4):  # Each pass gains a factor of about 2 * depth.
            depth = target - jnp.log(depth) / 2 + tail.correction / depth
        distance = jnp.where(jnp.isinf(odds), tail.bound, -tail.saddle.position(jnp.log(depth)))
        return beyond, jnp.where(odds < 0, -distance, distance)
