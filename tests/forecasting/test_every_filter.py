"""Every filter of the conformance suite gives forecasts that are densities, and the right ones."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxfilter as jf
from tests.filters.cases import all_cases
from tests.reference import NoisyAR, keys


@pytest.mark.parametrize("case", all_cases(), ids=lambda case: repr(case.method))
def test_the_density_integrates_to_one_and_matches_the_exact_forecast(case):
    model, y, grid = NoisyAR(), np.array([1.5, 2.0, np.nan]), np.linspace(-12, 14, 131)

    @jax.jit
    def predict(y, key):
        found = jf.forecast(model, y, case.method, key=key, horizon=2)
        return found.log_prob(grid[None]), found.mean, found.variance

    log_density, mean, variance = predict(y, keys(1)[0])
    density = np.exp(log_density)
    np.testing.assert_allclose(np.trapezoid(density, grid), 1, atol=1e-4)
    np.testing.assert_allclose(np.trapezoid(density * grid[None], grid), mean, atol=1e-4)

    exact = model.exact(np.append(y, [np.nan, np.nan]))
    centre, spread = exact.mean[3:], exact.variance[3:] + 0.81
    # Five Monte Carlo errors of a mean over particles that spread about one unit.
    error = 5 / np.sqrt(256) if case.method.random else max(case.accuracy, 1e-4)
    np.testing.assert_allclose([mean, variance], [centre, spread], atol=error)
    expected = stats.norm.pdf(grid[None], centre[:, None], np.sqrt(spread)[:, None])
    np.testing.assert_allclose(density, expected, atol=error / 4)
