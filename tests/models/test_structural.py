"""Structural models, against statsmodels and against dense Gaussian algebra."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, special, stats
from statsmodels.datasets import co2, nile
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxfilter as jf
from jaxfilter.filters.mixture.mixture_kalman import MixtureKalman
from jaxfilter.models import components as c
from jaxfilter.models.structural import Structural
from tests.reference import assert_mean_close, keys, textbook_kalman

RNG = np.random.default_rng(0)
SHORT = RNG.standard_normal(30).cumsum()


def carbon_dioxide():
    """Quarterly means at Mauna Loa, with gaps inside and after the stretch that identifies the state."""
    y = co2.load_pandas().data["co2"].resample("QS").mean().to_numpy().copy()
    y[[2, 30, 31, 32, 33, 34, 90, -1]] = np.nan
    return y


def peer_of(y, **settings):
    with warnings.catch_warnings(action="ignore"):
        peer = UnobservedComponents(y, use_exact_diffuse=True, **settings)
    peer.ssm.tolerance = 0
    return peer


def assert_same_states(model, y, peer, inputs=None, order=slice(None)):
    filtered, smoothed = jf.filter(model, y, inputs=inputs), jf.smooth(model, y, inputs=inputs)
    assert isinstance(filtered.method, jf.filters.Kalman)
    # statsmodels also scores each observation that is spent on a flat direction, by -log(2 pi F) / 2.
    flat = peer.filter_results.forecasts_error_diffuse_cov[0, 0]
    spent = flat[(flat > 1e-9) & ~np.isnan(y)]
    np.testing.assert_allclose(
        filtered.log_likelihood - np.log(2 * np.pi * spent).sum() / 2, peer.llf, rtol=1e-9
    )
    pairs = [
        (filtered, peer.filtered_state, peer.filtered_state_cov, peer.nobs_diffuse),
        (smoothed, peer.smoothed_state, peer.smoothed_state_cov, 0),
    ]
    for ours, mean, covariance, start in pairs:
        np.testing.assert_allclose(ours.mean[start:], mean.T[start:, order], rtol=1e-7, atol=1e-7)
        np.testing.assert_allclose(
            ours.variance[start:], np.diagonal(covariance)[start:, order], rtol=1e-6, atol=1e-9
        )
    return model.series(smoothed, inputs=inputs)


@pytest.mark.parametrize(
    ("y", "parts", "settings"),
    [
        (nile.load_pandas().data["volume"].to_numpy(), (), {"level": "llevel"}),
        (
            carbon_dioxide(),
            (c.Level(), c.Slope(), c.Seasonal(4), c.Noise()),
            {"level": "lltrend", "seasonal": 4},
        ),
    ],
    ids=["nile", "seasonal"],
)
def test_estimates_and_states_match_statsmodels(y, parts, settings):
    fit = jf.fit(Structural.from_data(y, *parts), y)
    names = ["noise.scale", "level.scale", "slope.scale", "seasonal.scale"][: len(fit.params)]
    peer = peer_of(y, **settings)
    with warnings.catch_warnings(action="ignore"):
        best = peer.fit(disp=False, method="nm", maxiter=5000, xtol=1e-7, ftol=1e-10)
    scales, errors = (np.array([values[name] for name in names]) for values in (fit.params, fit.std_errors))
    np.testing.assert_array_less(np.abs(scales - np.sqrt(best.params)), 0.02 * errors)
    at_ours = peer.smooth(scales**2)
    series = assert_same_states(fit.model, y, at_ours)
    np.testing.assert_allclose(series["level"].mean, at_ours.level.smoothed, rtol=1e-8)
    np.testing.assert_allclose(
        series["signal"].mean, at_ours.smoother_results.smoothed_forecasts[0], rtol=1e-8
    )


def test_harmonics_a_smooth_trend_and_regression_match_statsmodels():
    y, x = carbon_dioxide()[:60], RNG.standard_normal((60, 2))
    model = Structural(
        c.Regression(2, name="x"),
        c.Noise(0.3),
        c.Seasonal(4.5, 0.1, harmonics=2),
        c.Slope(0.05),
        c.Level(None),
    )
    assert list(model.params) == ["slope.scale", "seasonal.scale", "noise.scale"]
    settings = {
        "level": "strend",
        "freq_seasonal": [{"period": 4.5, "harmonics": 2}],
        "mle_regression": False,
    }
    peer = peer_of(y, exog=x, **settings).smooth(np.array([0.3, 0.05, 0.1]) ** 2)
    series = assert_same_states(model, y, peer, {"x": x})
    seasonal, coefficients = peer.freq_seasonal[0], peer.regression_coefficients.smoothed.T
    np.testing.assert_allclose(series["seasonal"].mean, seasonal.smoothed, atol=1e-7)
    np.testing.assert_allclose(series["slope"].mean, peer.trend.smoothed, atol=1e-7)
    np.testing.assert_allclose(series["regression.coefficients"].mean, coefficients, atol=1e-7)
    np.testing.assert_allclose(series["regression"].mean, (coefficients * x).sum(axis=1), atol=1e-7)
    spread = np.sqrt(peer.smoothed_state_cov[np.ix_([2, 4], [2, 4])].sum(axis=(0, 1)))
    np.testing.assert_allclose(
        series["seasonal"].quantile(0.9), stats.norm.ppf(0.9, seasonal.smoothed, spread), atol=1e-6
    )


def test_stationary_components_have_their_stated_autocovariances():
    model = Structural(c.Cycle(7.0, 1.2, 0.8), c.Cycle(3.0, 0.4, 0.5), c.AR1(-0.6, 0.7), c.MA1(0.5, 0.9))
    lag = np.arange(len(SHORT))
    cycles = 1.44 * 0.8**lag * np.cos(2 * np.pi * lag / 7) + 0.16 * 0.5**lag * np.cos(2 * np.pi * lag / 3)
    covariances = cycles + 0.49 * (-0.6) ** lag + 0.81 * ((lag == 0) + 0.4 * (lag == 1))
    expected = stats.multivariate_normal.logpdf(SHORT, cov=linalg.toeplitz(covariances))
    np.testing.assert_allclose(jf.log_likelihood(model, SHORT), expected, rtol=1e-10)
    assert model.params["cycle.1.period"] == 3
    assert repr(model).endswith("AR1(phi=-0.6, scale=0.7), MA1(theta=0.5, scale=0.9))")


def test_all_harmonics_span_the_same_fixed_pattern_as_dummies():
    first, second = (Structural(c.Level(), c.Seasonal(4, None, harmonics=h), c.Noise()) for h in (None, 2))
    np.testing.assert_allclose(jf.log_likelihood(first, SHORT), jf.log_likelihood(second, SHORT), rtol=1e-10)


def test_multivariate_local_level():
    q, r = np.array([[0.5, 0.3], [0.3, 0.4]]), np.array([[1.0, -0.2], [-0.2, 0.6]])
    model = Structural(c.MultivariateLevel(q), c.MultivariateNoise(r))
    y = RNG.standard_normal((20, 2))
    y[5, 0] = np.nan
    result, exact = jf.filter(model, y), textbook_kalman(y[1:], y[0], q + r, np.eye(2), q, np.eye(2), r)
    np.testing.assert_allclose(result.log_likelihood, exact.log_likelihood)
    np.testing.assert_allclose(model.series(result)["level"].variance[1:], exact.variance)
    assert Structural.from_data(y).params["level.covariance"].shape == (2, 2)


def test_volatility_in_every_shock_of_two_series():
    """Given the volatilities the changes are jointly normal, so the prior serves as an importance sampler."""
    q, r = np.array([[0.5, 0.3], [0.3, 0.4]]), np.array([[1.0, -0.2], [-0.2, 0.6]])
    level, noise = (
        c.MultivariateLevel(q, volatility=c.Volatility(0.8)),
        c.MultivariateNoise(r, volatility=c.Volatility(0.6, 0.7)),
    )
    model, y = (
        Structural(level, noise, volatility=c.Volatility(0.5)),
        np.array([[0.0, 1.0], [2.0, 0.5], [-1.5, 3.0]]),
    )
    count = 200_000
    h = np.random.default_rng(1).standard_normal((3, count, 5)) * [0.8, 0.8, 0.6, 0.6, 0.5]
    h[0] *= np.array([0, 0, 1, 1, 0]) / np.sqrt(1 - 0.49)
    for t in (1, 2):
        h[t] += h[t - 1] * [1, 1, 0.7, 0.7, 1]
    s = np.exp((h[..., :4] + h[..., 4:]) / 2)
    steps, errors = (m * v[..., None] * v[..., None, :] for m, v in ((q, s[..., :2]), (r, s[..., 2:])))
    spread = np.block(
        [[steps[0] + errors[0] + errors[1], -errors[1]], [-errors[1], steps[1] + errors[1] + errors[2]]]
    )
    changes = np.diff(y, axis=0).ravel()
    logs = -(np.linalg.inv(spread) @ changes @ changes + np.linalg.slogdet(2 * np.pi * spread)[1]) / 2

    def one(key):
        result = jf.filter(model, y, key=key)
        assert isinstance(result.method, MixtureKalman)
        return jnp.append(result.log_likelihood, model.series(result)["noise.volatility"].mean[-1])

    draws = jax.jit(jax.vmap(one))(keys(48))
    expected = [
        special.logsumexp(logs) - np.log(count),
        *special.softmax(logs) @ s[2, :, 2:] * np.sqrt(np.diag(r)),
    ]
    assert np.all(draws.std(axis=0) < 0.1)
    assert_mean_close(draws, expected, slack=draws.std(axis=0) / 4)


@pytest.mark.slow
def test_a_volatility_that_stands_still_changes_nothing():
    def build(volatility):
        parts = (
            c.Level(0.5, volatility=volatility),
            c.Regression(1, 0.1, volatility=volatility),
            c.AR1(volatility=volatility),
        )
        return Structural(*parts, c.Noise(0.7, volatility=volatility))

    x, still, plain = RNG.standard_normal(len(SHORT)), build(c.Volatility(0.0)), build(None)
    found = still.series(
        jf.smooth(still, SHORT, MixtureKalman(4), key=keys(1)[0], inputs=x, num_paths=2), inputs=x
    )
    for name, expected in plain.series(jf.smooth(plain, SHORT, inputs=x), inputs=x).items():
        np.testing.assert_allclose(found[name].log_likelihood, expected.log_likelihood)
        np.testing.assert_allclose(found[name].mean, expected.mean, atol=1e-9)
        np.testing.assert_allclose(found[name].variance, expected.variance, atol=1e-9)
    np.testing.assert_allclose(found["noise.volatility"].paths, 0.7)
    np.testing.assert_allclose(
        found["signal"].paths, sum(found[name].paths for name in ("level", "ar", "regression"))
    )


def test_starting_values_follow_the_units_and_ignore_fixed_patterns():
    x = RNG.standard_normal(len(SHORT))
    parts = c.Level(), c.Seasonal(3), c.Regression(1, 1.0), c.AR1(0.2), c.Noise()
    plain = Structural.from_data(SHORT, *parts, inputs=x).params
    moved = Structural.from_data(100 * SHORT + 1e4 * (x + np.arange(len(x)) % 3), *parts, inputs=x).params
    for name, value in plain.items():
        assert moved[name] == pytest.approx(value * (100 if name.endswith("scale") else 1))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Structural(c.Noise()), "other than noise"),
        (lambda: Structural(c.Level, c.Noise()), "takes instances"),
        (lambda: Structural(c.Slope()), "needs a Level"),
        (lambda: Structural(c.Level(), c.Level()), "at most one level"),
        (
            lambda: Structural(c.MultivariateLevel(np.eye(2)), c.MultivariateNoise(np.eye(3))),
            "numbers of series",
        ),
        (lambda: c.Level(-1.0), "scale"),
        (lambda: c.Level([1.0, 2.0]), "one number"),
        (lambda: c.Level(None, volatility=c.Volatility()), "no shocks"),
        (lambda: c.Level(volatility=0.2), "must be a components.Volatility"),
        (lambda: c.AR1(scale=None), "needs a value"),
        (lambda: c.Seasonal(1), "at least 2"),
        (lambda: c.Seasonal(52.18), "harmonics"),
        (lambda: c.Seasonal(4, harmonics=3), "at most 2"),
        (lambda: c.MultivariateLevel(1.0), "matrix"),
        (lambda: jf.filter(Structural(c.Regression(2), c.Noise()), SHORT), "pass inputs="),
        (lambda: jf.filter(Structural(c.Regression(2), c.Noise()), SHORT, inputs=SHORT), "1 columns"),
        (lambda: jf.filter(Structural(c.Regression(), c.Noise()), SHORT, inputs={"a": SHORT}), "entries"),
        (lambda: Structural.from_data(np.ones(9)), "constant"),
        (lambda: Structural.from_data(np.eye(9), c.Level()), "9 series"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
