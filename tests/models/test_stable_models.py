"""The heavy-tailed models, their normal mixtures, and the estimators made for them."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.distributions.stable_mixtures import BochnerVariance, PoissonSeries
from jaxfilter.filters.mesh.method import Mesh
from jaxfilter.inference.special.kurtosis import kurtosis_test
from jaxfilter.inference.special.recursive_regression import recursive_regression
from jaxfilter.inference.special.shortcut import shortcut_estimate
from jaxfilter.models.general_local_level import GeneralLocalLevel
from jaxfilter.models.stable import StableLocalLevel, StableRegression
from tests.reference import assert_mean_close, fine_grid, keys

FREQUENCIES = np.array([0.3, 1.0, 2.0])


@pytest.fixture(scope="module")
def inflation(data_path):
    prices = pd.read_csv(data_path("us_pce_price_monthly.csv"))["pce_price"].to_numpy()
    return 1200 * np.diff(np.log(prices))[:709]


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ((1.77, 0.57, 0.737, 0.749), -1490.21),
        pytest.param((1.718, -0.01, 1.032, 0.151), -1456.63, marks=pytest.mark.slow),
    ],
)
def test_likelihood_of_inflation_matches_a_spectral_filter(inflation, values, expected):
    found = jf.log_likelihood(StableLocalLevel(*values), inflation, Mesh())
    assert found == pytest.approx(expected, abs=0.006)


def test_short_cut_and_kurtosis_reproduce_table_7(inflation):
    model = shortcut_estimate(inflation, skewed=False).model
    np.testing.assert_allclose(
        [model.alpha, model.noise_scale, model.level_scale], [1.77, 0.738, 0.748], atol=5e-3
    )
    found = kurtosis_test(inflation)
    assert found.kurtosis == pytest.approx(stats.kurtosis(np.diff(inflation), fisher=False))
    assert found.statistic == pytest.approx(7.66, abs=0.02)
    assert found.p_value == pytest.approx(2 * stats.norm.sf(found.statistic), rel=1e-9, abs=0)


def test_short_cut_and_kurtosis_refuse_degenerate_data():
    with pytest.raises(ValueError, match="at least 5 differences"):
        shortcut_estimate([1.0, 2.0, 4.0])
    with pytest.raises(ValueError, match="not all equal"):
        kurtosis_test(np.arange(10.0))


draw_series = jax.jit(lambda alpha, beta: PoissonSeries(alpha, beta).sample(40_000, keys(1)[0]))


@pytest.mark.parametrize(("alpha", "beta"), [(1.1, 0.3), (1.5, -1.0), (1.7, 0.9), (2.0, 0.5)])
def test_poisson_series_has_the_stable_characteristic_function(alpha, beta):
    mean, variance = np.asarray(draw_series(alpha, beta)).T[:, :, None]
    draws = np.exp(1j * mean * FREQUENCIES - variance * FREQUENCIES**2 / 2)
    expected = np.exp(-(FREQUENCIES**alpha) * (1 - 1j * beta * np.tan(np.pi * alpha / 2)))
    for part in (np.real, np.imag):
        assert_mean_close(part(draws), part(expected), slack=1e-3)


def test_bochner_quantiles_have_the_stable_characteristic_function():
    quantiles = jax.jit(lambda alpha: BochnerVariance(alpha).quantile((np.arange(4000) + 0.5) / 4000))
    for alpha in (1.1, 1.7, 2.0):
        found = np.exp(-np.outer(quantiles(alpha), FREQUENCIES**2) / 2).mean(axis=0)
        np.testing.assert_allclose(found, np.exp(-(FREQUENCIES**alpha)), atol=1 / 4000)


@pytest.mark.slow
def test_the_mixture_kalman_filter_agrees_with_the_mesh():
    model, y = StableLocalLevel(1.6, 0.5, 1.0, 0.4), np.array([0.3, -1.0, 4.0, np.nan, 3.0, 2.5])
    method = jf.filters.MixtureKalman(256)
    found = jax.vmap(lambda key: jf.log_likelihood(model, y, method, key=key))(keys(64))
    assert_mean_close(np.exp(found - jf.log_likelihood(model, y)), 1)


def test_general_local_level_declares_the_arguments_of_its_distributions():
    model = GeneralLocalLevel(
        dist.StudentT(3, 0, 1), dist.Normal(0.1, 0.4), constraints={"shock.loc": jf.real}
    )
    assert model.params == {"noise.df": 3, "noise.scale": 1, "shock.loc": 0.1, "shock.scale": 0.4}
    assert pickle.loads(pickle.dumps(model)).params == model.params
    y = np.random.default_rng(0).standard_t(3, 10)
    exact = fine_grid(
        np.append(np.nan, y[1:]),
        np.linspace(-40, 40, 801),
        lambda x: stats.t.pdf(y[0] - x, 5),
        lambda new, old: stats.norm.pdf(new, old + 0.1, 0.4),
        lambda value, x: stats.t.pdf(value - x, 5),
    )
    found = jf.log_likelihood(model.replace(**{"noise.df": 5}), y, Mesh())
    assert found == pytest.approx(exact.log_likelihood, abs=1e-4)
    stable = GeneralLocalLevel(dist.Stable(0.8, 0.0), dist.Laplace(0, 1))
    assert list(stable.params) == ["noise.alpha", "noise.beta", "noise.scale", "shock.scale"]
    with pytest.raises(ValueError, match="no argument 'nu'"):
        GeneralLocalLevel(dist.Normal(0, 1), dist.Normal(0, 1), constraints={"noise.nu": jf.positive})


@pytest.mark.slow
def test_regression_at_alpha_two_is_the_kalman_filter_or_recursive_least_squares():
    rng = np.random.default_rng(0)
    regressors, y = rng.standard_normal((2, 12, 2))
    y, model = y[:, 0], StableRegression(2.0, 0.0, 0.7, [0.2, 0.2], initial_scale=1.0)

    def exact(growth):
        mean, cov = np.zeros(2), np.eye(2)
        for t, (row, value) in enumerate(zip(regressors, y, strict=True)):
            cov = cov + 0.08 * growth(cov) * (t > 0)
            gain = cov @ row / (row @ cov @ row + 0.98)
            mean, cov = mean + gain * (value - row @ mean), cov - np.outer(gain, row @ cov)
        return mean

    found = jf.filter(model, y, jf.filters.MixtureKalman(16), key=keys(1)[0], inputs=regressors)
    np.testing.assert_allclose(found.mean[-1], exact(lambda _: np.eye(2)), atol=1e-3)
    means = jax.vmap(lambda key: recursive_regression(model, y, inputs=regressors, key=key).mean[-1])(
        keys(16)
    )
    assert_mean_close(means, exact(lambda cov: cov))
    with pytest.raises(ValueError, match=r"regressors as inputs, of shape \(T, 2\)"):
        jf.filter(model, y, key=keys(1)[0])
