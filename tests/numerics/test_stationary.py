from fractions import Fraction

import jax
import mpmath
import numpy as np
import pytest
from scipy import linalg, stats

import jaxfilter as jf
from jaxfilter.numerics.stationary import stationary_covariance, stationary_mean


@pytest.mark.parametrize(
    "roots", [[0.9999] * 3, [-0.9999, -0.9999, 0.5], [0.99999j, -0.99999j, 0.999999]], ids=str
)
def test_repeated_roots_near_one_match_extended_precision(roots):
    matrix, noise = linalg.companion(np.poly(roots).real), np.diag([1.0, 0, 0])
    with mpmath.workdps(80):
        a = mpmath.matrix(matrix)
        system = mpmath.eye(9) - mpmath.matrix(
            [[a[i // 3, j // 3] * a[i % 3, j % 3] for j in range(9)] for i in range(9)]
        )
        exact = np.array(mpmath.lu_solve(system, mpmath.matrix(noise.ravel())).tolist(), float).reshape(3, 3)
        mean = np.array(mpmath.lu_solve(mpmath.eye(3) - a, mpmath.matrix(noise[0])).tolist(), float).ravel()
    np.testing.assert_allclose(jax.jit(stationary_covariance)(matrix, noise), exact, rtol=1e-9)
    np.testing.assert_allclose(jax.jit(stationary_mean)(matrix, noise[0]), mean, rtol=1e-9)


def test_gradients_match_differences_of_scipy_and_an_unstable_recursion_is_nan():
    matrix, direction = 0.4 * np.random.default_rng(0).normal(size=(2, 3, 3))
    value, gradient = jax.jit(
        jax.vmap(jax.value_and_grad(lambda a: stationary_covariance(a, np.eye(3))[0, 1]))
    )(np.stack([matrix, np.eye(3)]))
    up, down = (
        linalg.solve_discrete_lyapunov(matrix + step * direction, np.eye(3))[0, 1] for step in (1e-6, -1e-6)
    )
    assert np.sum(gradient[0] * direction) == pytest.approx((up - down) / 2e-6, rel=1e-6)
    assert np.isnan(value[1])


@pytest.mark.optimised
def test_the_likelihood_of_an_autoregression_with_a_double_root():
    y, (a, b) = np.cumsum(np.cumsum(np.random.default_rng(0).normal(size=40))), (2 * 0.999999, -(0.999999**2))
    p, q = Fraction(a), Fraction(b)
    variance, correlation = (1 - q) / ((1 + q) * ((1 - q) ** 2 - p**2)), p / (1 - q)
    errors = np.concatenate([[y[0], y[1] - float(correlation) * y[0]], y[2:] - a * y[1:-1] - b * y[:-2]])
    variances = [float(variance), float(variance * (1 - correlation**2)), *[1.0] * 38]
    model = jf.models.LinearGaussian(
        np.array([[a, b], [1, 0]]), np.diag([1.0, 0]), np.array([1.0, 0]), 0.0, stationary=True
    )
    # The second variance is a difference of numbers 1e12 times its size.
    assert jf.log_likelihood(model, y) == pytest.approx(
        stats.norm.logpdf(errors, 0, np.sqrt(variances)).sum(), abs=1e-3
    )
