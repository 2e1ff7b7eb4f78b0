"""Measures the bias of resampling a vector state by transport.

An unbiased filter runs beside it, which shows any bias that is large beside its own noise. A smaller one is
seen at its source, in the third and fourth moments that the transport fails to keep.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfilter.beliefs.particles import Particles
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model
from jaxfilter.engine.codes import Code
from jaxfilter.engine.status import flag
from jaxfilter.filters.particle.auxiliary import Auxiliary
from jaxfilter.filters.particle.base import MAX_PARTICLES, Watched
from jaxfilter.filters.particle.bootstrap import Bootstrap
from jaxfilter.filters.particle.lineage import crossing, founded
from jaxfilter.numerics.resampling.sliced import whiten

# The control has this many times the particles, each of which costs far less.
_TIMES = 2
# The two log-likelihoods may differ by this much, and by so many of the control's standard deviations.
_NEGLIGIBLE, _DEVIATIONS = 0.1, 3.0
_STREAM = 0x7FFFFFF1
# The moments are those of so many coordinates, drawn in to within so many deviations.
_COORDINATES, _REACH = 5, 3.0
# Uneven weights alone move each moment by about this share of the variance that they give a mean.
_CHANCE = 0.3
# The most blur that the last steps may add up to, with this memory of them.
_MOST_BLUR, _MEMORY = 0.04, 0.875


class Control(NamedTuple):
    """The state of the unbiased filter, and how far the other's log-likelihood is above its own."""

    state: Watched
    gap: Float[Array, ""]
    blur: Float[Array, ""]
    """The sum of the recent values of `blur`."""

    def error(self) -> Float[Array, ""]:
        """The measured error of the other filter's log-likelihood: its bias and its noise together."""
        return jnp.hypot(self.gap, self.state.record.error())


def blur(before: Particles, coordinates: Float[Array, "d n"]) -> Float[Array, ""]:
    """How much of the shape of a cloud was lost in resampling it to these white `coordinates`.

    It is the chi-squared divergence that their third and fourth moments imply, less that due to chance.
    """
    points, weights, coordinates = lax.stop_gradient((before.points, before.weights, coordinates))
    size, count = min(len(coordinates), _COORDINATES), len(weights)

    def moments(white: Float[Array, "d n"], weights: Float[Array, " n"]) -> Float[Array, "pairs terms"]:
        z = white[:size] * lax.rsqrt(1 + (white[:size] / _REACH) ** 2)
        pairs = (z[:, None] * z[None, :]).reshape(-1, count)
        terms = jnp.concatenate([z / math.sqrt(6), pairs / math.sqrt(24)]) * weights[None]
        return jnp.matmul(pairs, terms.T, precision="highest")

    lost = moments(whiten(points.T, weights).coordinates, weights)
    lost -= moments(coordinates, jnp.full(count, 1 / count))
    distinct = math.comb(size + 2, 3) + math.comb(size + 3, 4)
    return jnp.sum(lost**2) - _CHANCE * distinct * (jnp.sum(weights**2) - 1 / count)


def control_from(particles: Particles) -> Control:
    """A control that starts from the same belief."""
    times = min(_TIMES, MAX_PARTICLES // len(particles.points))
    log_weights, points = (
        jnp.repeat(lax.stop_gradient(rows), times, axis=0)
        for rows in (particles.log_weights, particles.points)
    )
    zero = jnp.zeros((), float)
    return Control(Watched(log_weights - math.log(times), points, founded(len(points))), zero, zero)


def controlled(
    control: Control,
    model: Model,
    datum: Datum,
    increment: Float[Array, ""],
    blurred: Float[Array, ""],
    adapted: bool,
) -> tuple[Control, Int[Array, ""]]:
    """The control one step on, beside a filter that found this `increment` and `blur`; and a status code."""
    assert datum.key is not None
    count, key = len(control.state.points), jax.random.fold_in(datum.key, _STREAM)
    method = Auxiliary(count, score="path", adaptation="full") if adapted else Bootstrap(count, score="path")
    numbers, rest = eqx.partition((model, datum, increment), eqx.is_inexact_array)
    model, datum, increment = eqx.combine(lax.stop_gradient(numbers), rest)
    step = method.step(model, control.state, datum._replace(key=key))
    recent = jnp.maximum(_MEMORY * control.blur + blurred, 0.0)
    after = Control(step.state, control.gap + (increment - step.increment), recent)
    # Transport may vary as much as a control of its own size would.
    noisy = crossing(*(_TIMES * each.state.record.variance for each in (control, after)))
    return after, flag(_astray(after) & ~_astray(control), Code.TRANSPORT_BIAS, noisy)


def _astray(control: Control) -> Array:
    allowed = _NEGLIGIBLE + _DEVIATIONS * control.state.record.error()
    # A control that has failed leaves NaN, and vouches for nothing.
    return ~(jnp.abs(control.gap) <= allowed) | (control.blur > _MOST_BLUR)
