"""Functions of the estimates: `Fit.derive`, and `profile` of a function."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import jaxfilter as jf
from jaxfilter.models import LocalLevel
from tests.inference.mle.nile import (
    DAM,
    WAVE,
    concentrated,
    flow,
    regressors,
    white_noise_fit,
    with_regression,
)
from tests.reference import NoisyAR

NILE = jf.data.nile().to_numpy(float)


def ratio(model):
    return (model.level_scale / model.noise_scale) ** 2


@pytest.fixture(scope="module")
def fit():
    return jf.fit(LocalLevel, NILE)


def ratio_interval_end(y, low, high):
    top = -optimize.minimize_scalar(
        lambda q: -concentrated(y, q), bounds=(0, 1), options={"xatol": 1e-10}
    ).fun
    return optimize.brentq(lambda q: 2 * (top - concentrated(y, q)) - stats.chi2.ppf(0.95, 1), low, high)


def test_the_variances_have_the_errors_that_statsmodels_gives(fit):
    found = fit.derive(lambda model: [model.noise_scale**2, model.level_scale**2])
    theirs = sm.tsa.UnobservedComponents(NILE, "llevel", use_exact_diffuse=True)
    # Its own Hessian is a one-sided difference, so its exact score is differenced here.
    steps = 1e-5 * np.diag(found.estimate)
    bends = [
        (theirs.score(found.estimate - h) - theirs.score(found.estimate + h)) / (2 * h.max()) for h in steps
    ]
    np.testing.assert_allclose(found.covariance, np.linalg.inv(bends), rtol=1e-6)
    np.testing.assert_allclose(found.std_error, np.sqrt(np.diag(found.covariance)))


def test_a_function_of_one_parameter_has_that_parameters_interval(fit):
    found = fit.derive(lambda model: 1 / math.sqrt(model.level_scale), level=0.8)
    np.testing.assert_allclose(found.interval, np.array(fit.intervals(0.8)["level_scale"])[::-1] ** -0.5)
    assert found.std_error == pytest.approx(fit.std_errors["level_scale"] * found.estimate**3 / 2, rel=1e-6)


def test_a_ratio_of_coefficients():
    fit = jf.fit(with_regression(), flow(), inputs=regressors())
    found, (a, b) = fit.derive(lambda m: m.params[DAM] / m.params[WAVE]), fit.coefficients.values()
    slopes = np.array([1 / b, -a / b**2])
    assert found.estimate == pytest.approx(a / b)
    assert found.std_error == pytest.approx(np.sqrt(slopes @ fit.coefficient_covariance @ slopes), rel=1e-6)


@pytest.mark.parametrize("function", [ratio, lambda model: float(ratio(model))], ids=["jax", "python"])
def test_the_profile_of_a_ratio_is_the_concentrated_likelihood(fit, function):
    found = jf.profile(fit.model, NILE, parameter=function, grid=[0.02, 0.3, -1.0])
    expected = ratio_interval_end(NILE, 1e-4, 0.1), ratio_interval_end(NILE, 0.1, 5)
    np.testing.assert_allclose(found.interval, expected, rtol=2e-3)
    heights = [concentrated(NILE, 0.02), concentrated(NILE, 0.3), -np.inf]
    np.testing.assert_allclose(found.log_likelihoods, heights, atol=1e-3)


def test_with_an_estimate_on_its_boundary(tmp_path):
    fit, y = white_noise_fit()
    variance = fit.derive(lambda model: model.noise_scale**2)
    assert variance.std_error == pytest.approx(y.var(ddof=1) * np.sqrt(2 / 99), rel=1e-4)
    assert variance.notes == ()
    total = fit.derive(lambda model: model.noise_scale**2 + model.level_scale**2)
    assert total.std_error == pytest.approx(variance.std_error)
    assert "profile likelihood" in total.notes[0]
    with pytest.warns(jf.FitWarning, match="boundary"):
        found = fit.derive(ratio)
    assert math.isnan(found.std_error)
    np.testing.assert_allclose(found.interval, [0, ratio_interval_end(y, 1e-6, 1)], rtol=2e-3, atol=1e-8)
    jf.save(fit, tmp_path / "fit.json")
    with pytest.warns(jf.FitWarning, match="use jf.profile"):
        assert np.isnan(jf.load(tmp_path / "fit.json").derive(ratio).interval).all()


@pytest.mark.slow
def test_the_profile_of_a_half_life_is_that_of_its_coefficient():
    def half_life(model):
        return jnp.log(0.5) / jnp.log(model.phi)

    y = NoisyAR().draw(200)
    plain, found = (jf.profile(NoisyAR(), y, parameter=each) for each in ("phi", half_life))
    assert found.parameter == "half_life"
    np.testing.assert_allclose(found.interval, np.log(0.5) / np.log(plain.interval), rtol=3e-3)


@pytest.mark.slow
def test_a_function_that_checks_its_argument_sees_only_valid_models():
    truth = jf.models.MarkovRegression([[0.9, 0.1], [0.2, 0.8]], intercept=[0.0, 3.0], scale=1.0)
    rng = np.random.default_rng(0)
    fit = jf.fit(truth, 3 * (np.cumsum(rng.random(200) < 0.15) % 2) + rng.normal(size=200))
    name = next(name for name, value in fit.params.items() if np.ndim(value) == 2)
    found = fit.derive(lambda model: jf.expected_durations(model.params[name]))
    np.testing.assert_allclose(found.std_error, np.diag(fit.std_errors[name]) * found.estimate**2, rtol=1e-5)


def test_bad_functions_are_refused(fit):
    with pytest.raises(TypeError, match="function of the model"):
        fit.derive("level_scale")
    with pytest.raises(TypeError, match="number or an array"):
        fit.derive(lambda model: {"a": 1.0})
    with pytest.raises(ValueError, match="one number, not 2"):
        jf.profile(fit.model, NILE, parameter=lambda model: [1.0, 2.0])
    with pytest.raises(ValueError, match="change with the free parameters"):
        jf.profile(fit.model, NILE, parameter=lambda model: 1.0)
