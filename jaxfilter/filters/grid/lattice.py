"""Nodes that stay in place: even ones over all that the first state and the stationary law can reach.

They depend on the parameters alone, so a filter on them sees no later observation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxfilter.beliefs.grid import GridBelief
from jaxfilter.core.model import Model, initial_of, transition_of
from jaxfilter.core.structure import ignores_time
from jaxfilter.distributions import operations, support
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.log_weights import normalise
from jaxfilter.tracing import Dependence, dependence

Moments = tuple[Float[Array, "..."], Float[Array, "..."]]

# The first state is met once, so it needs fewer deviations than the stationary law.
_FIRST_SHARE = 0.85
# The least share of the stationary variance that one shock brings. A state that wanders gets this.
_LEAST_RENEWAL = 1e-6
_ROUNDS = 24
_PROBES, _PROBE_WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
# Where to look for another attractor, in half lengths of the grid from its middle.
_AFAR = np.outer([-1.0, 1.0], 1.25 ** np.arange(20)).ravel()
_FINER, _STENCIL = 3, 8


class Lattice(NamedTuple):
    """Nodes that are even in the state, or in its logarithm if it is positive."""

    points: Float[Array, "n *state"]
    log_widths: Float[Array, " n"]
    escapes: Bool[Array, ""] | bool
    """Whether somewhere beyond the ends the state drifts further away."""


def lay_out(model: Model, u: PyTree, count: int, width: float) -> Lattice:
    """`count` nodes that reach `width` deviations. If the transition reads `u`, only the first law counts."""
    prior = initial_of(model)
    shape = operations.value_shape(prior)
    logged = support.traits(prior).non_negative and (
        support.traits(transition_of(model, jnp.ones(shape), u)).non_negative
    )

    def moments(law: Any) -> Moments:
        centre, spread = (value.reshape(()) for value in operations.centre_and_spread(law))
        if not logged:
            return centre, spread
        variance = jnp.log1p((spread / centre) ** 2)
        return jnp.log(centre) - variance / 2, jnp.sqrt(variance)

    def move(z: Float[Array, ""]) -> Moments:
        return moments(transition_of(model, (jnp.exp(z) if logged else z).reshape(shape), u))

    first = later = moments(prior)
    linear = True
    if ignores_time(model, jnp.ones(shape), u):
        centre, spread = dependence(move, jnp.zeros(()))
        linear = centre <= Dependence.AFFINE and spread == Dependence.CONSTANT
        later = _stationary(move, first) if linear else _settled(move, first)
    reaches = _FIRST_SHARE * width * first[1], width * later[1]
    low = jnp.minimum(first[0] - reaches[0], later[0] - reaches[1])
    high = jnp.maximum(first[0] + reaches[0], later[0] + reaches[1])
    spacing = (high - low) / (count - 1)
    # Off centre, because a density that is symmetric on the nodes would pass the test of odd against even.
    nodes = low + spacing * as_float(np.arange(count) + 0.25)
    escapes: Any = False
    if not linear:
        afar = (low + high) / 2 + (high - low) / 2 * as_float(_AFAR)
        escapes = jnp.any((jax.vmap(move)(afar)[0] - afar) * as_float(_AFAR) > 0)
    log_widths = jnp.log(spacing) + (nodes if logged else jnp.zeros(count))
    return Lattice((jnp.exp(nodes) if logged else nodes).reshape(-1, *shape), log_widths, escapes)


def _stationary(move: Callable[[Array], Moments], guess: Moments) -> Moments:
    """The stationary mean and deviation of a linear `move`."""
    (centre, spread), (slope, _) = jax.jvp(move, guess[:1], (jnp.ones(()),))
    return _limit(guess[0], centre, slope, spread**2)


def _limit(origin: Array, image: Array, slope: Array, noise: Array) -> Moments:
    pull, renewal = (jnp.maximum(1 - power, _LEAST_RENEWAL) for power in (slope, slope**2))
    return origin + (image - origin) / pull, jnp.sqrt(noise / renewal)


def _settled(move: Callable[[Array], Moments], guess: Moments) -> Moments:
    """The same for any `move`, from the line that fits it over the law found so far."""
    z, weights = as_float(_PROBES), as_float(_PROBE_WEIGHTS / _PROBE_WEIGHTS.sum())

    def improve(done: Array, law: Moments) -> Moments:
        mean, deviation = law
        centres, spreads = lax.stop_gradient(jax.vmap(move)(mean + deviation * z))
        image, rise = jnp.sum(weights * centres), jnp.sum(weights * z * centres)
        noise = jnp.sum(weights * ((centres - image - rise * z) ** 2 + spreads**2))
        aim, size = _limit(mean, image, rise / deviation, noise)
        # Ever shorter strides, since the line changes with the law. Where the model gives NaN, it shrinks.
        stride = 1 / (1 + done / 4)
        shift = jnp.clip(jnp.nan_to_num((aim - mean) / deviation), -3, 3)
        growth = jnp.clip(jnp.nan_to_num(jnp.log(size / deviation), nan=-1.0), -1, 1)
        return mean + stride * shift * deviation, deviation * jnp.exp(stride * growth)

    return lax.fori_loop(0, _ROUNDS, improve, lax.stop_gradient(guess))


def finer(belief: GridBelief) -> GridBelief:
    """The same density on more nodes. Those that serve sums are too few for quantiles and for steps."""
    count = len(belief.log_weights)
    places, size = np.arange(_FINER * (count - 1) + 1) / _FINER, min(_STENCIL, count)
    left, right = np.floor(places).astype(int), np.ceil(places).astype(int)
    rows = np.clip(left - size // 2 + 1, 0, count - size)[:, None] + np.arange(size)
    matrix = np.zeros((len(places), count))
    for k in range(size):
        others = np.delete(rows, k, axis=1)
        factors = (places[:, None] - others) / (rows[:, k : k + 1] - others)
        matrix[np.arange(len(places)), rows[:, k]] = factors.prod(axis=1)

    def between(values: Array) -> Array:
        origin = values[count // 2][None]
        return origin + jnp.matmul(as_float(matrix), values - origin, precision="highest")

    values = jnp.maximum(belief.log_weights, np.log(jnp.finfo(belief.log_weights.dtype).tiny))
    # Next to a cliff the polynomial swings, which must not raise a false peak.
    curve = jnp.minimum(between(values), jnp.maximum(values[left], values[right]) + 0.25)
    return GridBelief(normalise(curve)[0], between(belief.points))
