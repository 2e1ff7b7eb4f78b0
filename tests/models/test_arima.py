"""ARIMA against statsmodels' SARIMAX, and against its definition."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tsa.arima_process import arma_acovf
from statsmodels.tsa.statespace.sarimax import SARIMAX

import jaxfilter as jf
from jaxfilter import components as c
from jaxfilter.core.lag_constraints import invertible, stationary
from jaxfilter.models import Structural

slow = pytest.mark.slow
Y = np.cumsum(np.random.default_rng(0).normal(size=48))


def orders(part):
    return {"order": (part.p, part.d, part.q), "seasonal_order": part.seasonal or (0, 0, 0, 0)}


def values(part):
    lags = [part.params.get(name, []) for name in ("ar", "ma", "seasonal_ar", "seasonal_ma")]
    return np.hstack([*lags, part.scale**2])


def sarimax(part, y, **options):
    """With a tolerance it would stop updating a covariance that has nearly settled."""
    return SARIMAX(y, **orders(part), **options, tolerance=0)


@pytest.mark.parametrize(
    "part",
    [
        c.ARIMA(d=1, ar=[0.5, -0.3], ma=[0.4], scale=0.8, mean=0.2),
        *(
            pytest.param(part, marks=slow)
            for part in (
                c.ARIMA(mean=1.0),
                c.ARIMA(d=2),
                c.ARIMA(ar=0.9, mean=-2.0),
                c.ARIMA(ma=[0.5, 0.2, 0.3], mean=None),
                c.ARIMA(d=1, ma=-0.4, seasonal=(0, 1, 1, 12), seasonal_ma=-0.6),
                c.ARIMA(
                    ar=0.7, ma=0.2, seasonal=(2, 1, 1, 4), seasonal_ar=[0.3, 0.2], seasonal_ma=0.5, mean=0.3
                ),
                c.ARIMA(ar=[1.98, -0.9801], ma=[-0.3, 0.1, 0.1, 0.2], mean=None),
            )
        ),
    ],
    ids=repr,
)
def test_the_likelihood_is_that_of_the_differences(part):
    reference = sarimax(part, Y, simple_differencing=True)
    plain = {
        "order": (part.p, 0, part.q),
        "seasonal_order": (reference.seasonal_order[0], 0, *reference.seasonal_order[2:]),
    }
    expected = SARIMAX(reference.endog - (part.mean or 0), **plain, tolerance=0).loglike(values(part))
    assert jf.log_likelihood(Structural(part), Y) == pytest.approx(expected, abs=1e-7)


@slow
def test_gaps_regressors_noise_and_forecasts():
    part = c.ARIMA(d=1, ar=0.4, ma=0.3, seasonal=(0, 1, 1, 4), seasonal_ma=-0.5)
    y, x = Y.copy(), np.random.default_rng(1).normal(size=(54, 2))
    y[[1, 9, 20, 21, 47]] = np.nan
    options = {"use_exact_diffuse": True, "mle_regression": False, "measurement_error": True}
    reference = sarimax(part, y, exog=x[:48], **options).smooth([0.4, 0.3, -0.5, 0.25, 1.0])
    model = Structural(part, c.Regression(2), c.Noise(0.5))
    spent = reference.filter_results.forecasts_error_diffuse_cov[0, 0] > 1e-9
    assert jf.log_likelihood(model, y, inputs=x[:48]) == pytest.approx(
        reference.llf_obs[~spent].sum(), abs=1e-7
    )
    ahead = jf.forecast(model, y, horizon=6, inputs=x[:48], future_inputs=x[48:])
    expected = reference.get_forecast(6, exog=x[48:])
    np.testing.assert_allclose(
        [ahead.mean, ahead.variance], [expected.predicted_mean, expected.var_pred_mean]
    )
    signal = model.series(jf.smooth(model, y, inputs=x[:48]), inputs=x[:48])["signal"]
    np.testing.assert_allclose(signal.mean, reference.smoother_results.smoothed_forecasts[0], atol=1e-7)


@slow
def test_a_mean_and_a_drift_reach_series_and_forecasts():
    model = Structural(c.ARIMA(ar=0.5, mean=3.0))
    found = model.series(jf.smooth(model, Y, num_paths=2, key=jax.random.key(0)))
    for each in (found["arima"].mean, found["signal"].paths[1], found["signal"].quantile([0.1])[:, 0]):
        np.testing.assert_allclose(each, Y, atol=1e-6)
    ahead = jf.forecast(Structural(c.ARIMA(d=1, mean=0.5)), Y, horizon=3)
    np.testing.assert_allclose([ahead.mean, ahead.variance], [Y[-1] + [0.5, 1, 1.5], [1, 2, 3]])


def real_series(name, data_path):
    if name == "nile":
        return jf.data.nile().to_numpy(float)
    if name == "deaths":
        return np.log(pd.read_csv(data_path("uk_road_deaths_monthly.csv")).iloc[:, 1].to_numpy(float))
    series = jf.data.us_macro()[name].to_numpy()
    return 100 * np.log(series) if name == "realgdp" else series


@slow
@pytest.mark.filterwarnings("ignore::jaxfilter.FitWarning")
@pytest.mark.parametrize(
    ("name", "part"),
    [
        ("nile", c.ARIMA(1, 0, 1)),
        ("nile", c.ARIMA(0, 2, 2)),
        ("realgdp", c.ARIMA(2, 1, 2, mean=0.0)),
        ("infl", c.ARIMA(3, 0, 1)),
        ("deaths", c.ARIMA(0, 1, 1, (0, 1, 1, 12))),
        ("deaths", c.ARIMA(2, 0, 0, (1, 1, 1, 12))),
    ],
    ids=str,
)
def test_the_maximum_is_at_least_that_of_statsmodels(name, part, data_path):
    y = real_series(name, data_path)
    fit = jf.fit(Structural.from_data(y, part), y)
    with warnings.catch_warnings(action="ignore"):
        trend = "n" if part.mean is None else "c"
        reference = sarimax(part, y, simple_differencing=True, trend=trend).fit(disp=0, maxiter=500)
    assert fit.converged and fit.num_parameters == len(reference.params)
    assert fit.log_likelihood >= reference.llf - 1e-6


@slow
def test_under_counts_it_agrees_with_sampling_whole_paths():
    counts, part = np.array([2.0, 0, 3, 5, 1, 2]), c.ARIMA(ar=0.5, ma=0.4, scale=0.4, mean=0.7)
    covariances = arma_acovf([1, -0.5], [1, 0.4], 6, 0.16)[np.abs(np.subtract.outer(range(6), range(6)))]
    paths = np.random.default_rng(0).multivariate_normal(np.full(6, 0.7), covariances, 400_000)
    weights = stats.poisson.pmf(counts, np.exp(paths)).prod(axis=1)
    found = jf.filter(Structural(part, c.Poisson()), counts)
    error = np.hypot(stats.sem(weights) / weights.mean(), found.log_likelihood_error)
    assert type(found.method) is jf.filters.Laplace
    assert found.log_likelihood == pytest.approx(np.log(weights.mean()), abs=4 * error)


@pytest.mark.parametrize("constraint", [stationary, invertible], ids=["stationary", "invertible"])
def test_the_constraint_is_that_of_the_roots(constraint):
    rng = np.random.default_rng(0)
    for given in rng.normal(size=(200, 3)):
        inside = np.abs(np.roots([1, *(constraint.sign * given)])).max() < 1
        assert constraint.contains(given) == inside
    free = 2 * rng.normal(size=(200, 3))
    found = jax.jit(jax.vmap(constraint.constrain))(free)
    low, high = constraint.ends((3,))
    assert all(
        constraint.contains(row) and (low < row).all() and (row < high).all() for row in np.asarray(found)
    )
    np.testing.assert_allclose(jax.jit(jax.vmap(constraint.unconstrain))(found), free, rtol=1e-6)


@slow
def test_a_traced_root_on_the_circle_is_a_failure():
    assert jax.jit(lambda x: jf.log_likelihood(Structural(c.ARIMA(ma=x)), Y))(jnp.ones(1)) == -np.inf


def test_starting_values_keep_what_was_given_and_drop_a_second_mean():
    found = Structural.from_data(Y, c.ARIMA(q=1, ar=0.3)).params
    assert (
        found["arima.ar"] == 0.3 and found["arima.ma"] != 0 and found["arima.mean"] == pytest.approx(Y.mean())
    )
    assert "arima.mean" not in Structural.from_data(Y, c.Level(), c.ARIMA(2)).params
    assert "arima.mean" not in Structural.from_data(Y, c.Regression(), c.ARIMA(1), inputs=np.ones(48)).params
    drift = Structural.from_data(Y, c.ARIMA(d=1, mean=0.0)).params["arima.mean"]
    assert drift == pytest.approx(np.diff(Y).mean())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: c.ARIMA(ar=[0.6, 0.5]), "'ar' of ARIMA must be stationary"),
        (lambda: c.ARIMA(seasonal=(0, 0, 1, 4), seasonal_ma=-1.0), "must be invertible"),
        (lambda: c.ARIMA(2, ar=0.5), "1 coefficient.* in ar, but p is 2"),
        (lambda: c.ARIMA(seasonal_ar=0.5), "P in seasonal"),
        (lambda: c.ARIMA((1, 1, 1)), "one by one"),
        (lambda: c.ARIMA(0.5), "p must be a whole number"),
        (lambda: c.ARIMA(1, -1), "d must be at least 0"),
        (lambda: c.ARIMA(seasonal=12), r"must be \(P, D, Q, s\)"),
        (lambda: c.ARIMA(seasonal=(0, 1, 1, 1)), "period s .* at least 2"),
        (lambda: c.ARIMA(1, mean=True), "None for no mean"),
        (lambda: c.ARIMA(1, mean=[1.0, 2.0]), "one number"),
        (lambda: Structural.from_data(Y[:13], c.ARIMA(0, 1, 1, (0, 1, 1, 12))), "fewer differences"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
