"""Uneven meshes that crowd about a few centres and reach far into the tails, and densities on them.

The nodes are evenly spaced in a smooth coordinate, so the trapezoid rule converges exponentially.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.primitives import take
from jaxfilter.numerics.warp import warp

FLOOR = -1e30
"""Stands for the logarithm of zero where differences must stay finite."""

# About a centre the coordinate is _BEND asinh(asinh(u) / _BEND), out to _REACH widths.
_BEND, _REACH = 0.7, 1e10
_LANDMARKS = np.sinh(_BEND * np.sinh(np.linspace(-4.25, 4.25, 41)))
# The slope of the coordinate at a centre, over that one width away.
_FLANK = math.sqrt(2) * math.hypot(1, math.asinh(1) / _BEND)
_NEWTON_STEPS = 4
# A log density is interpolated as it is down to this depth, and through its logarithm below.
_DEPTH = 1000.0
# The error of interpolation is up to this many times the first term left out, as nodes miss fine detail.
_UNSEEN = 10.0
_STENCIL = np.arange(-3, 5)
_LAGRANGE = np.linalg.inv(np.vander(_STENCIL - 0.5, increasing=True))


class Feature(NamedTuple):
    """A peak that a mesh should resolve, if it is `wanted`."""

    centre: Float[Array, ""]
    width: Float[Array, ""]
    wanted: Bool[Array, ""] | bool = True


def _asinh(u: Array) -> tuple[Array, Array]:
    """The inverse hyperbolic sine, in operations that vectorise on the CPU, and the matching cosine."""
    cosine = jnp.sqrt(1 + u * u)
    return warp(u + u * jnp.abs(u) / (1 + cosine)), cosine


def shortfall(slope: Array, width: Array) -> Array:
    """The share that a feature of this width lacks where the coordinate has this slope."""
    return jnp.maximum(1 - slope * width, 0.0)


class Layout(NamedTuple):
    """The coordinate of a mesh: a weighted sum of one increasing function for each centre."""

    centres: Float[Array, " k"]
    widths: Float[Array, " k"]
    shares: Float[Array, " k"]

    @classmethod
    def about(cls, feature: Feature) -> "Layout":
        return cls(feature.centre[None], feature.width[None], jnp.ones(1))

    def including(self, count: int, choose: Callable[["Layout", Array], Feature]) -> "Layout":
        """The layout with `count` more features, each chosen given the layout so far and its number."""

        def add(number: Array, layout: Layout) -> Layout:
            entries = layout._entries(choose(layout, number))
            slot = len(self.shares) + number
            return Layout(*(column.at[slot].set(new) for column, new in zip(layout, entries, strict=True)))

        return lax.fori_loop(0, count, add, self.padded(count))

    def with_features(self, *features: Feature) -> "Layout":
        columns = [jnp.stack(column) for column in zip(*features, strict=True)]
        return self.including(len(features), lambda _, number: Feature(*(c[number] for c in columns)))

    def _entries(self, feature: Feature) -> tuple[Array, Array, Array]:
        """The feature's centre and width, and as large a share as it still lacks."""
        wanted = feature.wanted & jnp.isfinite(feature.centre + feature.width) & (feature.width > 0)
        centre = jnp.where(wanted, feature.centre, self.centres[0])
        width = jnp.where(wanted, feature.width, self.widths[0])
        provided = jnp.min(self.at(centre + width * jnp.array([-1.0, 1.0]))[1]) * _FLANK
        share = jnp.where(wanted, shortfall(provided, width), 0.0)
        return centre, width, share

    def padded(self, count: int) -> "Layout":
        """The same coordinate, with `count` more centres that have no share."""
        centres, widths = (jnp.pad(values, (0, count), mode="edge") for values in self[:2])
        return Layout(centres, widths, jnp.pad(self.shares, (0, count)))

    def at(self, x: Float[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, " n"], Float[Array, " n"]]:
        """The coordinate, its slope, and the rate at which the slope falls."""
        inverse, shares = 1 / self.widths[:, None], self.shares[:, None]
        u = jnp.clip((x[None, :] - self.centres[:, None]) * inverse, -1e18, 1e18)
        inner, q = _asinh(u)
        outer, r = _asinh(inner / _BEND)
        slopes = shares / (q * r)
        slope = jnp.sum(slopes * inverse, axis=0)
        falls = slopes * inverse / slope[None, :] * (u / q + inner / (_BEND * r) ** 2) / q * inverse
        return _BEND * jnp.sum(shares * outer, axis=0), slope, jnp.sum(falls, axis=0)

    def features(self) -> list[Feature]:
        return [Feature(centre, width, share > 0) for centre, width, share in zip(*self, strict=True)]

    def nodes(self, size: int) -> "Nodes":
        """Nodes evenly spaced in the coordinate."""
        reach = _REACH * self.widths
        ends = jnp.stack([jnp.min(self.centres - reach), jnp.max(self.centres + reach)])
        marks = self.centres[:, None] + self.widths[:, None] * as_float(_LANDMARKS)[None, :]
        marks = jnp.concatenate([ends, marks.ravel()])
        levels = self.at(marks)[0]
        first, step = levels[0], (levels[1] - levels[0]) / (size - 1)
        targets = first + step * jnp.arange(size)
        below = levels[:, None] <= targets[None, :]
        low = jnp.max(jnp.where(below, marks[:, None], ends[0]), axis=0)
        high = jnp.min(jnp.where(below, ends[1], marks[:, None]), axis=0)

        def improve(_: int, x: Array) -> Array:
            # Newton's step for a function whose slope falls as a logarithm's does.
            level, slope, fall = self.at(x)
            move = (targets - level) / slope
            z = jnp.clip(fall * move, -30, 30)
            small = jnp.abs(z) < 1e-2
            stretch = jnp.where(small, 1 + z / 2, (jnp.exp(z) - 1) / jnp.where(small, 1.0, z))
            return jnp.clip(x + move * stretch, low, high)

        nodes = lax.fori_loop(0, _NEWTON_STEPS, improve, (low + high) / 2)
        return Nodes(self, first, step, nodes, jnp.log(step / self.at(nodes)[1]))


class Nodes(NamedTuple):
    """Nodes and their quadrature weights. A converged sum does not depend on them: they carry no gradient."""

    layout: Layout
    first: Float[Array, ""]
    step: Float[Array, ""]
    points: Float[Array, " n"]
    log_gaps: Float[Array, " n"]

    def interpolate(self, values: Float[Array, " n"], x: Float[Array, " m"]) -> Float[Array, " m"]:
        """A log density known at the nodes, at other points."""
        return self.carry(values, jnp.zeros_like(values), x)[0]

    def carry(
        self, values: Float[Array, " n"], errors: Float[Array, " n"], x: Float[Array, " m"]
    ) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
        """The same; and the `errors` of the values at those points, with that of the interpolation added."""
        size = len(values)
        position = (self.layout.at(x)[0] - self.first) / self.step
        cell = jnp.clip(jnp.floor(lax.stop_gradient(position)), 0, size - 2).astype(jnp.int32)
        # A light tail outruns any polynomial, but the logarithm of its depth does not.
        top = lax.stop_gradient(jnp.max(values))
        depths = extended(_asinh(jnp.minimum((top - values) / _DEPTH, 1e18))[0], 4)
        rows = take(depths, cell[:, None] + (_STENCIL + 4)[None, :].astype(np.int32))
        left, right, offset = rows[:, 3], rows[:, 4], position - cell
        coefficients = jnp.matmul(rows - left[:, None], as_float(_LAGRANGE.T), precision="highest")
        curve, local = jnp.zeros_like(left), jnp.clip(offset, 0, 1) - 0.5
        for k in reversed(range(len(_STENCIL))):
            curve = curve * local + coefficients[:, k]
        # Next to a cliff the polynomial swings, which must not raise a false peak.
        depth = jnp.maximum(left + curve, jnp.minimum(left, right) - 0.5 / _DEPTH)
        beyond = jnp.maximum(-offset, offset - 1)
        depth += jnp.where(beyond > 0, beyond * jnp.abs(right - left), 0.0)

        share, omitted = lax.stop_gradient((local + 0.5, _DEPTH * jnp.diff(depths, len(_STENCIL))))
        errors, omitted = (take(v, cell) * (1 - share) + take(v, cell + 1) * share for v in (errors, omitted))
        omitted *= math.prod(share - k for k in _STENCIL.tolist()) / math.factorial(len(_STENCIL))
        return top - _DEPTH * jnp.sinh(jnp.minimum(depth, 42.0)), errors + jnp.clip(_UNSEEN * omitted, -1, 1)


def extended(values: Float[Array, " n"], count: int) -> Float[Array, " m"]:
    """The values continued in a straight line for `count` nodes at each end."""
    steps = jnp.arange(1, count + 1)
    before = values[0] + (values[0] - values[1]) * steps[::-1]
    return jnp.concatenate([before, values, values[-1] + (values[-1] - values[-2]) * steps])
