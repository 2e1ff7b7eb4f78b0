"""Vector autoregressions and dynamic factors against statsmodels' VARMAX and DynamicFactor."""

import warnings

import jax
import numpy as np
import pytest
from scipy import linalg, stats
from statsmodels.tsa.statespace.dynamic_factor import DynamicFactor
from statsmodels.tsa.statespace.varmax import VARMAX

import jaxfilter as jf
from jaxfilter import components as c
from jaxfilter.core.lag_constraints import StableMatrices
from jaxfilter.models import Structural

slow = pytest.mark.slow
LAGS = np.array([[[0.5, 0.2], [-0.3, 0.4]], [[0.1, 0.0], [0.2, -0.2]]])
COVARIANCE = np.array([[1.0, 0.3], [0.3, 0.5]])
LOADINGS = np.array([[1.0, 0.0], [0.5, 0.8], [-0.7, 0.3], [0.2, -1.1], [0.9, 0.4]])
NOISE = np.array([0.5, 0.7, 0.4, 0.9, 0.6])


def ragged(count):
    y = np.random.default_rng(count).normal(size=(40, count))
    y[:7, 0] = y[-3:, 1] = y[-1, -1] = y[20] = np.nan
    return y


def growth(*names):
    return 100 * np.log(jf.data.us_macro()[list(names)]).diff().dropna().to_numpy()


@slow
@pytest.mark.parametrize("noise", [(), (0.5, 0.2)])
def test_var_matches_varmax(noise):
    y, mean = ragged(2), np.array([1.0, -2.0])
    reference = VARMAX(y, order=(2, 0), measurement_error=bool(noise), tolerance=0)
    root = np.linalg.cholesky(COVARIANCE)[np.tril_indices(2)]
    found = reference.filter(np.hstack([mean - LAGS.sum(0) @ mean, *np.hstack(LAGS), root, np.square(noise)]))
    model = Structural(
        c.VAR(coefficients=LAGS, covariance=COVARIANCE, mean=mean), *[c.Noise(noise)] * bool(noise)
    )
    assert jf.log_likelihood(model, y) == pytest.approx(found.llf, abs=1e-7)
    np.testing.assert_allclose(jf.forecast(model, y, horizon=4).mean, found.forecast(4))


def factor_pair():
    y = ragged(5)
    reference = DynamicFactor(y - 2, k_factors=2, factor_order=2, tolerance=0)
    model = Structural(c.DynamicFactors(loadings=LOADINGS, coefficients=LAGS, mean=2.0), c.Noise(NOISE))
    return model, y, reference.smooth(np.hstack([LOADINGS.ravel(), NOISE**2, *np.hstack(LAGS)]))


def test_factors_with_ragged_edges_match_dynamic_factor():
    model, y, reference = factor_pair()
    assert jf.log_likelihood(model, y) == pytest.approx(reference.llf, abs=1e-7)


@slow
def test_smoothed_factors_and_nowcasts():
    model, y, reference = factor_pair()
    found, factors = model.series(jf.smooth(model, y)), reference.smoothed_state[:2].T
    np.testing.assert_allclose(found["factors.values"].mean, factors, atol=1e-8)
    np.testing.assert_allclose(
        found["factors.values"].variance, np.diagonal(reference.smoothed_state_cov)[:, :2]
    )
    np.testing.assert_allclose(found["signal"].mean, 2 + factors @ LOADINGS.T, atol=1e-8)


@slow
def test_the_maximum_of_a_var_is_at_least_that_of_statsmodels_in_any_units():
    y, units = growth("realgdp", "realcons", "realinv"), np.array([1e4, 1.0, 1e-4])
    fit, scaled = (jf.fit(Structural.from_data(each, c.VAR(2)), each) for each in (y, y * units[None]))
    with warnings.catch_warnings(action="ignore"):
        reference = VARMAX(y, order=(2, 0)).fit(disp=0, maxiter=1000)
    assert fit.converged and fit.num_parameters == len(reference.params)
    assert fit.log_likelihood >= reference.llf - 1e-6
    assert scaled.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-6)
    np.testing.assert_allclose(scaled.std_errors["var.mean"] / units, fit.std_errors["var.mean"], rtol=1e-3)


@slow
@pytest.mark.filterwarnings("ignore::jaxfilter.FitWarning")
@pytest.mark.parametrize(("count", "order"), [(1, 2), (2, 1)])
def test_the_maximum_of_a_factor_model_is_at_least_that_of_statsmodels(count, order):
    y = growth("realgdp", "realcons", "realinv", "realdpi", "cpi", "m1")
    y = y - y.mean(axis=0)
    y[-2:, 0] = y[:30, 5] = np.nan
    fit = jf.fit(Structural.from_data(y, c.DynamicFactors(count, order, mean=None), c.Noise()), y)
    with warnings.catch_warnings(action="ignore"):
        reference = DynamicFactor(y, k_factors=count, factor_order=order).fit(disp=0, maxiter=1000)
    assert fit.converged and not fit.unidentified
    assert fit.log_likelihood >= reference.llf - 1e-6


@slow
def test_more_parameters_than_times_still_have_standard_errors():
    rng = np.random.default_rng(0)
    loadings = np.append(1.0, rng.normal(size=29))
    truth = Structural(c.DynamicFactors(loadings=loadings, coefficients=[0.6]), c.Noise(np.ones(30)))
    y = np.asarray(jf.simulate(truth, 60, key=jax.random.key(0)).observations)
    fit = jf.fit(Structural.from_data(y, c.DynamicFactors(1), c.Noise()), y)
    assert fit.converged and not fit.notes and fit.num_parameters == 91
    names, at = list(fit.params), np.hstack([np.ravel(x) for x in fit.params.values()])

    def value(numbers):
        parts = jax.numpy.split(numbers, np.cumsum([np.size(x) for x in fit.params.values()])[:-1])
        changed = {n: x.reshape(np.shape(fit.params[n])) for n, x in zip(names, parts, strict=True)}
        return jf.log_likelihood(fit.model.replace(**changed), y)

    expected = np.sqrt(np.diag(np.linalg.inv(-np.asarray(jax.jit(jax.hessian(value))(at)))))
    np.testing.assert_allclose(np.sqrt(np.diag(fit.covariance)), expected, rtol=1e-3)


@slow
@pytest.mark.parametrize("kind", ["var", "factors"])
def test_under_counts_they_agree_with_sampling_whole_paths(kind):
    counts, rng = np.array([[2.0, 0], [3, np.nan], [1, 2]]), np.random.default_rng(0)
    if kind == "var":
        part = c.VAR(coefficients=LAGS[0], covariance=COVARIANCE / 4, mean=[0.5, 0.0])
        shocks, rows = COVARIANCE / 4, np.eye(2)
    else:
        shocks, rows = np.eye(2), LOADINGS[:2] / 2
        part = c.DynamicFactors(loadings=rows, coefficients=LAGS[0], mean=[0.5, 0.0])
    x = rng.multivariate_normal([0, 0], linalg.solve_discrete_lyapunov(LAGS[0], shocks), 400_000)
    weights = 1.0
    for row in counts:
        weights *= np.nanprod(stats.poisson.pmf(row, np.exp(x @ rows.T + [0.5, 0.0])), axis=1)
        x = x @ LAGS[0].T + rng.multivariate_normal([0, 0], shocks, len(x))
    found = jf.smooth(Structural(part, c.Poisson()), counts)
    error = np.hypot(stats.sem(weights) / weights.mean(), found.log_likelihood_error)
    assert found.log_likelihood == pytest.approx(np.log(weights.mean()), abs=4 * error)


@slow
def test_each_factor_has_a_volatility_of_its_own():
    plain, y, reference = factor_pair()
    still = c.DynamicFactors(loadings=LOADINGS, coefficients=LAGS, mean=2.0, volatility=c.Volatility(0.0))
    model = Structural(still, plain.noise)
    result = jf.filter(model, y, jf.filters.MixtureKalman(2), key=jax.random.key(0))
    assert result.log_likelihood == pytest.approx(reference.llf, abs=1e-7)
    np.testing.assert_allclose(model.series(result)["factors.volatility"].mean, np.ones((40, 2)))


def test_traced_and_plain_matrices_are_judged_alike():
    given, constraint = 0.5 * np.random.default_rng(0).normal(size=(100, 2, 2, 2)), StableMatrices()
    expected = [constraint.contains(each) for each in given]
    assert 10 < sum(expected) < 90
    np.testing.assert_array_equal(jax.jit(jax.vmap(constraint.contains))(given), expected)


def test_starting_values_are_near_the_truth():
    rng = np.random.default_rng(0)
    loadings, factors = np.vstack([LOADINGS, rng.normal(size=(25, 2))]), np.zeros((2000, 2))
    for t in range(1, 2000):
        factors[t] = LAGS[0] @ factors[t - 1] + rng.normal(size=2)
    y = 3 + factors @ loadings.T + 0.5 * rng.normal(size=(2000, 30))
    found = Structural.from_data(y, c.DynamicFactors(2), c.Noise()).params
    # A loading has a standard error of about 0.04.
    for name, truth in (("loadings", loadings), ("coefficients", LAGS[:1]), ("mean", 3)):
        np.testing.assert_allclose(found[f"factors.{name}"], truth, atol=0.2)
    np.testing.assert_allclose(found["noise.scale"], np.full(30, 0.5), atol=0.05)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: c.VAR(coefficients=np.eye(2)), "must be stationary"),
        (lambda: c.VAR(1, coefficients=LAGS), r"must have shape \(1, 2, 2\)"),
        (lambda: c.VAR(coefficients=LAGS, covariance=np.eye(3)), r"must have shape \(2, 3, 3\)"),
        (lambda: c.VAR(covariance=COVARIANCE, mean=[1, 2, 3]), r"mean of VAR must have shape \(2,\)"),
        (lambda: c.VAR(coefficients=0.5), "are matrices"),
        (lambda: c.VAR(0), "order must be at least 1"),
        (lambda: Structural(c.VAR(2)), "Give its coefficients, or .*from_data"),
        (lambda: Structural(c.DynamicFactors(2), c.Noise()), "Give its loadings"),
        (lambda: c.DynamicFactors(loadings=LOADINGS[::-1]), "zero above a positive diagonal"),
        (lambda: c.DynamicFactors(loadings=-LOADINGS), "zero above a positive diagonal"),
        (lambda: c.DynamicFactors(3, loadings=LOADINGS), r"must have shape \(5, 3\)"),
        (lambda: Structural.from_data(ragged(2), c.DynamicFactors(3)), "3 factors, but only 2 series"),
        (lambda: Structural.from_data(ragged(3), c.VAR(coefficients=LAGS)), "3 series, but .* describe 2"),
        (lambda: Structural(c.DynamicFactors(loadings=LOADINGS)), "add Noise"),
        (lambda: Structural(c.DynamicFactors(loadings=LOADINGS), c.Noise([1, 2])), "different numbers"),
        (lambda: c.Noise(np.eye(2)), "must be one number"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
