"""Where the cells of the tables go on the warped axis."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.distributions.stable.exponent import Exponent
from jaxfilter.numerics.roots import bisect
from jaxfilter.numerics.warp import unwarp, warp

CELLS_PER_SIDE = 40

# A light tail is tabulated until it has fallen by about exp(-LIGHT_DEPTH).
LIGHT_DEPTH = 40.0


def _arcsinh(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """For moderate x, and far quicker to compile than the library's."""
    return jnp.log(x + jnp.sqrt(1 + x * x))


def _cells_needed(exponent: Exponent, distance: Float[Array, "..."]) -> Float[Array, "..."]:
    """A measure of the detail between 0 and -distance on the warped axis, up to a constant."""
    alpha, x = exponent.alpha, unwarp(-distance)
    body = 5 * _arcsinh(distance / 1.2) + 0.2 * jnp.minimum(alpha, 1) * distance

    # Below alpha = 1 the density is smooth but not analytic at the S1 origin.
    deficit = jnp.maximum(1 - alpha, 0.01)
    origin = exponent.skew / deficit
    width = (jnp.sqrt(1 + origin**2) / 10) ** (1 / alpha)
    offset = (x - origin) / width
    cusp = -jnp.clip(8 * (1 - alpha), 0, 2) * _arcsinh(offset / (1 + jnp.abs(offset) / 100))

    # A nearly light tail turns sharply into a power law where exp(-depth) falls below the power law's weight.
    rarity = -jnp.log(jnp.where(exponent.is_light, 1, jnp.minimum(exponent.weight, 1)))
    depth = 1 / (jnp.exp(-exponent.saddle.log_depth(x)) + 1 / (4 * rarity + 80))
    knee_depth = 1 / (1 / (rarity + 4) + 1 / (4 * rarity + 80))
    knee = 3 * _arcsinh((depth - knee_depth) / 4) + jnp.log(1 + depth)
    return body + cusp + jnp.where(exponent.is_light, depth / 1.5, jnp.minimum(rarity / 2, 1) * knee)


def side_edges(exponent: Exponent) -> Float[Array, " edge"]:
    """Distances from 0 on the warped axis that share the detail of the left side equally among its cells.

    A heavy tail is covered until it is straight, which it is to within about |x|^-min(alpha, 1).
    """
    precision = jnp.finfo(exponent.alpha.dtype)
    light_end = -warp(exponent.saddle.position(jnp.log(LIGHT_DEPTH)))
    heavy_end = min(22.0, -float(np.log(precision.eps))) / jnp.minimum(exponent.alpha, 1)
    end = jnp.where(exponent.is_light, light_end, heavy_end)
    index = jnp.arange(CELLS_PER_SIDE + 1)

    def falls_short(distances: Array) -> Array:
        needed = _cells_needed(exponent, distances)
        return needed < needed[0] + (needed[-1] - needed[0]) * index / CELLS_PER_SIDE

    # The first and last brackets are closed from the start, which pins those edges to 0 and to the end.
    return bisect(
        falls_short, jnp.where(index == CELLS_PER_SIDE, end, 0), jnp.where(index == 0, 0, end), steps=36
    )[0]
