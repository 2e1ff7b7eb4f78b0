"""The Rauch-Tung-Striebel smoother, in its exact, extended and unscented forms."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxfilter.beliefs import kalman, linearisation
from jaxfilter.beliefs.augmented import Augmented, given
from jaxfilter.beliefs.gaussian import FactoredBelief, GaussianBelief
from jaxfilter.beliefs.kalman import Affine
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import initial_of, observation_of, transition_of
from jaxfilter.distributions.operations import centre_and_spread
from jaxfilter.engine.driver import run
from jaxfilter.engine.filter import Smoother
from jaxfilter.engine.needs import Need, lacking_moments
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.smoother import Smoothed
from jaxfilter.filters.kalman.backward import (
    draw_paths,
    never_identified,
    smooth_augmented,
    smooth_linear,
)
from jaxfilter.numerics import noise
from jaxfilter.numerics.stacks import earlier, later


def _of_stand_ins(problem: Problem, num_paths: int, key: PRNGKeyArray | None) -> Smoothed:
    """Smooth the linear Gaussian model that a `GaussianFilter` stands in for the real one."""
    method: Any = problem.method
    return _rts(method._linearise, problem, num_paths, key, method._observation)


def _rts(
    linearise: Callable[..., Affine],
    problem: Problem,
    num_paths: int,
    key: PRNGKeyArray | None,
    observation: Callable[..., Affine] | None = None,
) -> Smoothed:
    """Smooth Gaussian beliefs. Unless they come from a linear `observation`, only they speak of the data."""
    model, data, ongoing = problem.model, problem.data(), problem.ongoing
    forward = run(problem, problem.method.belief if observation is None else lambda state: state)
    filtered = given(forward.records)

    def stand_ins(belief: GaussianBelief, datum: Datum) -> tuple[Affine, Affine | None]:
        transition = linearise(lambda x: transition_of(model, x, datum.u), belief)
        return transition, observation and observation(model, kalman.predict(belief, transition), datum)

    def loadings(x: Array, u: PyTree) -> Float[Array, "m n"]:
        return jax.jacfwd(lambda x: centre_and_spread(observation_of(model, x, u))[0])(x).reshape(-1, x.size)

    transitions, observations = eqx.filter_vmap(stand_ins)(earlier(filtered), later(data))
    diffuse = paths = roots = None
    if observations is not None and isinstance(forward.records, Augmented):
        means, covariances, roots, kernels = smooth_augmented(
            forward.records, transitions, observations, later(data), ongoing
        )
    else:
        means, covariances, kernels = smooth_linear(filtered, transitions, observations, later(data), ongoing)
    if filtered.diffuse is not None:
        rows, flat = jax.vmap(loadings)(filtered.loc, data.u), kalman.as_belief(initial_of(model)).diffuse
        assert flat is not None
        diffuse = never_identified(flat, transitions.matrix, rows, data.observed)
    if num_paths:
        assert key is not None
        paths = draw_paths(means, covariances, kernels, num_paths, key, ongoing)
        if roots is not None:
            paths += jnp.einsum(
                "tik,pk->pti", roots, noise.normal(key, (num_paths, roots.shape[2]), 1), precision="highest"
            )
        paths = paths.reshape(num_paths, *filtered.loc.shape)
    if roots is not None:
        return Smoothed(forward, jax.vmap(FactoredBelief.of)(means, covariances, roots, diffuse), paths)
    return Smoothed(forward, GaussianBelief(means.reshape(filtered.loc.shape), covariances, diffuse), paths)


LINEAR_RTS = Smoother("rts", _of_stand_ins, "a filter whose belief is Gaussian")
TANGENT_RTS = LINEAR_RTS._replace(run=functools.partial(_rts, linearisation.tangent))
RTS = LINEAR_RTS._replace(
    run=functools.partial(_rts, linearisation.regression),
    needs=(Need("a transition with a variance", lambda s: lacking_moments(s, ("transition",))),),
)
