"""Volatility with leverage and with t errors, against a fixed grid and paths simulated from it."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxfilter as jf
from tests.reference import assert_mean_close, fine_grid

pytestmark = pytest.mark.slow
KEY, NODES = jax.random.key(0), np.linspace(-5, 5, 300)
LEVERAGE = jf.models.LeverageVolatility(0.9, 0.3, 0.7, -0.7)


def test_leverage_integrates_out_a_missing_return():
    y = np.array(jf.simulate(LEVERAGE, 30, key=KEY).observations)
    y[[0, 10, 11]] = np.nan
    # The other way round: the joint density of a return and the next state, which needs no earlier return.
    step, scales = NODES[1] - NODES[0], 0.7 * np.exp(NODES / 2)
    shocks = (NODES[:, None] - 0.9 * NODES[None]) / 0.3
    mass = stats.norm.pdf(NODES, 0, 0.3 / np.sqrt(0.19)) * step
    for value in y:
        seen = 1 if np.isnan(value) else stats.norm.pdf(value, -0.7 * shocks * scales, scales * np.sqrt(0.51))
        mass = (seen * stats.norm.pdf(shocks) * step / 0.3) @ mass
    np.testing.assert_allclose(jf.log_likelihood(LEVERAGE, y), np.log(mass.sum()), atol=1e-5)


def test_simulated_errors_are_correlated_with_the_next_shock():
    drawn = jf.simulate(LEVERAGE, 20_000, key=KEY)
    x, y = np.asarray(drawn.states), np.asarray(drawn.observations)
    assert_mean_close((y * np.exp(-x / 2) / 0.7)[:-1] * (x[1:] - 0.9 * x[:-1]) / 0.3, -0.7)


def test_forecasts_of_the_stock_market(data_path):
    y = (
        pd.read_csv(data_path("sp500_realized_variance_daily.csv"))
        .index_return_pct.dropna()
        .to_numpy()[-1500:]
    )
    model = jf.models.LeverageVolatility(0.9698, 0.2438, np.exp(0.2796 / 2), -0.7808)
    assert jf.log_likelihood(model, y - y.mean()) == pytest.approx(-2333.281, abs=1e-3)
    ahead = jf.forecast(model, y - y.mean(), horizon=20)
    # From a fixed grid and paths in NumPy. The forecast's own 16,384 paths leave an error of 1%.
    np.testing.assert_allclose(np.asarray(ahead.variance)[[0, 4, 19]], [1.102, 1.246, 1.653], rtol=0.03)
    assert_mean_close(ahead.sample(50_000, key=KEY).sum(axis=0) < -16.8, 0.01)


def test_t_errors_have_variance_one():
    model = jf.models.StudentVolatility(0.9, 0.3, 0.7, 5.0)
    y = np.asarray(jf.simulate(model, 30, key=KEY).observations)
    exact = fine_grid(
        y,
        NODES,
        stats.norm(0, 0.3 / np.sqrt(0.19)).pdf,
        lambda new, old: stats.norm.pdf(new, 0.9 * old, 0.3),
        lambda y, x: stats.t.pdf(y, 5, 0, 0.7 * np.exp(x / 2) / stats.t.std(5)),
    )
    np.testing.assert_allclose(jf.log_likelihood(model, y), exact.log_likelihood, atol=1e-5)
