"""Proper scoring rules (Ng 2012, section 4.2). A higher score is a better forecast."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import erf
from jaxtyping import Array, Float

from jaxfilter.forecasting.law import Predictive, each_component
from jaxfilter.forecasting.panels import Counts, Panels
from jaxfilter.forecasting.predictive import NormalPredictive
from jaxfilter.numerics import linalg

# The closed forms for a mixture of normals cost the square of its size.
_MOST_CLOSED_FORM = 512


class Scores(NamedTuple):
    """Four proper scores of a forecast with density p and distribution function F, for the outcome y.

    Higher is better for all four. For counts, p is the probability and the integrals are sums. See Gneiting
    and Raftery (2007), and Ng (2012, section 4.2).

    Example:
        >>> import jaxfilter as jf
        >>> ahead = jf.forecast(jf.models.LocalLevel(123.0, 38.0), jf.data.nile(), horizon=2)
        >>> round(float(ahead.scores(800.0).logarithmic[0]), 1)
        -5.9
    """

    logarithmic: Float[Array, "..."]
    """log p(y)."""
    quadratic: Float[Array, "..."]
    """2 p(y) minus the integral of p squared."""
    spherical: Float[Array, "..."]
    """p(y) over the square root of the integral of p squared."""
    ranked_probability: Float[Array, "..."]
    """Minus the integral over z of (F(z) - [y <= z]) squared, which is minus the CRPS."""


def scores(law: Predictive, y: Float[Array, "k *value"]) -> Scores:
    """The scores of each component's marginal distribution, for each row of y."""
    return Scores(*(x.T for x in each_component(_scalar, law, y.T)))


def _scalar(law: Predictive, y: Float[Array, " k"]) -> Scores:
    log_density = law.log_densities(y)
    if isinstance(law, NormalPredictive) and len(law.mixture.log_weights) <= _MOST_CLOSED_FORM:
        energy, distance = _normal_mixture(law, y)
    else:
        energy, distance = _counts(law, y) if law.discrete else _continuous(law, y)
    density = jnp.exp(log_density)
    return Scores(log_density, 2 * density - energy, density / jnp.sqrt(energy), -distance)


def _mean_distance(loc: Array, deviation: Array) -> Array:
    """The mean absolute value of a normal variable."""
    z = loc / jnp.where(deviation > 0, deviation, 1.0)
    spread = loc * erf(z / math.sqrt(2)) + deviation * math.sqrt(2 / math.pi) * jnp.exp(-z * z / 2)
    return jnp.where(deviation > 0, spread, jnp.abs(loc))


def _normal_mixture(law: NormalPredictive, y: Float[Array, " k"]) -> tuple[Array, Array]:
    """The integral of p squared, and the CRPS as E|X - y| - E|X - X'| / 2."""
    weights, locs, deviations = law.parts()
    pairs, gaps = jnp.outer(weights, weights), locs[:, None] - locs[None, :]
    widths = linalg.safe_sqrt(deviations[:, None] ** 2 + deviations[None, :] ** 2)
    energy = jnp.sum(pairs * jnp.exp(-((gaps / widths) ** 2) / 2) / widths) / math.sqrt(2 * math.pi)
    misses = linalg.matvec(_mean_distance(y[:, None] - locs[None, :], deviations[None, :]), weights)
    return energy, misses - jnp.sum(pairs * _mean_distance(gaps, widths)) / 2


def _continuous(law: Predictive, y: Float[Array, " k"]) -> tuple[Array, Array]:
    """The CRPS is taken at the centre and then moved to y, along which it has the slope 2 F - 1."""
    panels = Panels.of(law)
    axis, tails = panels.axis, panels.tails()
    slopes = axis.slope(panels.positions())
    energy = jnp.sum(panels.integrals(panels.heights**2 / slopes))
    passed = jnp.vectorize(lambda t: panels.from_centre(tails * slopes, t))(axis.position(y))
    side = jnp.where(y < axis.centre, -1.0, 1.0)
    return energy, jnp.sum(panels.integrals(tails**2 * slopes)) + side * (y - axis.centre - 2 * passed)


def _counts(law: Predictive, y: Float[Array, " k"]) -> tuple[Array, Array]:
    """The CRPS is E|X - y| minus the sum of F (1 - F)."""
    table = Counts.of(law)
    masses = table.probabilities * table.multiples
    levels = table.running(table.probabilities) / jnp.sum(masses)
    misses = linalg.matvec(jnp.abs(y[:, None] - table.values[None, :]), masses / jnp.sum(masses))
    return jnp.sum(masses * table.probabilities), misses - jnp.sum(table.multiples * levels * (1 - levels))
