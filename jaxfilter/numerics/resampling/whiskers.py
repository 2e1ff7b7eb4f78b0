"""Resampling with whiskers (McCulloch 2021, sections 5 and 6).

Each scheme returns increasing points and their log masses. The particles' distribution is extended beyond
its ends in proportion to the last `likelihood`. A share of the strata is cut by the `bridge` distribution,
which lies where the next observation puts the state.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.primitives import cumulative_sum, sort_order, take
from jaxfilter.numerics.resampling import continuous
from jaxfilter.numerics.warp import unwarp, warp

# The tables run evenly over the twice warped position and the warped log odds, out to these ends.
_CELLS, _LAST_POSITION, _LAST_ODDS = 512, 3.3, 6.5
_BRIDGE_STRATA = 16
_LEAST_MASS = 1e-30


def _read(table: Float[Array, " k"], position: Array) -> Array:
    """Interpolate at a fractional index."""
    position = jnp.clip(position, 0, len(table) - 1)
    cell = jnp.minimum(lax.stop_gradient(position).astype(jnp.int32), len(table) - 2)
    return take(table, cell) + (position - cell) * take(jnp.diff(table), cell)


class Curve(NamedTuple):
    """A rough distribution function of `centre + scale * noise`, which needs only the noise's density."""

    odds: Float[Array, " k"]
    positions: Float[Array, " k"]
    centre: Float[Array, ""]
    scale: Float[Array, ""]

    @classmethod
    def of(cls, log_density: Callable[[Array], Array]) -> "Curve":
        """The curve of noise whose peak is near 0 and about 1 wide."""
        axis = np.linspace(-_LAST_POSITION, _LAST_POSITION, _CELLS + 1)
        middles = np.append(axis, axis[-1] + axis[1] - axis[0]) - (axis[1] - axis[0]) / 2
        once = np.expm1(np.abs(middles))
        values = log_density(as_float(np.sign(middles) * np.expm1(once)))
        masses = jnp.where(values > -1e3, values, -1e3) + as_float(once + np.abs(middles))
        odds = lax.cumlogsumexp(masses)[:-1] - lax.cumlogsumexp(masses, reverse=True)[1:]
        levels = unwarp(jnp.linspace(-_LAST_ODDS, _LAST_ODDS, _CELLS + 1))
        return cls(odds, jnp.interp(levels, odds, as_float(axis)), jnp.zeros(()), jnp.ones(()))

    def log_odds(self, x: Array) -> Array:
        position = warp(warp((x - self.centre) / self.scale))
        return jnp.sign(self.scale) * _read(self.odds, (position / _LAST_POSITION + 1) * (_CELLS / 2))

    def quantile(self, odds: Array) -> Array:
        position = _read(self.positions, (warp(jnp.sign(self.scale) * odds) / _LAST_ODDS + 1) * (_CELLS / 2))
        return self.centre + self.scale * unwarp(unwarp(position))

    def cuts(self, strata: int) -> Float[Array, " m"]:
        """The points that divide the line into strata of equal probability."""
        ranks = np.arange(1, strata)
        return self.quantile(as_float(np.log(ranks / (strata - ranks))))

    def mirrored(self) -> "Curve":
        return self._replace(centre=-self.centre, scale=-self.scale)

    def log_share_below(self, edge: Float[Array, ""], x: Array) -> Array:
        """The log of the share of the probability below `edge` that is also below `x`."""
        return jnp.minimum(jax.nn.log_sigmoid(self.log_odds(x)) - jax.nn.log_sigmoid(self.log_odds(edge)), 0)

    def distance_below(self, edge: Float[Array, ""], share: Array) -> Array:
        """How far below `edge` that share is reached; zero for a share of 1 or more."""
        # A short table in logarithms costs less than the formula at every point.
        least = _LEAST_MASS if share.dtype == jnp.float64 else math.sqrt(_LEAST_MASS)
        log_shares = np.linspace(0, math.log(least), _CELLS // 2 + 1)
        odds = jnp.minimum(self.log_odds(edge), 30.0)
        rest = as_float(-np.expm1(log_shares)) + as_float(np.exp(log_shares)) * jax.nn.sigmoid(-odds)
        places = self.quantile(jax.nn.log_sigmoid(odds) + as_float(log_shares) - jnp.log(rest))
        table = warp((places[0] - places) / self.scale)
        rarity = warp(1 / jnp.clip(share, least, 1.0) - 1)
        return self.scale * unwarp(_read(table, rarity / -log_shares[1]))


def _log_tail_shares(likelihood: Curve, points: Array, x: Array) -> tuple[Array, Array]:
    return likelihood.log_share_below(points[0], x), likelihood.mirrored().log_share_below(-points[-1], -x)


def _tail_moves(likelihood: Curve, points: Array, lower: Array, upper: Array, whiskers: int) -> Array:
    """The distances beyond the end points of strata that hold these shares of the two tails."""
    size = len(lower)
    reach = min(whiskers + 2, size)
    down = likelihood.distance_below(points[0], lower[:reach])
    up = likelihood.mirrored().distance_below(-points[-1], upper[-reach:])
    return jnp.pad(up, (size - reach, 0)) - jnp.pad(down, (0, size - reach))


def interleaved(
    points: Float[Array, " n"], weights: Float[Array, " n"], likelihood: Curve, bridge: Curve, share: float
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The paper's scheme: merge the bridge's cuts with even ones, and equilibrate every other cut."""
    size = len(points)
    whiskers = max(round(share * size), 1)
    points, weights = continuous.sort_particles(points, weights)
    knots, ends = (
        cumulative_sum(weights) - weights / 2,
        jnp.maximum(weights[np.array([0, -1])] / 2, _LEAST_MASS),
    )

    cuts = bridge.cuts(whiskers)
    lower, upper = (jnp.expm1(part) for part in _log_tail_shares(likelihood, points, cuts))
    calibrated = jnp.interp(cuts, points, knots) + ends[0] * lower - ends[1] * upper
    edges = jnp.concatenate([jnp.linspace(0, 1, size - whiskers + 2), jnp.clip(calibrated, 0, 1)])
    edges = take(edges, sort_order(edges))
    edges = edges.at[1:-1:2].set((edges[:-2:2] + edges[2::2]) / 2)

    levels = (edges[:-1] + edges[1:]) / 2
    moves = _tail_moves(likelihood, points, levels / ends[0], (1 - levels) / ends[1], size)
    return jnp.interp(levels, knots, points) + moves, jnp.log(jnp.maximum(jnp.diff(edges), _LEAST_MASS))


def _landmarks(size: int) -> Int[np.ndarray, " m"]:
    """Indices that take in every point near an end, and ever fewer towards the middle."""
    half = np.round(np.geomspace(1, size / 2, 64)) - 1
    return np.unique(np.concatenate([half, size - 1 - half])).astype(np.int32)


def _at_even_steps(knots: Float[Array, " k"], values: Float[Array, " k"], steps: int) -> Float[Array, " m"]:
    """Interpolate from increasing knots that span the unit interval to even steps across it."""
    first_above = jnp.ceil(lax.stop_gradient(knots[1:-1]) * steps).astype(jnp.int32)
    cells = cumulative_sum(jnp.zeros(steps + 1).at[first_above].add(1, mode="drop")).astype(jnp.int32)
    slopes = jnp.diff(values) / jnp.diff(knots)
    beyond = as_float(np.arange(steps + 1) / steps) - take(knots, cells)
    return take(values, cells) + take(slopes, cells) * beyond


def averaged(
    points: Float[Array, " n"],
    weights: Float[Array, " n"],
    likelihood: Curve,
    bridge: Curve,
    share: float,
    spare: int = 0,
) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """The same scheme made smooth in the particles. It returns `spare` fewer than it was given.

    The particles are first averaged onto tapered strata, so that nothing jumps when two of them swap places.
    The cuts are then even in a blend of the rank and the bridge's distribution function, which is the limit
    of interleaving and equilibrating them again and again.
    """
    size = len(points)
    points = continuous.averaged(points, weights)

    # The rank runs from 0 to 1. Blurring each gap keeps it continuous where points coincide.
    cuts = bridge.cuts(_BRIDGE_STRATA)
    marked = _landmarks(size)
    marks, counts = take(points, jnp.asarray(marked)), as_float(np.diff(marked))
    slopes = 1 / (jnp.diff(marks) + 0.1 * jnp.abs(bridge.scale))
    passed = (cuts[:, None] - (marks[None, 1:] + marks[None, :-1]) / 2) * slopes[None, :]
    lower, upper = (jnp.exp(part / 2) / 2 for part in _log_tail_shares(likelihood, points, cuts))
    ranks = (jnp.clip(passed + 0.5, 0, 1) @ counts + lower + (0.5 - upper)) / size
    ranks = jnp.pad(ranks, 1, constant_values=(0.0, 1.0))

    blend = (1 - share) * ranks + share * jnp.linspace(0, 1, _BRIDGE_STRATA + 1)
    edges = _at_even_steps(blend, ranks, size - spare)

    # Of the probability, 2 r**2 lies within the rank r of either end.
    low, high = jnp.minimum(edges, 0.5), jnp.maximum(edges, 0.5)
    masses = 2 * (jnp.diff(low) * (low[1:] + low[:-1]) + jnp.diff(high) * (2 - high[1:] - high[:-1]))
    middles = size * (edges[:-1] + edges[1:]) / 2
    tails = (2 * middles) ** 2, (2 * (size - middles)) ** 2
    moves = _tail_moves(likelihood, points, *tails, math.ceil(share * size))
    return _read(points, middles - 0.5) + moves, jnp.log(jnp.maximum(masses, _LEAST_MASS))


def adaptive(
    points: Float[Array, " n"], log_weights: Float[Array, " n"], log_promise: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Rank-stratified draws in proportion to weight times promise, with masses that undo the choice."""
    size, order = len(points), sort_order(points)
    chances = lax.stop_gradient(
        jax.nn.log_softmax(take(log_weights + jnp.maximum(log_promise, -1e30), order))
    )
    totals = cumulative_sum(jnp.exp(chances))
    ranks = jnp.searchsorted(totals, (jnp.arange(size) + 0.5) / size * totals[-1]).astype(jnp.int32)
    chosen = take(order, ranks)
    return take(points, chosen), take(log_weights, chosen) - take(chances, ranks) - math.log(size)
