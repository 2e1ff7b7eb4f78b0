"""Filtered expectations of a function, for every kind of belief."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.beliefs.gaussian import GaussianBelief, GaussianMixture
from jaxfilter.beliefs.particles import Particles
from tests.reference import NoisyAR


@pytest.mark.parametrize("method", [jf.filters.Kalman(), jf.filters.Grid(64)], ids=repr)
def test_a_filtered_expectation_is_the_log_normal_mean(method):
    model = NoisyAR()
    y = model.draw(5)
    exact = model.exact(y)
    found = jf.filter(model, y, method).expectation(
        lambda x: {"level": jnp.exp(x), "powers": jnp.array([x, x**2])}
    )
    np.testing.assert_allclose(found["level"], np.exp(exact.mean + exact.variance / 2), rtol=1e-7)
    np.testing.assert_allclose(found["powers"].T, [exact.mean, exact.mean**2 + exact.variance], rtol=1e-7)


@pytest.mark.parametrize("size", [2, 7])
def test_second_moments_of_a_singular_normal(size):
    root, loc = np.random.default_rng(0).standard_normal((size, size - 1)), np.arange(float(size))
    found = jax.jit(lambda belief: belief.expectation(lambda x: jnp.outer(x, x)))(
        GaussianBelief(loc, root @ root.T)
    )
    np.testing.assert_allclose(found, root @ root.T + np.outer(loc, loc), atol=1e-6)


def test_a_mixture_averages_its_components():
    components = GaussianBelief(jnp.array([0.0, 1.0]), jnp.array([[[1.0]], [[0.5]]]))
    found = jax.jit(lambda b: b.expectation(jnp.exp))(
        GaussianMixture(jnp.log(jnp.array([0.3, 0.7])), components)
    )
    np.testing.assert_allclose(found, 0.3 * np.exp(0.5) + 0.7 * np.exp(1.25))


def test_a_point_without_weight_spoils_neither_value_nor_gradient():
    def mean_root(points):
        return Particles(jnp.log(jnp.array([0.5, 0.5, 0.0])), points).expectation(jnp.sqrt)

    value, slopes = jax.jit(jax.value_and_grad(mean_root))(jnp.array([1.0, 4.0, -1.0]))
    np.testing.assert_allclose([value, *slopes], [1.5, 0.25, 0.125, 0.0])


def test_a_flat_state_has_no_expectation_and_the_beliefs_are_needed():
    model, y = jf.models.LocalLevel(1.0, 1.0), np.array([np.nan, 2.0])
    np.testing.assert_allclose(jf.filter(model, y).expectation(jnp.square), [np.nan, 5.0])
    with pytest.raises(ValueError, match="keep_beliefs=True"):
        jf.filter(model, y, keep_beliefs=False).expectation(jnp.square)
