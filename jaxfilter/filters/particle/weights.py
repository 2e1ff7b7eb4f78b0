"""Weighing and resampling particles."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxfilter.beliefs.base import WeightedBelief
from jaxfilter.beliefs.particles import Particles
from jaxfilter.engine.codes import Code
from jaxfilter.engine.filter import Step
from jaxfilter.engine.status import flag
from jaxfilter.numerics.arrays import gradient_only
from jaxfilter.numerics.log_weights import normalise
from jaxfilter.numerics.primitives import take
from jaxfilter.numerics.resampling.discrete import SCHEMES
from jaxfilter.support.checks import require_choice

# A filter doubts its result when one of many particles holds more than this share of the weight.
_DEGENERATE_SHARE = 0.5
_MANY = 32


def degeneracy(largest_log_share: Float[Array, ""], count: int) -> Array:
    """The warning code for weights whose largest share is as given."""
    return flag((largest_log_share > math.log(_DEGENERATE_SHARE)) & (count >= _MANY), Code.FEW_PARTICLES)


def weigh(points: Array, log_weights: Float[Array, " n"]) -> Step:
    """The `Step` that ends with these particles, whose weights sum to the likelihood increment.

    It normalises the weights, and warns if one particle holds most of them.

    Args:
        points: The new states, along the first axis.
        log_weights: The logarithm of each one's earlier weight times the observation's density there.
    """
    log_weights, increment, largest = normalise(log_weights)
    return Step(Particles(log_weights, points), increment, degeneracy(largest, len(log_weights)))


def require_ess_threshold(value: float) -> None:
    """Raise unless the setting is a share."""
    if not 0 <= value <= 1:
        raise ValueError(f"ess_threshold is a share between 0 and 1, not {value}.")


def resample_if_due(
    state: WeightedBelief, threshold: float, ancestors: Int[Array, " n"], log_weights: Float[Array, " n"]
) -> tuple[Int[Array, " n"], Float[Array, " n"]]:
    """The resampled ancestors and weights if the effective share is below `threshold`, else the state's."""
    if threshold == 1:
        return ancestors, log_weights
    due = state.ess() < threshold * len(ancestors)
    unchanged = jnp.arange(len(ancestors), dtype=ancestors.dtype)
    return jnp.where(due, ancestors, unchanged), jnp.where(due, log_weights, state.log_weights)


def resample(particles: Particles, key: PRNGKeyArray, scheme: str = "systematic") -> Particles:
    """As many particles of equal weight, by a `scheme` that `Bootstrap` knows.

    A survivor inherits the gradient of its weight (Ścibior and Wood 2021), so the score stays consistent.

    Args:
        particles: The weighted `Particles`.
        key: A JAX key.
        scheme: "systematic", "stratified", "multinomial" or "residual".
    """
    require_choice("scheme", scheme, SCHEMES)
    ancestors, log_weights = survivors(particles, key, scheme)
    return Particles(log_weights, take(particles.points, ancestors))


def survivors(
    state: WeightedBelief, key: PRNGKeyArray, scheme: str
) -> tuple[Int[Array, " n"], Float[Array, " n"]]:
    """The ancestors and the log weights behind `resample`."""
    ancestors = SCHEMES[scheme](key, lax.stop_gradient(state.weights))
    return ancestors, gradient_only(take(state.log_weights, ancestors)) - math.log(len(ancestors))
