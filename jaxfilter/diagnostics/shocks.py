"""Smoothed disturbances of any model, from draws of its state paths."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from jaxfilter.core.model import observation_of, transition_of
from jaxfilter.core.structure import Law
from jaxfilter.distributions import circular, marginals, operations, support
from jaxfilter.engine.problem import Problem
from jaxfilter.filters.kalman.disturbances import Disturbances
from jaxfilter.numerics import noise
from jaxfilter.numerics.arrays import as_float
from jaxfilter.tracing import hoist

# A residual is given only if Monte Carlo error makes up less than this share of its variance.
_MOST_NOISE = 0.1
_KNOTS = 32


def from_paths(
    problem: Problem, paths: Float[Array, "path time *state"], draws: Float[ArrayLike, ""], key: PRNGKeyArray
) -> tuple[Disturbances, Disturbances, Bool[Array, ""]]:
    """Those of the observation and of the state, and whether paths worth `draws` independent ones are few."""
    model, data, states = problem.model, problem.data(), paths.swapaxes(0, 1)
    structure = problem.structure

    def at_one_time(item: PyTree) -> PyTree:
        before, now, y, u, key = item
        seen = jnp.broadcast_to(y, (len(now), *y.shape))
        noises = _shocks(lambda x: observation_of(model, x, u), structure.observation, now, seen, key)
        shocks = _shocks(
            lambda x: transition_of(model, x, u),
            structure.transition,
            before,
            now,
            jax.random.fold_in(key, 1),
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


def _shocks(
    make: Callable[[Array], Any], facts: Law, given: Array, values: Array, key: PRNGKeyArray
) -> PyTree:
    """Each path's value less its expectation under `make(given)`, and its normal score."""
    centres, spreads = jax.vmap(lambda x: _centre_and_spread(make(x)))(given)
    errors, period = as_float(values) - centres, circular.period(law := make(given[0]))
    if period is not None:
        errors = circular.nearest(errors, jnp.zeros(()), period[None])
    scores = errors / spreads
    if period is None and not facts.gaussian:
        with contextlib.suppress(NotImplementedError):
            if facts.additive and not facts.discrete:
                scores = _interpolated(law, centres[0], spreads[0], scores)
            else:
                levels = noise.uniform(key, values.shape)
                scores = jax.vmap(lambda x, *rest: _score(make(x), *rest))(given, values, levels)
    return jnp.where(spreads > 0, errors, 0.0), jnp.where(spreads > 0, scores, jnp.nan)


def _centre_and_spread(law: Any) -> tuple[Array, Array]:
    centre, spread = operations.centre_and_spread(law)
    with contextlib.suppress(NotImplementedError):
        centre = jnp.where(jnp.isfinite(mean := marginals.mean(law)), mean, centre)
    return centre, spread


def _score(law: Any, value: Array, level: ArrayLike = 0.5) -> Array:
    """The normal score of each component. A discrete one is spread over its jump by the uniform `level`."""
    below = marginals.cdf(law, value)
    if support.is_discrete(law):
        below -= level * (below - marginals.cdf_below(law, value))
    eps = jnp.finfo(below.dtype).eps
    return noise.normal_quantile(jnp.clip(below, eps, 1 - eps))


def _interpolated(law: Any, centre: Array, spread: Array, errors: Float[Array, "path ..."]) -> Array:
    """The scores of `errors` in spreads, whose law all paths share. Its distribution function may be dear."""
    places = jnp.arcsinh(jnp.nan_to_num(errors))
    knots = jnp.linspace(places.min(axis=0), places.max(axis=0) + 1e-6, _KNOTS)
    scores = jax.vmap(lambda knot: _score(law, centre + spread * jnp.sinh(knot)))(knots)
    columns = (x.reshape(len(x), -1) for x in (places, knots, scores))
    return jax.vmap(jnp.interp, 1, 1)(*columns).reshape(errors.shape)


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
