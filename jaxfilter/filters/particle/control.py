"""An unbiased filter that runs beside a biased one, so that the bias is measured."""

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

# The control has this many times the particles, each of which costs far less.
_TIMES = 4
# The two log-likelihoods may differ by this much, and by so many of the control's standard deviations.
_NEGLIGIBLE, _DEVIATIONS = 0.1, 3.0
_STREAM = 0x7FFFFFF1


class Control(NamedTuple):
    """The state of the unbiased filter, and how far the other's log-likelihood is above its own."""

    state: Watched
    gap: Float[Array, ""]


def control_from(particles: Particles) -> Control:
    """A control that starts from the same belief."""
    times = min(_TIMES, MAX_PARTICLES // len(particles.points))
    log_weights, points = (
        jnp.repeat(lax.stop_gradient(rows), times, axis=0)
        for rows in (particles.log_weights, particles.points)
    )
    return Control(Watched(log_weights - math.log(times), points, founded(len(points))), jnp.zeros((), float))


def controlled(
    control: Control, model: Model, datum: Datum, increment: Float[Array, ""], adapted: bool
) -> tuple[Control, Int[Array, ""]]:
    """The control one step on, beside a filter that found this `increment`; and a status code."""
    assert datum.key is not None
    count, key = len(control.state.points), jax.random.fold_in(datum.key, _STREAM)
    method = Auxiliary(count, score="path", adaptation="full") if adapted else Bootstrap(count, score="path")
    numbers, rest = eqx.partition((model, datum, increment), eqx.is_inexact_array)
    model, datum, increment = eqx.combine(lax.stop_gradient(numbers), rest)
    step = method.step(model, control.state, datum._replace(key=key))
    after = Control(step.state, control.gap + (increment - step.increment))
    # Transport may vary as much as a control of its own size would.
    noisy = crossing(*(_TIMES * each.state.record.variance for each in (control, after)))
    return after, flag(_astray(after) & ~_astray(control), Code.TRANSPORT_BIAS, noisy)


def _astray(control: Control) -> Array:
    deviation = jnp.sqrt(jnp.maximum(control.state.record.variance, 0.0))
    # A control that has failed leaves NaN, and vouches for nothing.
    return ~(jnp.abs(control.gap) <= _NEGLIGIBLE + _DEVIATIONS * deviation)
