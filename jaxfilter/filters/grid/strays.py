"""Follows the separate modes that a moving grid has left behind, in case later data come to need one.

Each is kept as a normal curve with a weight. None adds to the result, and none carries a gradient.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter.beliefs.grid import GridBelief
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model, transition_of
from jaxfilter.distributions import operations
from jaxfilter.distributions.gaussian import HALF_LOG_TWO_PI, IndependentNormal
from jaxfilter.numerics.arrays import without_gradient
from jaxfilter.numerics.stacks import in_any_run

_COUNT, _PROBES, _ZOOMS = 4, 12, 3
# The log weight that draws a warning, and that at which a mode is forgotten.
_NEEDED, _HOPELESS = math.log(1e-4), -1e4

Strays = Float[Array, "3 count"]
"""The log weight, the mean and the deviation of each mode."""
NO_STRAYS = np.repeat([[_HOPELESS], [0.0], [1.0]], _COUNT, axis=1)


class Leads(NamedTuple):
    """Intervals in which a mode may lie, where `real`."""

    low: Float[Array, " k"]
    high: Float[Array, " k"]
    real: Bool[Array, " k"]


def follow(
    model: Model,
    datum: Datum,
    after: GridBelief,
    increment: Float[Array, ""],
    strays: Strays | None,
    leads: Leads,
    log_prior: Callable[[Float[Array, " k"]], Float[Array, " k"]],
) -> tuple[Strays, Bool[Array, ""]]:
    """The heaviest modes that the grid `after` an update lacks, and whether one of them now matters.

    They are the earlier `strays`, moved and weighed, and those at the `leads` under the grid's `log_prior`.
    """
    model, datum, leads, after, increment = without_gradient((model, datum, leads, after, increment))
    none = jnp.asarray(NO_STRAYS, float)
    shape, nodes = after.points.shape[1:], after.points.ravel()
    old = none[:, :0] if strays is None else strays
    count, real = old.shape[1], jnp.concatenate([old[0] > _HOPELESS, leads.real])

    def search() -> tuple[Strays, Bool[Array, ""]]:
        mean, deviation = _moved(model, datum, old, shape) if count else old[1:]

        def log_joint(x: Float[Array, "mode probe"]) -> Float[Array, "mode probe"]:
            own = old[0][:, None] + IndependentNormal(mean[:, None], deviation[:, None]).log_prob(x[:count])
            fresh = lax.stop_gradient(log_prior(x[count:].ravel())).reshape(-1, _PROBES)
            fit = datum.log_densities(model, x.reshape(-1, *shape)).reshape(x.shape)
            return jnp.concatenate([own, fresh]) + fit - increment

        low = jnp.concatenate([mean - 12 * deviation, leads.low])
        height, centre, spread = _peaks(log_joint, low, jnp.concatenate([mean + 12 * deviation, leads.high]))
        held = jnp.interp(centre, nodes, after.log_weights) - jnp.log(nodes[1] - nodes[0])
        # Within the grid, a new mode is the grid's own, and an old one is lost in it unless it stands out.
        inside = (centre >= nodes[0]) & (centre <= nodes[-1])
        lacking = real & (~inside | ((np.arange(len(real)) < count) & (height > held)))
        weight = height + jnp.log(spread) + HALF_LOG_TWO_PI
        needed = lacking & (weight > _NEEDED)
        kept = lacking & ~needed & (weight > _HOPELESS)
        found = jnp.where(kept[None], jnp.stack([weight, centre, spread]), none[:, :1])
        found = jnp.concatenate([found, none], axis=1)
        return found[:, lax.top_k(found[0], _COUNT)[1]], jnp.any(needed)

    return lax.cond(in_any_run(jnp.any(real)), search, lambda: (none, jnp.array(False)))


def _moved(model: Model, datum: Datum, strays: Strays, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The mean and the deviation of each mode a period later."""
    points = jnp.stack([strays[1] - strays[2], strays[1] + strays[2]]).reshape(-1, *shape)
    found = jax.vmap(lambda x: operations.centre_and_spread(transition_of(model, x, datum.u)))(points)
    centres, spreads = (values.reshape(2, -1) for values in found)
    return centres.mean(axis=0), jnp.hypot((centres[1] - centres[0]) / 2, spreads.mean(axis=0))


def _peaks(log_density: Callable[[Array], Array], low: Array, high: Array) -> tuple[Array, Array, Array]:
    """The height, the place and the deviation of the highest peak in each interval."""
    unit, rows = jnp.linspace(0.0, 1.0, _PROBES), np.arange(len(low))

    def zoom(_: int, found: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high = found[:2]
        gap = (high - low) / (_PROBES - 1)
        values = log_density(low[:, None] + (high - low)[:, None] * unit[None])
        values = jnp.where(jnp.isnan(values), -jnp.inf, values)
        best = jnp.argmax(values, axis=1)
        left, top, right = (values[rows, jnp.clip(best + k, 0, _PROBES - 1)] for k in (-1, 0, 1))
        bend, place = 2 * top - left - right, low + best * gap
        # A parabola is exact for a normal curve, however narrow. It cannot be had at a cliff or an end.
        curved = jnp.isfinite(bend) & (bend > 0.01) & (best > 0) & (best < _PROBES - 1)
        shift = jnp.where(curved, (right - left) / (2 * bend), 0.0)
        spread = jnp.where(curved, gap / jnp.sqrt(bend), gap)
        height, centre = top + jnp.where(curved, bend * shift**2 / 2, 0.0), place + shift * gap
        reach = jnp.maximum(gap, 4 * spread)
        return centre - reach, centre + reach, height, centre, spread

    height, centre, spread = lax.fori_loop(0, _ZOOMS, zoom, (low, high, low, low, low))[2:]
    return height, centre, spread
