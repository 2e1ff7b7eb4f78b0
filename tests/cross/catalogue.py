"""One instance of each catalogue model, and a series from it."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxfilter as jf
from jaxfilter import components, errors, models
from jaxfilter import distributions as dist

LENGTH = 100
_LAGS = np.resize([0.3, -0.2, 0.5, 0.1, 0.4], LENGTH + 1)
_MOVES = [[0.9, 0.1], [0.2, 0.8]]

# Observations are noisy here, so that particles drawn from the transition keep even weights.
SPECIMENS = {
    "BearingsOnly": (
        models.BearingsOnly(0.05, 0.1, [1.0, 1.0, 0.1, -0.1], [0.2, 0.2, 0.1, 0.1]),
        np.full(LENGTH + 1, 2.0),
    ),
    "FactorVolatility": (models.FactorVolatility([0.8], 0.8, 0.3, 1.0, 0.6, 0.2, 0.7), None),
    "GeneralLocalLevel": (
        models.GeneralLocalLevel(dist.StudentT(5.0, 0.0, 1.0), dist.Logistic(0.0, 0.3)),
        None,
    ),
    "LatentMeanRate": (models.LatentMeanRate(0.1, 0.6, 0.5, 1.0, tau=0.4), _LAGS),
    "LeverageVolatility": (models.LeverageVolatility(0.9, 0.3, 0.7, -0.6), None),
    "LinearGaussian": (
        models.LinearGaussian([[0.7, 0.2], [0.0, 0.5]], np.eye(2) / 4, np.eye(2), np.eye(2), stationary=True),
        None,
    ),
    "LocalLevel": (models.LocalLevel(1.0, 0.5), None),
    "MarkovAutoregression": (models.MarkovAutoregression(_MOVES, [-1.0, 1.0], [1.0, 1.5], [0.4]), None),
    "MarkovRegression": (models.MarkovRegression(_MOVES, [-1.0, 1.0], 1.0, [[0.5], [2.0]]), _LAGS),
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
        np.column_stack([np.ones(LENGTH + 1), _LAGS]),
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
    "Structural with ARIMA": (
        models.Structural(components.ARIMA(ar=0.5, ma=0.3, scale=0.5, mean=1.0), components.Noise()),
        None,
    ),
    "Structural with VAR": (
        models.Structural(
            components.VAR(coefficients=[[0.7, 0.2], [0.0, 0.5]], covariance=np.eye(2) / 4, mean=[1.0, -1.0]),
            components.Noise(),
        ),
        None,
    ),
    "Structural with factors": (
        models.Structural(
            components.DynamicFactors(loadings=[0.4, -0.3], coefficients=[0.7], mean=1.0),
            components.Noise([1.0, 1.5]),
        ),
        None,
    ),
    "StudentVolatility": (models.StudentVolatility(0.9, 0.3, 0.7, 6.0), None),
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
