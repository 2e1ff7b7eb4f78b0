"""Derivatives of the stable distribution against finite differences, and its behaviour in float32."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxfilter.distributions.stable import Stable
from tests.compilation import QUICKEST

# Compilation is most of the cost of these tests.
quick_jit = functools.partial(jax.jit, compiler_options=QUICKEST)

X = np.array([-1e6, -60, -4, -1.1, 0, 0.3, 2, 9, 1e3])
P = np.array([1e-12, 1e-5, 0.01, 0.2, 0.5, 0.7, 0.9, 0.99, 0.9999])


def differentiate(method):
    """Values, and the gradient of their weighted sum in (alpha, beta, loc, scale, log argument)."""

    def values(theta, x):
        return getattr(Stable.from_s0(*theta[:4]), method)(x * jnp.exp(theta[4]))

    @quick_jit
    def both(theta, x, weights):
        value, pull_back = jax.vjp(lambda theta: values(theta, x), theta)
        return value, pull_back(weights)[0]

    return lambda theta, x, weights=(1.0,) * 9: both(theta, x, np.array(weights))


def jacobian(function, theta, x):
    return np.array([function(theta, x, row)[1] for row in np.eye(len(x))])


LOG_PROB, QUANTILE = differentiate("log_prob"), differentiate("quantile")


@pytest.mark.parametrize(("function", "x"), [(LOG_PROB, X), (QUANTILE, P)], ids=["log_prob", "quantile"])
@pytest.mark.parametrize(("alpha", "beta"), [(0.6, 0.5), (1, 0), (1.002, 0.9), (1.98, -0.9)])
def test_gradients_match_central_differences(function, x, alpha, beta):
    theta, steps = np.array([alpha, beta, 0, 1.3, 0]), np.diag([1e-5, 1e-5, 1e-5, 1e-5, 1e-8])
    value, gradient = function(theta, x)[0], jacobian(function, theta, x)
    differences = [(function(theta + h, x)[0] - function(theta - h, x)[0]) / (2 * h.sum()) for h in steps]
    size = 1 + np.abs(np.asarray(value))[:, None]
    assert_allclose(gradient / size, np.transpose(differences) / size, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("alpha", "beta", "inward"), [(2, 0.4, (-1, 0)), (1.5, 1, (0, -1)), (0.8, -1, (0, 1)), (0.5, 0.2, (1, 0))]
)
def test_gradients_on_the_boundary_are_one_sided(alpha, beta, inward):
    theta, x = np.array([alpha, beta, 0, 1, 0.0]), np.linspace(-1.4, 1.4, 9)
    step = (1e-4 if alpha == 0.5 else 4e-3) * np.array([*inward, 0, 0, 0])
    values = np.array([LOG_PROB(theta + k * step, x)[0] for k in range(5)])
    fourth_order = np.array([-25, 48, -36, 16, -3]) / 12 @ values
    assert_allclose(jacobian(LOG_PROB, theta, x) @ step, fourth_order, rtol=1e-4, atol=1e-9)


def test_traced_parameters_out_of_range_have_no_likelihood():
    for theta in [2.1, 0, 0, 1, 0], [1.5, 1.1, 0, 1, 0], [1.5, 0, 0, -1, 0]:
        value, gradient = LOG_PROB(np.array(theta, float), X)
        assert np.all(value == -np.inf) and np.isfinite(gradient).all()


CORNERS = list(itertools.product([0.5, 1, 1.75, 2 - 2**-13, 2], [-1, 0, 1 - 2**-20]))


@pytest.mark.parametrize(("function", "x"), [(LOG_PROB, X), (QUANTILE, P)], ids=["log_prob", "quantile"])
def test_float32_agrees_with_float64_and_gradients_are_finite(function, x):
    x = x.astype(np.float32).astype(float)
    for alpha, beta in CORNERS:
        theta = np.array([alpha, beta, 0, 1, 0], float)
        expected, expected_gradient = function(theta, x)
        with jax.enable_x64(False):
            value, gradient = function(theta, x)
        assert value.dtype == np.float32
        assert_allclose(np.asarray(value), expected, rtol=5e-5, atol=5e-5)
        assert np.isfinite(np.asarray(gradient)).all() and np.isfinite(expected_gradient).all()


def test_distribution_function_under_vmap_over_parameters():
    @quick_jit
    @jax.vmap
    def cdf_and_slope(alpha, beta):
        return jax.jvp(lambda x: Stable(alpha, beta).cdf(x), (X,), (np.ones_like(X),))

    cdf, slope = cdf_and_slope(np.array([2, 1, 0.5]), np.array([0, 0, 1.0]))
    laws = stats.norm(0, np.sqrt(2)), stats.cauchy(), stats.levy()
    assert_allclose(cdf, [law.cdf(X) for law in laws], rtol=1e-6, atol=1e-20)
    assert_allclose(slope, [law.pdf(X) for law in laws], rtol=1e-5, atol=1e-20)
