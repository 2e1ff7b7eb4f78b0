import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter import smooth
from tests.linear_reference import HARD_CASES, hard_case, statsmodels_smooth
from tests.reference import NoisyAR, assert_mean_close, central_score

KEY = jax.random.key(0)


def run(model, y, design):
    return smooth(model, y, inputs=design, num_paths=4000, key=KEY)


def variances(covariances):
    return np.einsum("iit->ti", covariances)


@pytest.mark.parametrize("name", HARD_CASES)
def test_moments_and_paths_match_statsmodels(name):
    case = hard_case(name)
    result, exact = run(*case), statsmodels_smooth(*case)
    mean, covariance = exact.smoothed_state.T, np.moveaxis(exact.smoothed_state_cov, -1, 0)
    np.testing.assert_allclose(result.mean, mean, atol=1e-8)
    np.testing.assert_allclose(result.beliefs.covariance, covariance, atol=1e-8)
    np.testing.assert_allclose(result.variance, variances(exact.smoothed_state_cov), atol=1e-8)

    deviations = np.asarray(result.paths) - mean
    assert_mean_close(deviations, 0.0, slack=1e-6)
    assert_mean_close(deviations**2, result.variance, slack=1e-10)
    proper = slice(exact.nobs_diffuse, -1)
    lagged = (deviations[:, 1:] * deviations[:, :-1])[:, exact.nobs_diffuse :]
    assert_mean_close(lagged, variances(exact.smoothed_state_autocov)[proper], slack=1e-10)


def test_paths_obey_the_noise_free_parts_of_the_transition():
    model, y, design = hard_case("singular")
    paths = np.asarray(run(model, y, design).paths)
    shocks = paths[:, 1:] - paths[:, :-1] @ np.asarray(model.a).T
    np.testing.assert_allclose(shocks[..., 1], 0, atol=1e-6)
    np.testing.assert_allclose(2 * shocks[..., 0], shocks[..., 2], atol=1e-6)


def test_a_component_that_is_never_seen_stays_flat_and_harms_no_other():
    model, y, design = hard_case("late regressor")
    design[:, :, 2] = 0
    result = run(model, y, design)
    exact = statsmodels_smooth(
        eqx.tree_at(lambda m: m.flat, model, jnp.array([True, True, False])), y, design
    )
    assert np.all(result.variance[:, 2] == np.inf)
    assert np.isnan(result.paths[..., 2]).all() and np.isfinite(result.paths[..., :2]).all()
    np.testing.assert_allclose(result.mean[:, :2], exact.smoothed_state.T[:, :2], atol=1e-9)
    np.testing.assert_allclose(result.variance[:, :2], variances(exact.smoothed_state_cov)[:, :2], atol=1e-9)


def test_a_huge_prior_variance_is_as_good_as_a_flat_one():
    model, y, design = hard_case("flat")
    vague = eqx.tree_at(lambda m: (m.flat, m.covariance), model, (jnp.zeros(3, bool), 1e9 * jnp.eye(3)))
    np.testing.assert_allclose(run(vague, y, design).variance, run(model, y, design).variance, rtol=1e-5)


def test_regressors_of_very_different_sizes():
    model, y, design = hard_case("late regressor")
    sizes = np.array([1.0, 1e6, 1e-6])
    plain, scaled = run(model, y, design), run(model, y, design * sizes)
    np.testing.assert_allclose(np.asarray(scaled.mean) * sizes, plain.mean, atol=1e-7)
    np.testing.assert_allclose(np.asarray(scaled.variance) * sizes**2, plain.variance, rtol=1e-7)


def test_float32(float32):
    for name in HARD_CASES:
        case = hard_case(name)
        result, exact = smooth(*case[:2], inputs=case[2]), statsmodels_smooth(*case)
        assert result.mean.dtype == jnp.float32
        np.testing.assert_allclose(result.mean, exact.smoothed_state.T, atol=1e-4)
        np.testing.assert_allclose(result.variance, variances(exact.smoothed_state_cov), 1e-3, 1e-5)


def test_gradients_under_a_flat_prior_with_leading_gaps():
    y = NoisyAR().draw(12)
    y[[0, 1, 6]] = np.nan

    @jax.jit
    def total(model):
        result = smooth(model, y)
        return jnp.sum(result.mean**2 + result.variance)

    model = jf.models.LocalLevel(0.9, 0.6)
    np.testing.assert_allclose(
        list(jax.grad(total)(model).params.values()), central_score(total, model), 1e-7
    )
