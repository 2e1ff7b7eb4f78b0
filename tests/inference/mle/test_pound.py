"""The main job, on the pound/dollar returns of Harvey, Ruiz and Shephard (1994)."""

import jax
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.models import StochasticVolatility

pytestmark = pytest.mark.optimised
ESTIMATES, ERRORS = np.array([0.9741, 0.1715, 0.6315]), np.array([0.0123, 0.0367, 0.0688])


def test_the_grid_finds_the_exact_maximum(pound):
    fit = jf.fit(StochasticVolatility, pound)
    assert isinstance(fit.method, jf.filters.Grid)
    np.testing.assert_allclose(list(fit.params.values()), ESTIMATES, atol=5e-5)
    # The second is 0.036765 to more digits, by a fixed grid in NumPy.
    np.testing.assert_allclose(list(fit.std_errors.values()), [0.0123, 0.036765, 0.0688], atol=5e-5)
    assert fit.log_likelihood == pytest.approx(-918.653, abs=5e-4)


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 10))])
def test_the_continuous_filter_finds_it_with_every_key(pound, seed):
    fit = jf.fit(
        StochasticVolatility(0.8, 0.4, 1.0), pound, jf.filters.Continuous(), key=jax.random.key(seed)
    )
    assert fit.converged
    np.testing.assert_array_less(np.abs(list(fit.params.values()) - ESTIMATES), 0.15 * ERRORS)
    np.testing.assert_allclose(list(fit.std_errors.values()), ERRORS, rtol=0.2)
