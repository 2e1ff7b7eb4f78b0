"""Highest-density regions: the shortest sets that hold a given probability."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxfilter.core.arguments import to_numpy
from jaxfilter.forecasting.law import Predictive, each_component
from jaxfilter.forecasting.panels import Counts, Panels, interpolation
from jaxfilter.forecasting.quantiles import single_normal
from jaxfilter.numerics import noise
from jaxfilter.numerics.arrays import as_float, gradient_only
from jaxfilter.numerics.linalg import matmul
from jaxfilter.numerics.roots import bisect
from jaxfilter.support.labels import require_time_order
from jaxfilter.tracing import is_traced

# The density is taken as linear between these places in each panel.
_PLACES = np.linspace(-1, 1, 33)[:-1]
# A gap of less than this many spreads is a polynomial's ripple beside a jump in the density.
_RIPPLE = 1e-4
_HALVINGS, _LOG_RANGE = 60, 80.0


class Region(NamedTuple):
    """A union of intervals for each future time and component. The last axis lists them, lowest first.

    These are the highest-density regions of Hyndman (1996).

    Attributes:
        upper: The upper end of each interval; NaN in the unused places.

    Example:
        >>> import jaxfilter as jf
        >>> ahead = jf.forecast(jf.models.LocalLevel(123.0, 38.0), jf.data.nile(), horizon=2)
        >>> region = ahead.highest_density(0.9)
        >>> region.contains(800.0).tolist(), region.num_intervals.tolist()
        ([True, True], [1, 1])
    """

    lower: Float[Array, "horizon ... interval"]
    """NaN fills the places of intervals that the region does not need."""
    upper: Float[Array, "horizon ... interval"]
    num_intervals: Int[Array, "horizon ..."]
    """How many the region has. If more than there is room for, the narrowest gaps have been closed."""
    probability: Float[Array, "horizon ..."]
    """The chance of the region: the level asked for, or for counts the least that reaches it."""

    def contains(self, y: ArrayLike) -> Bool[Array, "horizon ..."]:
        """Whether each outcome lies in its region. A missing outcome does not."""
        require_time_order(y)
        values: Any = y if is_traced(y) else to_numpy(y, "y")
        if np.shape(values) not in ((), self.probability.shape):
            raise ValueError(f"y must have shape {self.probability.shape}, not {np.shape(values)}.")
        values = jnp.broadcast_to(as_float(values), self.probability.shape)[..., None]
        return jnp.any((self.lower <= values) & (values <= self.upper), axis=-1)


def highest_density(law: Predictive, level: Float[Array, ""], room: int) -> Region:
    """The region of each component's marginal distribution, in at most `room` intervals."""

    def scalar(law: Predictive) -> Region:
        if (normal := single_normal(law)) is None:
            return (_counts if law.discrete else _continuous)(law, level, room)
        half, first = -normal[1] * noise.normal_quantile((1 - level) / 2), jnp.arange(room) == 0
        lower, upper = (jnp.where(first, end, jnp.nan) for end in (normal[0] - half, normal[0] + half))
        return Region(lower, upper, jnp.ones((), int), level)

    region = each_component(scalar, law)
    known = ~jnp.isnan(region.lower[..., 0])
    return region._replace(
        num_intervals=jnp.where(known, region.num_intervals, 0),
        probability=jnp.where(known, region.probability, jnp.nan),
    )


def _threshold(mass_above: Any, top: Array, level: Array) -> Array:
    """The greatest density such that the values at least that dense hold `level`."""
    ends = as_float(-_LOG_RANGE), as_float(0.0)
    return top * jnp.exp(bisect(lambda t: mass_above(top * jnp.exp(t)) >= level, *ends, _HALVINGS)[0])


def _continuous(law: Predictive, level: Float[Array, ""], room: int) -> Region:
    panels = Panels.of(law)
    t, masses = panels.positions(_PLACES), panels.masses
    values = panels.axis.value(t).ravel()
    densities = (matmul(panels.heights, interpolation(_PLACES)) / panels.axis.slope(t)).ravel()
    levels = ((jnp.cumsum(masses) - masses)[:, None] + panels.running(_PLACES)).ravel() / jnp.sum(masses)

    def crossings(densities: Array, threshold: Array) -> tuple[Array, Array, Array]:
        """Which points are inside, and how far along each cell the density meets the threshold."""
        inside = densities >= threshold
        crossed = inside[1:] != inside[:-1]
        share = (threshold - densities[:-1]) / jnp.where(crossed, jnp.diff(densities), 1.0)
        return inside, crossed, jnp.where(crossed, share, 1.0)

    def mass_above(densities: Array, levels: Array, threshold: Array) -> Array:
        inside, _, share = crossings(densities, threshold)
        return jnp.sum(jnp.diff(levels) * jnp.where(inside[:-1], share, 1 - share))

    fixed = lax.stop_gradient((densities, levels))
    found = _threshold(lambda f: mass_above(*fixed, f), jnp.max(fixed[0]), lax.stop_gradient(level))
    slope = jax.grad(mass_above, 2)(*fixed, found)
    excess = gradient_only(mass_above(densities, levels, found) - level)
    inside, _, share = crossings(densities, found - excess / jnp.where(slope < 0, slope, -jnp.inf))
    ends = values[:-1] + share * jnp.diff(values)
    lows, highs = jnp.append(values[:1], ends), jnp.append(ends, values[-1])
    return _intervals(inside & (jnp.sum(masses) > 0), lows, highs, level, room, _RIPPLE * panels.axis.spread)


def _counts(law: Predictive, level: Float[Array, ""], room: int) -> Region:
    table = Counts.of(law)
    chances = lax.stop_gradient(table.probabilities)
    masses = table.probabilities * table.multiples
    fixed = lax.stop_gradient(masses / jnp.sum(masses))
    found = _threshold(lambda f: jnp.sum(fixed * (chances >= f)), jnp.max(chances), lax.stop_gradient(level))
    inside = chances >= found
    return _intervals(inside, table.values, table.values, jnp.sum(masses * inside) / jnp.sum(masses), room)


def _intervals(
    inside: Bool[Array, " n"], lows: Array, highs: Array, probability: Array, room: int, least_gap: Any = 0.0
) -> Region:
    """The runs of points that are inside. A run reaches from `lows` at its first to `highs` at its last."""
    places = jnp.arange(len(inside))
    opens = inside & ~jnp.pad(inside[:-1], (1, 0))
    latest = lax.cummax(jnp.where(inside, places, -1))
    previous = jnp.pad(latest[:-1], (1, 0), constant_values=-1)
    gaps = jnp.where(previous < 0, jnp.inf, lows - highs[previous])
    opens &= gaps > least_gap
    gaps = jnp.where(opens, gaps, -jnp.inf)
    widths, chosen = lax.top_k(lax.stop_gradient(gaps), room)
    firsts = jnp.sort(jnp.where(widths > -jnp.inf, chosen, len(inside)))
    lasts = latest[jnp.append(firsts[1:], len(inside)) - 1]
    used = firsts < len(inside)
    lower, upper = jnp.where(used, lows[firsts], jnp.nan), jnp.where(used, highs[lasts], jnp.nan)
    return Region(lower, upper, jnp.sum(opens), probability)
