import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from tests.linear_reference import HARD_CASES, hard_case, statsmodels_smooth
from tests.reference import NoisyAR, central_score


def run(model, y, design):
    return jf.filter(model, y, jf.filters.Kalman(), inputs=design)


@eqx.filter_jit
def score(model, y, design):
    return eqx.filter_grad(lambda both: jf.log_likelihood(both[0], y, inputs=both[1]))((model, design))


@pytest.mark.parametrize("name", HARD_CASES)
def test_exact_diffuse_start_matches_statsmodels(name):
    case = hard_case(name)
    result, exact = run(*case), statsmodels_smooth(*case)
    # statsmodels also counts -log(2 pi F) / 2 for each observation that identifies a flat direction.
    spent = (
        np.einsum("iit->ti", exact.forecasts_error_diffuse_cov) if exact.nobs_diffuse else np.zeros((1, 1))
    )
    constants = np.where(spent > 1e-9, -np.log(2 * np.pi * np.maximum(spent, 1e-9)) / 2, 0.0).sum(axis=1)
    np.testing.assert_allclose(result.increments, exact.llf_obs - constants, atol=1e-9)
    known = max(exact.nobs_diffuse - 1, 0)
    np.testing.assert_allclose(result.mean[known:], exact.filtered_state.T[known:], atol=1e-9)
    covariances = np.moveaxis(exact.filtered_state_cov, -1, 0)
    np.testing.assert_allclose(result.beliefs.covariance[known:], covariances[known:], atol=1e-9)
    assert np.isinf(result.variance[:known]).any(axis=1).all() and np.isfinite(result.variance[known:]).all()


@pytest.mark.parametrize("size", [1e4, 1e8])
def test_regressors_of_very_different_sizes(size):
    model, y, design = hard_case("late regressor")
    sizes = np.array([1.0, size, 1 / size])
    plain, scaled = run(model, y, design), run(model, y, design * sizes)
    np.testing.assert_allclose(scaled.increments, plain.increments, atol=1e-7)
    np.testing.assert_allclose(np.asarray(scaled.mean[25:]) * sizes, plain.mean[25:], atol=1e-7)


@pytest.mark.parametrize("name", ["gaps", "singular", "known component", "moving average", "late regressor"])
def test_gradients_in_every_matrix_match_differences(name):
    model, y, design = hard_case(name)
    rng = np.random.default_rng(1)
    # Directions that keep each zero, and so the flat directions and the rank of each covariance.
    scales = [rng.standard_normal(len(matrix)) for matrix in (model.q, model.r)]
    moves = [
        np.asarray(matrix) * np.add.outer(s, s) for matrix, s in zip((model.q, model.r), scales, strict=True)
    ]
    moves = [
        np.asarray(model.a) * rng.standard_normal((3, 3)),
        *moves,
        design * rng.standard_normal(design.shape),
    ]

    def value(index, step):
        a, q, r, rows = (
            x + step * (i == index) * moves[i] for i, x in enumerate((model.a, model.q, model.r, design))
        )
        return run(model.replace(a=a, q=q, r=r), y, np.asarray(rows)).log_likelihood

    slopes, design_slopes = score(model, y, design)
    for index, slope in enumerate((slopes.a, slopes.q, slopes.r, design_slopes)):
        assert np.isfinite(slope).all()
        expected = (value(index, 1e-6) - value(index, -1e-6)) / 2e-6
        np.testing.assert_allclose(np.sum(slope * moves[index]), expected, rtol=1e-5, atol=1e-6)


def test_gradient_into_a_variance_of_zero():
    model, y, design = hard_case("known component")
    values = [run(model.replace(q=model.q.at[2, 2].set(v)), y, design).log_likelihood for v in (0.0, 1e-8)]
    np.testing.assert_allclose(score(model, y, design)[0].q[2, 2], (values[1] - values[0]) / 1e-8, rtol=1e-4)


@pytest.mark.parametrize("gap", [1e-3, 1e-7])
def test_gradients_near_a_unit_root(gap):
    model, y = NoisyAR(1 - gap), NoisyAR(0.99).draw(60)
    found = jax.grad(jf.log_likelihood)(model, y)

    def exact(m):
        return m.exact(y).log_likelihood

    np.testing.assert_allclose(found.phi, central_score(exact, model, gap / 300)[0], rtol=1e-4)
    for name in ("sigma", "noise"):
        up, down = (exact(model.replace(**{name: model.params[name] + h})) for h in (1e-3, -1e-3))
        np.testing.assert_allclose(found.params[name], (up - down) / 2e-3, rtol=1e-3)


def test_second_derivatives():
    y = NoisyAR().draw(12)
    y[[0, 5]] = np.nan

    def value(scales):
        return jf.log_likelihood(jf.models.LocalLevel(*scales), y)

    slope, at = jax.jit(jax.grad(value)), np.array([0.9, 0.6])
    expected = [(slope(at + h) - slope(at - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(jax.jit(jax.hessian(value))(at), expected, rtol=1e-6)


def test_covariances_stay_positive_in_float32():
    """A vague start, precise observations and a nearly fixed trend, where P - K F K' turns negative."""
    y = 0.01 * np.arange(2000) + 1e-2 * np.random.default_rng(0).standard_normal(2000)

    def covariances():
        matrices = ([[1.0, 1.0], [0.0, 1.0]], np.diag([1e-8, 1e-12]), [1.0, 0.0], 1e-4)
        model = jf.models.LinearGaussian(*matrices, initial_covariance=np.diag([1e6, 1.0]))
        return np.asarray(jf.filter(model, y).beliefs.covariance)

    with jax.enable_x64(False):
        single = covariances()
    assert single.dtype == jnp.float32
    assert np.linalg.eigvalsh(single.astype(float)).min() > 0
    np.testing.assert_allclose(single, covariances(), rtol=0.01)
