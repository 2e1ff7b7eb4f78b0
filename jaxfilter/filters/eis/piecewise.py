"""The piecewise log-linear sampler with equal-probability knots (DeJong et al. 2007, section 4.2).

The paper's outermost intervals are subdivided here, ever more finely in probability, so that the tails are
followed far enough for the next observation to be an outlier.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfilter.filters.eis.normal import Values
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.log_weights import normalise
from jaxfilter.numerics.primitives import cumulative_sum, take

REACH = 1e4
"""The first knots reach this many deviations from the centre."""
_OUTER_PROBABILITY = 1e-12
# The share of the old knots' ranks kept in each step. It stops oscillation across a gap between modes, and
# bounds the derivative of the new knots.
_DAMPING = 0.2
_TINY = 1e-30


class Piecewise(NamedTuple):
    """A density whose logarithm is linear between increasing knots."""

    knots: Float[Array, " r+1"]
    heights: Float[Array, " r+1"]
    """The log density at the knots."""
    log_masses: Float[Array, " r"]

    @classmethod
    def through(cls, knots: Float[Array, " r+1"], values: Float[Array, " r+1"]) -> "Piecewise":
        """The density proportional to the exponential of `values` at the knots."""
        finite = jnp.isfinite(values)
        values = values - lax.stop_gradient(jnp.max(values, where=finite, initial=-1 / _TINY))
        # Near the largest float, the reciprocal of a fall would round to zero and its gradient be NaN.
        values = jnp.maximum(values, -(float(jnp.finfo(values.dtype).max) ** 0.45))
        # An interval that holds an end of the support must keep some probability.
        known = jnp.pad(jnp.where(finite, values, -1e15), 1, mode="edge")
        values = jnp.where(finite, known[1:-1], jnp.maximum(known[:-2], known[2:]) - 2)
        widths = jnp.maximum(jnp.diff(knots), _TINY**0.5)
        log_masses, total, _ = normalise(jnp.log(widths) + _log_mean_exp(values[:-1], values[1:]))
        return cls(knots, values - total, log_masses)

    def within(self, interval: Int[Array, " k"], level: Values) -> tuple[Values, Values]:
        """The quantile `level` of each `interval`, and the log density there."""
        left, right = take(self.heights, interval), take(self.heights, interval + 1)
        low, high = take(self.knots, interval), take(self.knots, interval + 1)
        # Measured from the denser end, the exponential cannot overflow.
        rising, fall = right > left, jnp.abs(right - left)
        level = jnp.clip(jnp.where(rising, 1 - level, level), 0.0, 1 - jnp.finfo(level.dtype).eps)
        steep = jnp.maximum(fall, 1e-4)
        share = jnp.where(
            fall > 1e-4, -jnp.log1p(level * jnp.expm1(-steep)) / steep, level - fall * level * (1 - level) / 2
        )
        points = jnp.where(rising, high - share * (high - low), low + share * (high - low))
        return points, jnp.where(rising, right, left) - share * fall

    def quantile(self, level: Values) -> tuple[Values, Values]:
        """The quantiles, and the log density at them."""
        totals = jnp.pad(cumulative_sum(jnp.exp(self.log_masses)), (1, 0))
        top = 1 - 4 * jnp.finfo(level.dtype).eps
        return self.within(*_locate(jnp.minimum(level, top) * totals[-1], totals))

    def log_density(self, points: Values) -> Values:
        inside = (points >= self.knots[0]) & (points <= self.knots[-1])
        return jnp.where(inside, _interpolate(points, self.knots, self.heights), -jnp.inf)

    def cover(self, offsets: Values) -> tuple[Values, Values]:
        """Equally many draws from every interval, and the log of the length that each stands for."""
        each = len(offsets) // len(self.log_masses)
        interval, part = np.divmod(np.arange(len(offsets)), each)
        points, log_density = self.within(jnp.asarray(interval), (part + offsets) / each)
        return points, self.log_masses[interval] - math.log(each) - log_density


def _log_mean_exp(left: Values, right: Values) -> Values:
    """The log of the mean exponential of a straight line."""
    fall = jnp.abs(right - left)
    steep = jnp.maximum(fall, 1e-2)
    general = jnp.maximum(left, right) + jnp.log(-jnp.expm1(-steep) / steep)
    return jnp.where(fall > 1e-2, general, (left + right) / 2 + jnp.minimum(fall, 1e-2) ** 2 / 24)


def _locate(points: Values, edges: Float[Array, " m"]) -> tuple[Int[Array, " k"], Values]:
    """The interval of each point, and the share of it that lies below the point."""
    interval = jnp.sum(points[None, :] >= edges[1:-1, None], axis=0, dtype=jnp.int32)
    low, high = take(edges, interval), take(edges, interval + 1)
    return interval, jnp.clip((points - low) / jnp.maximum(high - low, _TINY**0.5), 0.0, 1.0)


def _interpolate(points: Values, edges: Float[Array, " m"], values: Float[Array, " m"]) -> Values:
    interval, share = _locate(points, edges)
    low, high = take(values, interval), take(values, interval + 1)
    return jnp.where(share < 0.5, low + share * (high - low), high - (1 - share) * (high - low))


@functools.cache
def knot_levels(intervals: int) -> Float[np.ndarray, " r+1"]:
    """The probability below each knot: equal steps, but for a fifth of the knots in each tail."""
    tail = intervals // 5
    step = 1 / (intervals - 2 * tail + 6)
    k = np.arange(tail, 0, -1)
    fall = math.log(3 * step / _OUTER_PROBABILITY) - min(tail / 3, 10)
    outer = 3 * step * np.exp(-min(1 / 3, 10 / tail) * k - fall * (k / tail) ** 3)
    return np.concatenate([outer, step * np.arange(3, intervals - 2 * tail + 4), 1 - outer[::-1]])


def first_knots(intervals: int, reach: Float[Array, ""] | float = REACH) -> Float[Array, " r+1"]:
    """Knots for a density of about unit width, which also look for it up to `reach` away."""
    return jnp.sinh(jnp.arcsinh(reach) * jnp.linspace(-1, 1, intervals + 1))


def fit_piecewise(log_target: Callable[[Values], Values], knots: Values, iterations: int) -> Piecewise:
    """Move the knots towards their levels of the density that interpolates the target at them."""
    intervals = len(knots) - 1
    ranks, levels = np.arange(intervals + 1.0), knot_levels(intervals)
    # Log odds keep both tails precise. Knots beyond the outer levels get ranks out of range, and are dropped.
    odds = np.log(levels) - np.log(levels[::-1])
    table = as_float([odds[0] - 6, *odds, odds[-1] + 6]), as_float([-2, *ranks, intervals + 2])

    def improve(_: int, carry: tuple[Values, Piecewise]) -> tuple[Values, Piecewise]:
        kernel = Piecewise.through(carry[0], log_target(carry[0]))
        masses = jnp.exp(kernel.log_masses)
        below = jnp.pad(cumulative_sum(masses), (1, 0)) + _TINY**0.6
        above = jnp.pad(cumulative_sum(masses[::-1]), (1, 0))[::-1] + _TINY**0.6
        deserved = _interpolate(jnp.log(below) - jnp.log(above), *table)
        return _interpolate(as_float(ranks), deserved + _DAMPING * (ranks - deserved), kernel.knots), kernel

    return lax.fori_loop(0, iterations + 1, improve, (knots, Piecewise(knots, knots, knots[1:])))[1]
