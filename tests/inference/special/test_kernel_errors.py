import jax
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.inference.special.kernel_errors import fit_kernel_errors
from tests.reference import two_gauges


def test_it_recovers_an_error_with_two_modes():
    rng, length = np.random.default_rng(0), 120
    errors = np.where(rng.random(length) < 0.25, 3, -1) + 0.4 * rng.standard_normal(length)
    y = np.cumsum(0.2 * rng.standard_normal(length)) + errors
    y[7] = np.nan
    fit = fit_kernel_errors(jf.models.LocalLevel, y, jf.filters.GaussianSum(4), num_kernels=4)
    assert fit.converged and fit.fixed == ("base.noise_scale",)
    assert abs(fit.params["base.level_scale"] - 0.2) < 4 * fit.std_errors["base.level_scale"]
    # The valley between the modes, where a normal error would put over a third of its mass.
    errors = np.delete(errors, 7)
    with jax.numpy_rank_promotion("allow"):  # TensorFlow Probability's mixtures need it
        low, middle, high = fit.model.error().cdf(np.array([0.0, 1.0, 2.0]) + 0.25 - errors.mean())
    assert abs(middle - np.mean(errors < 1.25)) < 2 / length
    assert high - low < 0.1


def test_refusals():
    y, model = np.arange(20.0), jf.models.LocalLevel(1.0, 1.0)
    with pytest.raises(ValueError, match="Kalman cannot serve"):
        fit_kernel_errors(jf.models.StochasticVolatility(0.9, 0.3, 1.0), y)
    with pytest.raises(ValueError, match="must be a scalar"):
        fit_kernel_errors(two_gauges(1)[0], y.reshape(10, 2))
    with pytest.raises(ValueError, match="at least 10 observations"):
        fit_kernel_errors(model, y[:5])
    with pytest.raises(ValueError, match="bandwidth must be positive"):
        fit_kernel_errors(model, y, bandwidth=0)
