"""The smoother that follows `MixtureKalman`.

Whole paths are simulated backwards through the mixtures (Fong, Godsill, Doucet and West 2002). Each path of
latent variables then has its own exact Gaussian smoother, so the linear state adds no simulation error.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxfilter.beliefs import kalman
from jaxfilter.beliefs.backward_kernel import BackwardKernel, backward_kernel
from jaxfilter.beliefs.conditional_mixture import ConditionalMixture
from jaxfilter.beliefs.gaussian import GaussianBelief
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model
from jaxfilter.core.opt_in.conditionally_gaussian import LatentMarkov
from jaxfilter.distributions import operations
from jaxfilter.distributions.gaussian import Gaussian
from jaxfilter.engine.driver import run
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.smoother import Smoothed, scan_back
from jaxfilter.filters.kalman.backward import never_identified, smooth_linear
from jaxfilter.filters.mixture import conditional
from jaxfilter.filters.mixture.states import Population
from jaxfilter.numerics import linalg, noise
from jaxfilter.numerics.linalg import clipped_root
from jaxfilter.numerics.resampling import discrete
from jaxfilter.numerics.stacks import at, earlier, later, prepend

# Each backward step chooses between a particle's own ancestor and this many draws from the filter. That
# leaves the backward distribution unchanged, at a cost that does not grow with the number of particles.
_RIVALS = 15
# A smoothed belief has this many components over the size of the linear state, or the second figure if more.
_COMPONENT_BUDGET, _LEAST_COMPONENTS = 2048, 128


def mixture_smoother(problem: Problem, num_paths: int, key: PRNGKeyArray | None) -> Smoothed:
    """Smooth a conditionally Gaussian model."""
    assert key is not None
    model, data = problem.model, problem.data()
    forward = run(problem, lambda state: state)
    history: Population = forward.records
    (length, particles), size = history.log_weights.shape, history.covariance.shape[-1]
    count = min(particles, max(_COMPONENT_BUDGET // size, _LEAST_COMPONENTS))
    x, z = _simulate_backwards(problem, history, max(count, num_paths), key)

    kept = at(z, (slice(None), slice(count)))
    smooth = jax.vmap(lambda z: smooth_given(model, z, data)[0], in_axes=1, out_axes=1, axis_size=count)
    given = smooth(kept)
    markov = history.latent is not None
    beliefs = ConditionalMixture(
        jnp.full((length, count), -math.log(count)),
        given.loc,
        given.covariance,
        None if given.diffuse is None else given.diffuse[:, 0],
        kept if markov else None,
    )
    paths = None
    if num_paths:
        states = jnp.concatenate([x, z.reshape(*x.shape[:2], -1)], axis=2) if markov else x
        paths = (
            states[:, :num_paths].swapaxes(0, 1).reshape(num_paths, length, *problem.structure.state_shape)
        )
    return Smoothed(forward, beliefs if markov else jax.vmap(ConditionalMixture.linear)(beliefs), paths)


def _simulate_backwards(
    problem: Problem, history: Population, count: int, key: PRNGKeyArray
) -> tuple[Float[Array, "time count n"], PyTree]:
    """Paths of the linear state and of the latent variables, given all observations."""
    model, data = problem.model, problem.data()
    keys, size = jax.random.split(key, len(data.y)), history.covariance.shape[-1]

    def draw(means: Array, covariances: Array, key: PRNGKeyArray) -> Array:
        roots = jax.vmap(clipped_root)(covariances)
        return means.reshape(count, size) + jax.vmap(linalg.matvec)(roots, noise.normal(key, (count, size)))

    def back(carry: PyTree, item: PyTree) -> PyTree:
        (x, z, ancestors), (state, u, key) = carry, item
        rivals = discrete.multinomial(key, state.weights, count * _RIVALS).reshape(count, _RIVALS)
        candidates = jnp.column_stack([ancestors, rivals])

        def link(index: Array, z: PyTree) -> tuple[GaussianBelief, kalman.Affine, PyTree]:
            loc, covariance, before = at((state.loc, state.covariance, state.draws), index)
            law = conditional.transition_given(model, before, z, u)
            return (
                GaussianBelief(loc, covariance, state.diffuse),
                kalman.affine_form(law, loc.shape),
                before,
            )

        def log_weight(index: Array, x: Array, z: PyTree) -> Float[Array, ""]:
            belief, transition, before = link(index, z)
            density = _gaussian_log_density(kalman.predict(belief, transition), x)
            return density if state.latent is None else density + _latent_log_density(model, before, z, u)

        def step_back(index: Array, x: Array, z: PyTree) -> tuple[Array, Array]:
            kernel = backward_kernel(*link(index, z)[:2])
            return kernel.apply(x, jnp.zeros((size, size)))

        scores = jax.vmap(jax.vmap(log_weight, (0, None, None)))(candidates, x, z)
        gumbel = -jnp.log(-jnp.log(noise.uniform(key, scores.shape, 2)))
        # If no candidate has a usable density the first wins, and that is the ancestor.
        best = jnp.argmax(jnp.where(jnp.isnan(scores), -jnp.inf, scores) + gumbel, axis=1)
        chosen = candidates[jnp.arange(count), best]
        return draw(*jax.vmap(step_back)(chosen, x, z), key), at(state.draws, chosen), state.ancestors[chosen]

    last, key = at(history, -1), keys[problem.last]
    chosen = discrete.multinomial(key, last.weights, count)
    loc, covariance, z = last.members(chosen)
    end = draw(loc, covariance, key), z, last.ancestors[chosen]
    return scan_back(back, end, (earlier(history), later(data.u), keys[:-1]), problem.ongoing)[:2]


def _gaussian_log_density(belief: GaussianBelief, value: Float[Array, " n"]) -> Float[Array, ""]:
    """The log density outside the flat directions, with a ridge of rounding size in case it is singular."""
    limits = jnp.finfo(value.dtype)
    ridge = 16 * limits.eps * jnp.abs(jnp.diagonal(belief.covariance)) + (4 * limits.eps * value) ** 2
    exact = kalman.Affine(jnp.eye(len(value)), jnp.zeros_like(value), jnp.diag(ridge + limits.tiny), True)
    return kalman.update(belief, exact, value, jnp.ones(len(value), bool))[1]


def _latent_log_density(model: Model, before: Array, after: Array, u: PyTree) -> Float[Array, ""]:
    assert isinstance(model, LatentMarkov)
    law = model._latent_law(before, u)
    if isinstance(law, Gaussian):
        return _gaussian_log_density(kalman.as_belief(law), after.ravel())
    return operations.log_density(law, after)


def smooth_given(
    model: Model, z: PyTree, data: Datum, ongoing: Array | None = None
) -> tuple[GaussianBelief, BackwardKernel]:
    """The exact smoothed beliefs and backward kernels of the linear state, given one latent path."""
    prior = kalman.as_belief(conditional.prior_given(model, at(z, 0)))
    shape, length = prior.loc.shape, len(data.y)

    def transition(before: PyTree, after: PyTree, u: PyTree) -> kalman.Affine:
        return kalman.affine_form(conditional.transition_given(model, before, after, u), shape)

    def observation(z: PyTree, u: PyTree) -> kalman.Affine:
        return kalman.affine_form(conditional.observation_given(model, z, u), shape)

    transitions = jax.vmap(transition, axis_size=length - 1)(earlier(z), later(z), later(data.u))
    observations = jax.vmap(observation, axis_size=length)(z, data.u)

    def advance(belief: GaussianBelief, item: PyTree) -> tuple[GaussianBelief, GaussianBelief]:
        belief, _ = kalman.update(kalman.predict(belief, item[0]), *item[1:])
        return belief, belief

    seen = (observations, data.y, data.observed)
    first, _ = kalman.update(prior, *at(seen, 0))
    filtered = prepend(first, lax.scan(advance, first, (transitions, *later(seen)))[1])
    if ongoing is not None:
        filtered = at(filtered, jnp.minimum(jnp.arange(length), ongoing.sum()))
    means, covariances, kernels = smooth_linear(
        filtered, transitions, later(observations), later(data), ongoing
    )
    diffuse = None
    if prior.diffuse is not None:
        diffuse = never_identified(prior.diffuse, transitions.matrix, observations.matrix, data.observed)
    return GaussianBelief(means.reshape(length, *shape), covariances, diffuse), kernels
