"""One instance of each catalogue model, and its exact answers by importance sampling over whole paths."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxfilter as jf
from jaxfilter import components, errors, models
from jaxfilter import distributions as dist
from jaxfilter.core.model import initial_of, observation_of, transition_of
from jaxfilter.distributions import operations

LENGTH, PATHS = 4, 100_000
_LAGS = np.array([0.3, -0.2, 0.5, 0.1, 0.4])

# Observations are noisy here, so that paths drawn from the prior keep even weights.
SPECIMENS = {
    "BearingsOnly": (
        models.BearingsOnly(0.05, 0.1, [1.0, 1.0, 0.1, -0.1], [0.2, 0.2, 0.1, 0.1]),
        np.full(5, 2.0),
    ),
    "FactorVolatility": (models.FactorVolatility([0.8], 0.8, 0.3, 1.0, 0.6, 0.2, 0.7), None),
    "GeneralLocalLevel": (
        models.GeneralLocalLevel(dist.StudentT(5.0, 0.0, 1.0), dist.Logistic(0.0, 0.3)),
        None,
    ),
    "LatentMeanRate": (models.LatentMeanRate(0.1, 0.6, 0.5, 1.0, tau=0.4), _LAGS),
    "LinearGaussian": (
        models.LinearGaussian([[0.7, 0.2], [0.0, 0.5]], np.eye(2) / 4, np.eye(2), np.eye(2), stationary=True),
        None,
    ),
    "LocalLevel": (models.LocalLevel(1.0, 0.5), None),
    "MartingaleLocalLevel": (
        models.MartingaleLocalLevel(0.3, 0.2, initial_variance=4.0, initial_ratio=0.02, initial_scale=0.3),
        None,
    ),
    "NonlinearOutliers": (models.NonlinearOutliers(nu=5.0), None),
    "PoissonCounts": (models.PoissonCounts(0.7, 0.3, 4.0), None),
    "QuantileAutoregression": (models.QuantileAutoregression(0.1, 0.5, 1.0, tau=0.3), _LAGS),
    "RealisedVolatility": (models.RealisedVolatility(0.2, 0.8, 0.15, 0.4), None),
    "ScalarLinear": (models.ScalarLinear(0.1, 0.7, 0.6, 1.0, noise=errors.StudentT(5.0)), None),
    "StableLocalLevel": (models.StableLocalLevel(1.8, 0.3, 1.0, 0.4), None),
    "StableRegression": (
        models.StableRegression(1.8, 0.0, 1.0, [0.2, 0.3], 0.0, 1.0),
        np.column_stack([np.ones(5), _LAGS]),
    ),
    "StochasticDuration": (models.StochasticDuration(0.0, 0.8, 0.3), None),
    "StochasticGrowth": (models.StochasticGrowth(output_scale=0.06, investment_scale=0.04), None),
    "StochasticVolatility": (models.StochasticVolatility(0.9, 0.3, 0.7), None),
    "StockWatson": (
        models.StockWatson(0.3, 0.2, initial_variance=4.0, initial_ratio=0.02, initial_scale=0.3),
        None,
    ),
    "Structural": (
        models.Structural(components.AR1(0.6, 0.7), components.Cycle(6.0, 0.3, 0.7), components.Noise()),
        None,
    ),
}


class Case(NamedTuple):
    model: jf.Model
    y: np.ndarray
    inputs: Any
    next_y: np.ndarray
    next_inputs: Any


@functools.cache
def case(name):
    model, inputs = SPECIMENS[name]
    y = np.asarray(jf.simulate(model, LENGTH + 1, key=jax.random.key(0), inputs=inputs).observations, float)
    past, future = (None, None) if inputs is None else (inputs[:LENGTH], inputs[LENGTH:])
    return Case(model, y[:LENGTH], past, y[LENGTH:], future)


@eqx.filter_jit
def _paths(model, y, inputs):
    """Paths from the prior, and each observation's log density on them. A flat level starts near y."""
    prior, key = initial_of(model), jax.random.key(1)
    if isinstance(prior, dist.Diffuse):
        offsets = jax.random.cauchy(key, (PATHS,))
        first, start = y[0] + offsets, jnp.log1p(offsets**2)
    else:
        first, start = operations.draw_each(lambda _: prior, jnp.zeros(PATHS), key)

    def step(x, item):
        time, value, u = item
        moved, _ = operations.draw_each(
            lambda x: transition_of(model, x, u), x, jax.random.fold_in(key, time)
        )
        x = jnp.where(time == 0, x, moved)
        return x, (x, jax.vmap(lambda x: operations.log_density(observation_of(model, x, u), value))(x))

    return start, *jax.lax.scan(step, first, (jnp.arange(len(y)), y, inputs))[1]


class Reference:
    """Answers from weighted paths, each with a bound that Monte Carlo error exceeds once in a million."""

    def __init__(self, name, model=None):
        own = case(name)
        start, self.states, densities = jax.device_get(
            _paths(model or own.model, np.concatenate([own.y, own.next_y]), SPECIMENS[name][1])
        )
        logs = start[None] + np.cumsum(densities, axis=0)
        totals = special.logsumexp(logs, axis=1)
        self.weights = np.exp(logs - totals[:, None])
        self.increments = np.diff(totals, prepend=totals[0] if start.any() else np.log(PATHS))
        self.log_likelihood = self.increments[:LENGTH].sum()
        self.bound = stats.norm.isf(5e-7) * np.sqrt(np.square(self.weights).sum(axis=1).max())
        assert model is not None or self.bound < 0.1

    def share_below(self, values, smoothed=False):
        """The probability below `values`, indexed by key, time, level and component, at each time."""
        shares = np.empty(np.shape(values))
        for time in range(LENGTH):
            weights, states = self.weights[LENGTH - 1 if smoothed else time], self.states[time]
            for index in np.ndindex(states.shape[1:]):
                order = np.argsort(column := states[(..., *index)])
                where = (slice(None), time, slice(None), *index)
                shares[where] = np.interp(values[where], column[order], np.cumsum(weights[order]))
        return shares


reference = functools.cache(Reference)
