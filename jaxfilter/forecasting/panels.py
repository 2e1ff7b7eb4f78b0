"""A scalar density as polynomials on panels, which are halved until each is resolved.

Only the density is evaluated: a distribution function can cost a hundred times as much.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree
from numpy.polynomial import chebyshev

from jaxfilter.forecasting.law import Axis, Predictive, frozen
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.linalg import matmul
from jaxfilter.tracing import hoist

_DEGREE, _PANELS = 8, 64
NODES = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
"""Where in a panel, from -1 to 1, the density is evaluated."""
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(NODES, _DEGREE))
_TO_INTEGRAL = chebyshev.chebint(_TO_SERIES, lbnd=-1)
# The edges beyond the outer landmarks. The last is some ten million spreads out.
_TAIL_EDGES = np.array([0.4, 1.0, 2.0, 4.0, 8.0, 16.0])
_TOLERANCE = 1e-7


def interpolation(places: Float[np.ndarray, " k"]) -> Float[Array, "node k"]:
    """The matrix that takes rows of values at NODES to values at `places`."""
    return as_float((chebyshev.chebvander(places, _DEGREE) @ _TO_SERIES).T)


def integration(places: Float[np.ndarray, " k"]) -> Float[Array, "node k"]:
    """The same for integrals from -1 to `places`."""
    return as_float((chebyshev.chebvander(places, _DEGREE + 1) @ _TO_INTEGRAL).T)


class Panels(NamedTuple):
    """Adjacent panels along an axis, in order. Position zero is an edge, and unused panels have no width."""

    axis: Axis
    lows: Float[Array, " panel"]
    widths: Float[Array, " panel"]
    heights: Float[Array, "panel node"]
    """The density of the position on the axis."""

    @classmethod
    def of(cls, law: Predictive, tilt: Float[Array, ""] | None = None) -> "Panels":
        """Panels for a density, times exp(tilt * (value - axis.centre)) if a tilt is given."""
        landmarks = frozen(law).landmarks()
        axis = Axis.through(landmarks)

        def height(law: Predictive, tilt: Array | None, t: Array) -> Array:
            values = axis.value(t)
            logs = law.log_densities(values.ravel()).reshape(t.shape)
            # A density may be infinite at the end of its support and NaN beyond. Neither has any mass.
            counts = logs < jnp.inf
            if (turn := law.turn) is not None:
                start, period = (part.reshape(()) for part in turn)
                counts &= (period == 0) | ((values >= start) & (values < start + period))
            logs = jnp.where(counts, logs, -jnp.inf)
            logs += jnp.log(axis.slope(t)) + (0.0 if tilt is None else tilt * axis.spread * jnp.sinh(t))
            return jnp.exp(logs)

        inner, beyond = axis.position(landmarks), as_float(_TAIL_EDGES)
        edges = jnp.concatenate([inner[0] - beyond[::-1], inner, inner[-1] + beyond])
        lows, widths = _refine(lambda t: height(frozen(law), frozen(tilt), t), edges)
        return cls(axis, lows, widths, height(law, tilt, _positions(lows, widths, NODES)))

    def positions(self, places: Float[np.ndarray, " k"] = NODES) -> Float[Array, "panel k"]:
        return _positions(self.lows, self.widths, places)

    def integrals(self, values: Float[Array, "panel node"]) -> Float[Array, " panel"]:
        """The integral along the axis, over each panel, of a function known at the nodes."""
        return matmul(values, integration(np.ones(1)))[:, 0] * self.widths / 2

    @property
    def masses(self) -> Float[Array, " panel"]:
        return jnp.where(self.widths > 0, self.integrals(self.heights), 0.0)

    def running(self, places: Float[np.ndarray, " k"] = NODES) -> Float[Array, "panel k"]:
        """The mass between the start of each panel and `places` in it."""
        return matmul(self.heights, integration(places)) * self.widths[:, None] / 2

    def tails(self) -> Float[Array, "panel node"]:
        """The probability beyond each node, away from the centre."""
        masses, within = self.masses, self.running()
        below = jnp.pad(jnp.cumsum(masses)[:-1], (1, 0))[:, None] + within
        above = jnp.pad(lax.cumsum(masses, reverse=True)[1:], (0, 1))[:, None] + (within[:, -1:] - within)
        return jnp.where(self.lows[:, None] < 0, below, above) / jnp.sum(masses)

    def from_centre(self, values: Float[Array, "panel node"], t: Float[Array, ""]) -> Float[Array, ""]:
        """The integral from position zero to t of a function known at the nodes, and zero beyond them."""
        last = len(self.lows) - 1
        panel = jnp.clip(jnp.sum(self.lows <= t) - 1, 0, last)
        width = self.widths[panel]
        place = jnp.clip(2 * (t - self.lows[panel]) / jnp.where(width > 0, width, 1.0) - 1, -1, 1)
        basis = [jnp.ones_like(place), place]
        for _ in range(_DEGREE):
            basis.append(2 * place * basis[-1] - basis[-2])
        series = matmul(as_float(_TO_INTEGRAL), values[panel][:, None])[:, 0]
        signs = (jnp.arange(last + 1) < panel).astype(float) - (self.lows < 0)
        return jnp.sum(signs * self.integrals(values)) + jnp.sum(series * jnp.stack(basis)) * width / 2


def _positions(lows: Array, widths: Array, places: np.ndarray) -> Array:
    return lows[:, None] + widths[:, None] * as_float((places + 1) / 2)[None, :]


def _refine(height: Callable[[Array], Array], edges: Float[Array, " edge"]) -> tuple[Array, Array]:
    """Halve the panel with the largest error until all are small or there is no room. No gradient flows."""

    def measure(lows: Array, widths: Array) -> tuple[Array, Array]:
        series = matmul(height(_positions(lows, widths, NODES)), as_float(_TO_SERIES.T))
        return widths * jnp.sum(jnp.abs(series[:, -2:]), axis=1), widths * series[:, 0]

    count, pair = len(edges) - 1, jnp.zeros(2)
    lean = hoist(measure, pair, pair)
    lows, widths = edges[:-1], jnp.diff(edges)
    found = lax.map(lambda two: lean(*two), (lows.reshape(-1, 2), widths.reshape(-1, 2)))
    errors, sizes = (x.ravel() for x in found)
    tolerance = max(_TOLERANCE, 30 * float(jnp.finfo(edges.dtype).eps)) * jnp.sum(sizes)

    def halve(state: PyTree) -> PyTree:
        used, lows, widths, errors = state
        worst = jnp.argmax(errors)
        slots, half = jnp.stack([worst, used]), jnp.full(2, widths[worst] / 2)
        starts = lows[worst] + half * jnp.arange(2)
        new = (starts, half, lean(starts, half)[0])
        return used + 1, *(old.at[slots].set(x) for old, x in zip(state[1:], new, strict=True))

    room = (0, _PANELS - count)
    # Spare panels wait at position zero, so that the last panel is always the outermost.
    start = (jnp.array(count), jnp.pad(lows, room), jnp.pad(widths, room), jnp.pad(errors, room))
    _, lows, widths, _ = lax.while_loop(
        lambda s: (s[0] < _PANELS) & (jnp.max(s[3]) > tolerance), halve, start
    )
    lows, widths = lax.sort((lows, widths), num_keys=2)
    return lows, widths


class Counts(NamedTuple):
    """Probabilities at increasing whole numbers: every one near the centre, and a selection far from it."""

    values: Float[Array, " n"]
    probabilities: Float[Array, " n"]
    multiples: Float[Array, " n"]
    """How many whole numbers each value stands for in a sum. Repeated values share one."""

    @classmethod
    def of(cls, law: Predictive, size: int = 512) -> "Counts":
        if not law.whole:
            raise NotImplementedError(
                "Scores and highest-density regions of a discrete distribution need whole-number values."
            )
        landmarks = frozen(law).landmarks()
        axis = Axis.through(landmarks)
        axis = Axis(axis.centre, jnp.maximum(axis.spread, 1.0))
        ends = axis.position(landmarks[np.array([0, -1])]) + as_float([-2.5, 3.5])
        values = jnp.round(axis.value(jnp.linspace(ends[0], ends[1], size)))
        values = jnp.where(values == 0, 0.0, values)  # never minus zero
        gaps = jnp.pad(jnp.diff(values), 1, constant_values=1)
        return cls(values, jnp.exp(law.log_densities(values)), (gaps[1:] + gaps[:-1]) / 2)

    def running(self, terms: Float[Array, " n"]) -> Float[Array, " n"]:
        """The sum of a sequence over all whole numbers up to each value."""
        steps = (terms[1:] + terms[:-1]) / 2 * jnp.diff(self.values) + jnp.diff(terms) / 2
        return jnp.cumsum(jnp.concatenate([terms[:1], steps]))
