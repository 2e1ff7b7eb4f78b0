"""The two-filter particle smoother (McCulloch 2021, section 14)."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxfilter.beliefs.particles import Particles
from jaxfilter.core.model import Model, initial_of, observation_of, transition_of
from jaxfilter.distributions import operations
from jaxfilter.distributions.gaussian import Diffuse
from jaxfilter.engine.codes import Code
from jaxfilter.engine.driver import Run, run
from jaxfilter.engine.filter import Smoother
from jaxfilter.engine.needs import Need
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.reversal import Reversed
from jaxfilter.engine.smoother import Smoothed, with_codes
from jaxfilter.engine.status import flag
from jaxfilter.filters.additive import ADDITIVE_SCALARS, LINEAR, Line, tangent_line
from jaxfilter.filters.particle.weights import degeneracy
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.log_weights import normalise
from jaxfilter.numerics.primitives import least_of, take
from jaxfilter.numerics.resampling import continuous
from jaxfilter.numerics.resampling.pairing import pairing
from jaxfilter.numerics.stacks import at
from jaxfilter.tracing import hoist

# The paper pairs each particle with one of the other filter's. A few, spread over the ranks, do better.
_PARTNERS = 8


class _Backwards(Model):
    """The model from its last time to its first. An input holds that of its own time and of the next."""

    model: Model

    def initial(self) -> Any:
        return Diffuse()

    def transition(self, x: Array, u: PyTree) -> Any:
        return Reversed(self.model).transition(x, u[1])

    def observation(self, x: Array, u: PyTree) -> Any:
        return observation_of(self.model, x, u[0])


def two_filter(problem: Problem, num_paths: int, key: PRNGKeyArray | None) -> Smoothed:
    """Reweigh each filter's particles by the other's prediction, and merge them by effective size."""
    if num_paths:
        raise ValueError("The two-filter smoother draws no paths. Use smoother='backward-simulation'.")
    assert key is not None
    model, length = problem.model, len(problem.y)
    times, inputs = jnp.arange(length), problem.data().u
    next_times, previous_times = jnp.minimum(times + 1, problem.last), jnp.maximum(times - 1, 0)
    backward_key, pairing_key = jax.random.split(key)

    forward = run(problem, problem.method.belief)
    mirrored = jnp.maximum(problem.last - times, 0)
    backward = _run_backwards(
        problem, at((problem.series(), (inputs, at(inputs, next_times))), mirrored), backward_key
    )
    past, future = forward.records, at(backward.records, mirrored)
    first, last = forward.start, problem.last - backward.start

    def log_prior(points: Float[Array, " n"]) -> Float[Array, " n"]:
        return jax.vmap(lambda x: operations.log_density(initial_of(model), x))(points)

    def combine(t: Array, key: PRNGKeyArray) -> tuple[Particles, Array]:
        own, other = at(past, t), at(future, t)
        into, out_of = (
            tangent_line(lambda x, s=s: transition_of(model, x, at(inputs, s)), jnp.zeros(()))  # type: ignore[misc]
            for s in (t, next_times[t])
        )
        ahead = _log_prediction(at(future, next_times[t]), out_of.solved(), own.points, key)
        behind = _log_prediction(at(past, previous_times[t]), into, other.points, key)
        behind = jnp.where(t > first, behind, 0.0 if problem.structure.diffuse else log_prior(other.points))
        halves = [
            _by_effective_size(own.log_weights + jnp.where(t < last, ahead, 0.0), t >= first),
            _by_effective_size(other.log_weights + behind, t <= last),
        ]
        log_weights, total, largest = normalise(jnp.concatenate(halves))
        code = flag(~jnp.isfinite(total), Code.NOT_A_NUMBER, degeneracy(largest, len(log_weights)))
        points = jnp.concatenate([own.points, jnp.where(jnp.isfinite(other.points), other.points, 0.0)])
        return Particles(log_weights, points), code

    keys = jax.random.split(pairing_key, length)
    lean = hoist(combine, times[0], keys[0])
    beliefs, codes = lax.map(lambda item: lean(*item), at((times, keys), jnp.minimum(times, problem.last)))
    return Smoothed(with_codes(forward, codes)._replace(start=jnp.zeros_like(first)), beliefs, None)


_SCALARS = Need("scalars, not vectors of one", lambda s: bool(s.state_shape or s.observation.shape))
TWO_FILTER = Smoother(
    "two-filter",
    two_filter,
    "a particle filter",
    (ADDITIVE_SCALARS, _SCALARS, LINEAR, Need.TRANSITION_DENSITY),
    random=True,
)


def _run_backwards(problem: Problem, rows: tuple[Array, PyTree], key: PRNGKeyArray) -> Run:
    structure = dataclasses.replace(
        problem.structure, diffuse=True, _reads=None
    )  # The rows hold each u whole.
    backwards = Problem(_Backwards(problem.model), *rows, key, problem.method, structure, problem.length)
    return run(backwards, problem.method.belief)


def _log_prediction(
    source: Particles, move: Line, points: Float[Array, " n"], key: PRNGKeyArray
) -> Float[Array, " n"]:
    """Up to a constant, an estimate of the log density at `points` of the moved `source`."""
    count = len(points)
    centres = move.slope * continuous.averaged(source.points, source.weights) + move.shift
    log_masses = jnp.log(as_float(continuous.tapered_masses(count)))
    # A shock narrower than the particles can resolve, such as none at all, is widened.
    stride = max(count // _PARTNERS, 1)
    least = 0.25 * least_of(jnp.abs(centres[stride:] - centres[:-stride]))
    scale = jnp.where(jnp.abs(move.scale) < least, least, move.scale)
    partners = (pairing(key, count, "stratified")[None, :] + stride * jnp.arange(_PARTNERS)[:, None]) % count
    shocks = (points[None, :] - take(centres, partners)) / scale
    terms = move.shock.log_density(shocks.ravel()).reshape(shocks.shape) + take(log_masses, partners)
    return jax.nn.logsumexp(terms, axis=0)


def _by_effective_size(log_weights: Float[Array, " n"], usable: Array) -> Float[Array, " n"]:
    """The log weights, scaled to sum to their effective sample size; minus infinity if they are no use."""
    log_weights, total, _ = normalise(log_weights)
    scaled = log_weights - jax.nn.logsumexp(2 * log_weights)
    return jnp.where(usable & jnp.isfinite(total), scaled, -jnp.inf)
