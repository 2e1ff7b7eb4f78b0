"""Smoothed disturbances of any model, from draws of its state paths."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from jaxfilter.core.model import observation_of, transition_of
from jaxfilter.distributions import circular, marginals, operations, support
from jaxfilter.distributions.gaussian import Gaussian
from jaxfilter.engine.problem import Problem
from jaxfilter.filters.kalman.disturbances import Disturbances
from jaxfilter.numerics import noise
from jaxfilter.numerics.arrays import as_float
from jaxfilter.tracing import hoist

# A residual is given only if Monte Carlo error makes up less than this share of its variance.
_MOST_NOISE = 0.1


def from_paths(
    problem: Problem, paths: Float[Array, "path time *state"], draws: Float[ArrayLike, ""], key: PRNGKeyArray
) -> tuple[Disturbances, Disturbances, Bool[Array, ""]]:
    """Those of the observation and of the state, and whether paths worth `draws` independent ones are few."""
    model, data, states = problem.model, problem.data(), paths.swapaxes(0, 1)

    def at_one_time(item: PyTree) -> PyTree:
        before, now, y, u, key = item
        noises = jax.vmap(lambda x, level: _shock(observation_of(model, x, u), y, level))(
            now, noise.uniform(key, (len(now), *y.shape))
        )
        shocks = jax.vmap(lambda x, value, level: _shock(transition_of(model, x, u), value, level))(
            before, now, noise.uniform(key, now.shape, 1)
        )
        return jax.tree.map(
            lambda x: jnp.stack([x.mean(axis=0).ravel(), x.var(axis=0).ravel()]), (noises, shocks)
        )

    items = (jnp.roll(states, 1, axis=0), states, data.y, data.u, jax.random.split(key, len(states)))
    noises, shocks = lax.map(hoist(at_one_time, jax.tree.map(lambda x: x[0], items)), items)
    observed = data.observed.reshape(len(states), -1)
    seen = observed.any(axis=1)
    # A shock outside of the data's span is all but unknown, and would distort the common scale.
    inside = (jnp.cumsum(seen) - seen > 0) & (jnp.cumsum(seen[::-1])[::-1] > 0)
    first, few = _standardised(noises, observed, draws)
    second, fewer = _standardised(shocks, inside[:, None], draws)
    return jax.tree.map(lambda x: jnp.where(observed, x, jnp.nan), first), second, few | fewer


def _shock(law: Any, value: Array, level: Array) -> tuple[Array, Array]:
    """A value less its expectation, and its normal score. A discrete one is spread by the uniform `level`."""
    centre, spread = operations.centre_and_spread(law)
    with contextlib.suppress(NotImplementedError):
        centre = jnp.where(jnp.isfinite(mean := marginals.mean(law)), mean, centre)
    period = circular.period(law)
    error = as_float(value if period is None else circular.nearest(value, centre, period)) - centre
    score = error / spread
    if period is None and not isinstance(law, Gaussian):
        with contextlib.suppress(NotImplementedError):
            below, eps = marginals.cdf(law, value), jnp.finfo(error.dtype).eps
            if support.is_discrete(law):
                below -= level * (below - marginals.cdf_below(law, value))
            score = noise.normal_quantile(jnp.clip(below, eps, 1 - eps))
    return jnp.where(spread > 0, error, 0.0), jnp.where(spread > 0, score, jnp.nan)


def _standardised(moments: PyTree, counts: Array, draws: Any) -> tuple[Disturbances, Array]:
    """A score has variance one, so its smoothed mean has one less the usual smoothed variance."""
    errors, scores = moments
    counts &= jnp.isfinite(scores[:, 1])
    explained = 1 - jnp.mean(scores[:, 1], axis=0, where=counts)
    clear = explained * _MOST_NOISE > 1 / draws
    found = jnp.where(
        counts & clear[None], scores[:, 0] / jnp.sqrt(jnp.where(clear, explained, 1.0))[None], jnp.nan
    )
    return Disturbances(errors[:, 0], errors[:, 1], found), jnp.any(~clear & counts.any(axis=0))
