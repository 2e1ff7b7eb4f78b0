"""Notices when floats are too short for a run. The checks cost nothing inside the loop over time."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxfilter.core.datum import Datum
from jaxfilter.core.model import transition_of
from jaxfilter.distributions.operations import centre_and_spread
from jaxfilter.engine.problem import Problem
from jaxfilter.numerics.arrays import without_gradient

# The rounding that one step may add to the log-likelihood. It sums to about 0.1 over a thousand steps.
_MOST = 5e-3
# The peak of a normal density is this over its deviation.
_PEAK = 0.4
_PROBES = 32


def coarse_observations(problem: Problem, increments: Float[Array, " time"]) -> Bool[Array, " time"]:
    """The times at which the floats about an observation are far apart beside its prediction's spread."""
    rows, increments = lax.stop_gradient((problem.series().reshape(len(increments), -1), increments))
    seen, eps = jnp.isfinite(rows), jnp.finfo(rows.dtype).eps
    sizes = jnp.where(seen, jnp.abs(rows), 0.0)
    if problem.structure.observation.discrete:
        # The log probability of a count y is a difference of terms as large as y log y.
        return jnp.any(eps * sizes * jnp.log1p(sizes) > 2 * _MOST, axis=1)
    eps *= problem.method._rounding_gain
    # A density can be only as high as the prediction is narrow.
    ratio = jnp.exp((jnp.sum(jnp.log(sizes), axis=1, where=seen) + increments) / seen.sum(axis=1)) / _PEAK
    coarse = (increments != 0) & (eps * ratio > _MOST)
    if rows.shape[1] > 1 and len(rows) > 1:
        # That is an average over the components, so each is also compared with its own changes.
        changes = jnp.sqrt(jnp.nanmean(jnp.diff(rows, axis=0) ** 2, axis=0))[None]
        enough = problem.last >= _PROBES / 4
        coarse |= enough & jnp.any((changes > 0) & (eps * sizes > _MOST * changes), axis=1)
    return coarse


def coarse_state(problem: Problem, state: PyTree, datum: Datum) -> Bool[Array, ""] | bool:
    """Whether float32 is too short for a filter's `state`, or for the density of an observation about it."""
    if jax.enable_x64.value or problem.structure.discrete_state:
        return False
    model, method, state, datum = without_gradient((problem.model, problem.method, state, datum))
    belief = method.belief(state)
    mean, deviation = belief.mean(), jnp.sqrt(belief.variance())
    shock = centre_and_spread(transition_of(model, mean, datum.u))[1]
    spacing = method._rounding_gain * jnp.finfo(mean.dtype).eps * jnp.abs(mean)
    coarse = jnp.any((shock > 0) & (spacing > _MOST * jnp.hypot(deviation, shock)))
    if problem.structure.observation.additive:
        return coarse
    deviation = jnp.maximum(deviation, shock / 20)  # rounding may have left the weight on one point
    # Fourth differences take away a smooth curve, and leave 5.6 times its rounding as their median size.
    values = jax.vmap(lambda z: datum.log_density(model, mean + z * deviation))(
        jnp.linspace(-0.5, 0.5, _PROBES)
    )
    return coarse | (jnp.median(jnp.abs(jnp.diff(values, 4))) > 5.6 * _MOST)
