"""Example 3: the error of the filtered volatility, with an outlier at time 21."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxfilter as jf
from experiments.dejong.replicate import error_parts, on_each_set
from jaxfilter.filters.eis import EIS

MODEL = jf.models.StochasticVolatility(0.9702, 0.178, 0.5992)
OUTLIER = 20


def _volatility(result):
    return result.expectation(lambda x: jnp.exp(x / 2))


def compare(quick, replications):
    """The data sets share one path of the state. The true values come from `Grid`."""
    states = jf.simulate(MODEL, 50, key=jax.random.key(0)).states
    errors = np.random.default_rng(0).standard_normal((5 if quick else 40, 50))
    errors[:, OUTLIER] = 2.5
    data = errors * np.asarray(MODEL.beta * np.exp(states / 2))
    truth = np.array([_volatility(jf.filter(MODEL, y, jf.filters.Grid())) for y in data])
    methods = {
        "bootstrap 20000": jf.filters.Bootstrap(20_000),
        "Gaussian EIS 1000, constant weight": EIS(1000, sampler="gaussian", predictive="constant-weight"),
        "Gaussian EIS 1000, weighted sum": EIS(1000, sampler="gaussian"),
        "piecewise EIS 1000": EIS(1000),
    }
    print(f"{'Averages over time':36}{'log MSE':>9}{'log variance':>14}{'gain':>7}{'gain at t = 21':>16}")
    baseline = None
    for name, method in methods.items():
        found = on_each_set(MODEL, data, method, replications or 100, _volatility)[..., 0]
        error, variance = error_parts(found, truth)
        baseline = error if baseline is None else baseline
        gain = baseline - error
        print(
            f"{name:36}{error.mean():9.2f}{variance.mean():14.2f}{gain.mean():7.2f}{gain[OUTLIER]:16.2f}",
            flush=True,
        )
