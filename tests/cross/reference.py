"""Answers that share no code with the library's filters: textbook ones, which only call the model."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from jaxfilter import distributions as dist
from jaxfilter.core.context import contexts, reads_of
from jaxfilter.core.model import initial_of, observation_of, transition_of
from jaxfilter.distributions import operations
from tests.cross.catalogue import LENGTH, SPECIMENS, case

ISLANDS, PARTICLES = 16, 8192
TIMES = np.array([0, LENGTH // 2, LENGTH - 1])
"""The times at which the state's whole distribution is compared."""


def error_bound(draws):
    """A bound on the error of the mean of independent draws, which chance exceeds once in 10,000 runs."""
    draws = np.asarray(draws, float)
    if len(draws) == 1:
        return np.zeros(draws.shape[1:])
    return -special.stdtrit(len(draws) - 1, 5e-5 / draws[0].size) * stats.sem(draws)


def _island(model, y, inputs, key):
    """A bootstrap filter, and the paths that survive to the end. A flat level starts near y."""
    u = contexts(reads := reads_of(model), inputs, y)
    given = reads.past if reads and reads.condition else 0
    prior, even = initial_of(model), jnp.full(PARTICLES, 1 / PARTICLES)
    if isinstance(prior, dist.Diffuse):
        offsets = jax.random.cauchy(key, (PARTICLES,))
        first, start = y[0] + offsets, jnp.log1p(offsets**2)
    else:
        first, start = operations.draw_each(lambda _: prior, jnp.zeros(PARTICLES), key)

    def step(carry, item):
        (x, weights), (time, value, u) = carry, item
        choosing, moving = jax.random.split(jax.random.fold_in(key, time))
        levels = (jnp.arange(PARTICLES) + jax.random.uniform(choosing)) / PARTICLES
        parents = jnp.minimum(jnp.searchsorted(jnp.cumsum(weights), levels), PARTICLES - 1)
        moved, _ = operations.draw_each(lambda x: transition_of(model, x, u), x[parents], moving)
        x = jnp.where(time == 0, x, moved)
        logs = jax.vmap(lambda x: operations.log_density(observation_of(model, x, u), value))(x)
        logs = jnp.where(time < given, 0.0, logs) + jnp.where(time == 0, start, 0.0)
        weights = jax.nn.softmax(logs)
        return (x, weights), (jax.nn.logsumexp(logs) - np.log(PARTICLES), x, weights, parents)

    increments, x, weights, parents = jax.lax.scan(step, (first, even), (jnp.arange(len(y)), y, u))[1]
    lines = jax.lax.scan(
        lambda i, up: (up[i].astype(int), i), jnp.arange(PARTICLES), parents[:LENGTH], reverse=True
    )[1]
    moments = (jnp.einsum("tn,tn...->t...", weights, x**power)[:LENGTH] for power in (1, 2))
    increments = increments.at[0].multiply(not isinstance(prior, dist.Diffuse))
    return increments, *moments, x[TIMES], weights[TIMES], x[TIMES[:, None], lines[TIMES]]


@eqx.filter_jit
def _islands(model, y, inputs):
    return jax.lax.map(
        lambda key: _island(model, y, inputs, key), jax.random.split(jax.random.key(1), ISLANDS)
    )


class Reference:
    """The answers of independent large particle filters, a row for each: their spread is the error."""

    def __init__(self, name, model=None):
        own = case(name)
        found = _islands(model or own.model, np.concatenate([own.y, own.next_y]), SPECIMENS[name][1])
        self.increments, first, second, self._states, self._weights, self._paths = jax.device_get(found)
        self.mean, self.variance = first.mean(axis=0), second.mean(axis=0) - first.mean(axis=0) ** 2
        self.means = first
        self.totals = centred(self.increments[:, :LENGTH].sum(axis=1))

    def share_below(self, values, smoothed=False):
        """The probability below `values[key, time, level, *state]`, by island and key."""
        shares = np.empty((ISLANDS, *np.shape(values)))
        for island, time, *index in np.ndindex(ISLANDS, len(TIMES), *self.mean.shape[1:]):
            column = (self._paths if smoothed else self._states)[(island, time, slice(None), *index)]
            order, weights = np.argsort(column), self._weights[island, -1 if smoothed else time]
            where = (slice(None), time, slice(None), *index)
            shares[island][where] = np.interp(values[where], column[order], np.cumsum(weights[order]))
        return shares


reference = functools.cache(Reference)


def centred(totals):
    """Logarithms of unbiased likelihoods fall short by half their variance, which this adds back."""
    return np.asarray(totals) + np.var(totals, ddof=min(1, len(totals) - 1)) / 2


def textbook_increments(own, unscented):
    """The extended or the unscented Kalman filter for a scalar state and observation."""

    def through(law, mean, variance):
        """The mean and the variance of a draw from the law, and its covariance with the state."""
        if not unscented:
            value, slope = jax.jvp(lambda x: law(x).mean(), (mean,), (jnp.ones(()),))
            return value, slope**2 * variance + law(mean).variance(), slope * variance
        offsets, weights = jnp.sqrt(3 * variance) * jnp.array([-1, 0, 1]), jnp.array([1, 4, 1]) / 6
        values, noises = jax.vmap(lambda x: (law(x).mean(), law(x).variance()))(mean + offsets)
        centred = values - weights @ values
        return weights @ values, weights @ (centred**2 + noises), weights @ (centred * offsets)

    def step(belief, item):
        value, u, is_first = item
        moved = through(lambda x: own.model.transition(x, u), *belief)
        mean, variance = (jnp.where(is_first, old, new) for old, new in zip(belief, moved[:2], strict=True))
        expected, spread, cross = through(lambda x: own.model.observation(x, u), mean, variance)
        belief = mean + cross / spread * (value - expected), variance - cross**2 / spread
        return belief, jax.scipy.stats.norm.logpdf(value, expected, jnp.sqrt(spread))

    prior = own.model.initial()
    start = tuple(jnp.asarray(part, float) for part in (prior.mean(), prior.variance()))
    return jax.lax.scan(
        step, start, (own.y, contexts(reads_of(own.model), own.inputs, own.y), np.arange(LENGTH) == 0)
    )[1]
