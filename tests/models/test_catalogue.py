import jax
import numpy as np
import pytest
from scipy import linalg, stats

import jaxfilter as jf
from tests.reference import NoisyAR, assert_mean_close, fine_grid, keys, textbook_kalman


def test_simulation_has_the_moments_and_the_timing_of_the_model():
    model, inputs = NoisyAR(), {"state": np.array([9.0, 1, 0, -2]), "observation": np.array([5.0, 0, 3, 0])}
    found = jax.jit(jax.vmap(lambda key: jf.simulate(model, 4, key=key, inputs=inputs)))(keys(4000))
    exact = model.exact(np.full(4, np.nan), inputs)
    states, y = np.asarray(found.states), np.asarray(found.observations)
    assert_mean_close(states, exact.mean)
    assert_mean_close((states - exact.mean) ** 2, exact.variance)
    assert_mean_close((y - states - inputs["observation"]) ** 2, model.noise**2)


def test_a_longer_simulation_starts_with_the_shorter():
    model = jf.models.LocalLevel(1.0, 0.5)
    short, long = (jf.simulate(model, length, key=keys(1)[0]).observations for length in (1, 6))
    np.testing.assert_allclose(short, long[:1])


def test_poisson_counts_with_regressors_match_a_fixed_grid():
    model, inputs = jf.models.PoissonCounts(0.8, 0.3, 3.0, [0.5, -0.2]), np.tile([1.0, 2.0], (30, 1))
    y = np.random.default_rng(0).poisson(3 * np.exp(0.1 + NoisyAR(0.8, 0.3, 0.1).draw(30))).astype(float)
    y[4] = np.nan
    exact = fine_grid(
        y,
        np.linspace(-5, 5, 400),
        stats.norm(0, 0.5).pdf,
        lambda new, old: stats.norm.pdf(new, 0.8 * old, 0.3),
        lambda y, x: stats.poisson.pmf(y, 3 * np.exp(x + 0.1)),
    )
    result = jf.filter(model, y, inputs=inputs)
    assert isinstance(result.method, jf.filters.Grid)
    np.testing.assert_allclose(result.increments, exact.increments, atol=1e-8)
    np.testing.assert_allclose(result.mean, exact.mean, atol=1e-8)


def test_poisson_counts_are_fitted_from_the_data():
    truth = jf.models.PoissonCounts(0.8, 0.3, 3.0)
    y = np.asarray(jf.simulate(truth, 150, key=keys(1)[0]).observations).astype(int)
    fit = jf.fit(jf.models.PoissonCounts, y, jf.filters.Grid(48))
    assert fit.converged
    assert all(
        abs(fit.params[name] - value) < 4 * fit.std_errors[name] for name, value in truth.params.items()
    )


def test_linear_gaussian_with_offsets_inputs_and_a_stationary_start():
    rng = np.random.default_rng(0)
    a, q, c = np.array([[0.5, 0.3], [1.0, 0.0]]), np.diag([0.7, 0.0]), np.array([1.0, 0.4])
    b, loadings, effects = np.array([0.2, 0.0]), rng.standard_normal((2, 3)), rng.standard_normal(3)
    u, y = rng.standard_normal((15, 3)), rng.standard_normal(15)
    model = jf.models.LinearGaussian(
        a, q, c, 0.5, stationary=True, transition_offset=b, observation_offset=-1.0,
        transition_inputs=loadings, observation_inputs=effects,
    )  # fmt: skip
    start = np.linalg.solve(np.eye(2) - a, b), linalg.solve_discrete_lyapunov(a, q)
    exact = textbook_kalman(y, *start, a, q, c, 0.5, b + u @ loadings.T, u @ effects - 1)
    np.testing.assert_allclose(jf.filter(model, y, inputs=u).increments, exact.increments, rtol=1e-10)
    with pytest.raises(ValueError, match=r"needs inputs with rows of shape \(3,\)"):
        jf.filter(model, y)
