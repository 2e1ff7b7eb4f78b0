"""Stable draws against their characteristic functions and Laplace transforms."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxfilter.distributions.stable import EllipticalStable, Stable, sample_positive_stable
from tests.compilation import QUICKEST

# Compilation is most of the cost of these tests.
quick_jit = functools.partial(jax.jit, compiler_options=QUICKEST)

DRAWS = 40_000
# Four standard errors of the mean of a variable bounded by 1.
TOLERANCE = 4 / np.sqrt(DRAWS)
COSCALE = np.array([[2.0, -0.6], [-0.6, 0.5]])


@quick_jit
def draw(law):
    return law.sample(DRAWS, seed=jax.random.key(0))


@pytest.mark.parametrize(("alpha", "beta"), [(0.5, 1), (0.8, -0.4), (1, 0.8), (1.3, -1), (1.8, 0.5), (2, 1)])
def test_characteristic_function(alpha, beta):
    x = np.asarray(draw(Stable(alpha, beta, 0.5, 2.0)))
    for t in 0.1, 0.3, 0.7:
        tangent = -2 / np.pi * np.log(t) if alpha == 1 else np.tan(np.pi * alpha / 2)
        expected = np.exp(0.5j * t - (2 * t) ** alpha * (1 - 1j * beta * tangent))
        assert abs(np.exp(1j * t * x).mean() - expected) < TOLERANCE


@quick_jit
def draws_and_derivatives(theta):
    def all_kinds(theta):
        key = jax.random.key(1)
        univariate = Stable.from_s0(*theta).sample(500, seed=key)
        elliptical = EllipticalStable(theta[0], theta[3] * jnp.array(COSCALE.tolist()), theta[2]).sample(
            500, seed=key
        )
        return jnp.arcsinh(jnp.concatenate([univariate, elliptical.ravel()]))

    return all_kinds(theta), jax.jacfwd(all_kinds)(theta)


@pytest.mark.parametrize("alpha", [0.7, 1.0, 1.6])
def test_draws_are_differentiable(alpha):
    theta = np.array([alpha, 0.4, 0.2, 1.5])
    differences = [
        (draws_and_derivatives(theta + h)[0] - draws_and_derivatives(theta - h)[0]) / 2e-5
        for h in 1e-5 * np.eye(4)
    ]
    assert_allclose(draws_and_derivatives(theta)[1], np.transpose(differences), rtol=1e-4, atol=1e-5)


def test_float32_draws_and_derivatives_are_finite(float32):
    for alpha, beta in itertools.product([0.5, 1, 2], [-1, 0, 1]):
        for result in draws_and_derivatives(np.array([alpha, beta, 0.0, 1.0])):
            assert result.dtype == np.float32 and np.isfinite(result).all()


def test_positive_stable_laplace_transform():
    index = np.array([0.25, 0.5, 0.85, 0.999, 1.0])
    a = np.asarray(quick_jit(lambda key: sample_positive_stable(key, index, (DRAWS, 5)))(jax.random.key(2)))
    assert np.all(a > 0)
    assert_array_equal(a[:, -1], 1)
    for s in 0.2, 1.0, 3.0:
        assert_allclose(np.exp(-s * a).mean(axis=0), np.exp(-(s**index)), atol=TOLERANCE / 2)


def test_elliptical_characteristic_function():
    alpha, loc = np.array([0.6, 1.7, 2.0]), np.array([1.0, -2.0])
    law = EllipticalStable(alpha, COSCALE, loc)
    x = np.asarray(draw(law))
    assert x.shape == (DRAWS, 3, 2)
    for t in np.array([[0.5, 0], [0, 1], [0.4, 0.9], [0.3, -0.5]]):
        expected = np.exp(1j * t @ loc - (t @ COSCALE @ t) ** (alpha / 2))
        assert_allclose(np.exp(1j * x @ t).mean(axis=0), expected, atol=TOLERANCE)
    assert_array_equal(law.mean(), [[np.nan, np.nan], loc, loc])
    assert_array_equal(law.variance(), [[np.inf, np.inf], [np.inf, np.inf], [4, 1]])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: EllipticalStable(2.5, COSCALE), "alpha"),
        (lambda: EllipticalStable(1.5, np.ones(2)), "square"),
        (lambda: EllipticalStable(1.5, np.triu(COSCALE)), "symmetric"),
        (lambda: EllipticalStable(1.5, -COSCALE), "eigenvalue"),
        (lambda: EllipticalStable(1.5, COSCALE, np.zeros(3)), "2 components"),
        (lambda: sample_positive_stable(jax.random.key(0), 1.2), "index"),
    ],
)
def test_bad_parameters_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
