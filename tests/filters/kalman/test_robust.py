"""The robust rules against their scalar recursions, written out in NumPy."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxfilter as jf
from jaxfilter.filters import RobustKalman
from jaxfilter.models import ScalarLinear
from tests.reference import NoisyAR, central_score, textbook_kalman

Y = np.array([0.4, -0.9, 5.5, 0.3, np.nan, 30.0, 1.1, -4.0, 0.2, 0.25])
DF, SCALE = 3.0, 0.8
MODEL = ScalarLinear(0.1, 0.9, 1.0, SCALE, loading=1.2, noise=jf.errors.StudentT(DF))


def update(rule, error, variance):
    """The change of the mean, and the new variance."""
    if rule in ("huber", "hampel"):
        s = np.sqrt(1.44 * variance + SCALE**2)
        knots, heights = ([0, 1.5, 99], [0, 1.5, 1.5]) if rule == "huber" else ([0, 2, 6, 99], [0, 2, 0, 0])
        psi, beyond = np.interp([abs(error) / s, abs(error) / s + 1e-6], knots, heights)
        return 1.2 * variance * np.sign(error) * psi / s, variance - (1.2 * variance / s) ** 2 * (
            beyond - psi
        ) / 1e-6
    total = DF * SCALE**2 + error**2
    score, slope = (DF + 1) * error / total, (DF + 1) * (total - 2 * error**2) / total**2
    precision = 1 / variance + 1.44 * max(slope, 0)
    if rule == "gordon-smith":
        precision = max(precision, 1.44 * score / error)
    return 1.2 * score / precision, 1 / precision


@pytest.mark.parametrize("rule", ["huber", "hampel", "west", "gordon-smith"])
def test_each_rule_follows_its_recursion(rule):
    mean, variance, rows = 1.0, 1 / 0.19, []
    for y in Y:
        density = 1.0
        if not np.isnan(y):
            signal = stats.norm(1.2 * mean, 1.2 * np.sqrt(variance))
            x = signal.mean() + signal.std() * np.linspace(-12, 12, 4001)
            density = integrate.trapezoid(signal.pdf(x) * stats.t.pdf(y, DF, x, SCALE), x)
            change, variance = update(rule, y - 1.2 * mean, variance)
            mean += change
        rows.append((mean, variance, np.log(density)))
        mean, variance = 0.1 + 0.9 * mean, 0.81 * variance + 1
    result, (means, variances, increments) = jf.filter(MODEL, Y, RobustKalman(rule)), np.transpose(rows)
    np.testing.assert_allclose(result.mean, means, atol=1e-7)
    np.testing.assert_allclose(result.variance, variances, atol=1e-7)
    np.testing.assert_allclose(result.increments, increments, atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "law", [jf.errors.Laplace(), jf.errors.Cauchy(), jf.errors.ExponentialPower(1.3)], ids=repr
)
@pytest.mark.parametrize("rule", ["huber", "gordon-smith"])
def test_gradient_under_heavy_tails(rule, law):
    model, method = ScalarLinear(0.1, 0.9, 1.0, SCALE, noise=law), RobustKalman(rule)
    score = jax.grad(jf.log_likelihood)(model, Y, method)
    exact = central_score(lambda m: jf.log_likelihood(m, Y, method), model, 1e-7)
    np.testing.assert_allclose(list(score.params.values()), exact, atol=1e-4)


def test_a_vector_state_is_kalman_until_an_outlier_which_hampel_ignores():
    a, c = np.array([[0.7, 0.2], [-0.1, 0.5]]), np.array([1.0, 0.4])
    model = jf.models.LinearGaussian(a, np.eye(2), c, 0.5, np.zeros(2), np.eye(2))
    y = np.array([0.3, -0.5, 100.0, 0.4])
    exact = textbook_kalman(np.where(y > 50, np.nan, y), np.zeros(2), np.eye(2), a, np.eye(2), c, 0.5)
    result = jf.filter(model, y, RobustKalman("hampel"))
    np.testing.assert_allclose(result.mean, exact.mean, atol=1e-12)
    np.testing.assert_allclose(result.variance, exact.variance, atol=1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: RobustKalman("tukey"), "rule must be one of"),
        (lambda: RobustKalman("west", threshold=1), "has no threshold"),
        (lambda: RobustKalman(threshold=0), "must be positive"),
        (lambda: RobustKalman(cutoff=4), "has no cutoff"),
        (lambda: RobustKalman("hampel", cutoff=1), "above the threshold"),
        (
            lambda: jf.filter(jf.models.StochasticVolatility(0.9, 0.3, 1), Y, RobustKalman()),
            "added to the observation",
        ),
    ],
)
def test_bad_settings_name_their_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_an_outlier_that_the_filter_ignores_does_not_reach_the_smoothed_states():
    y = NoisyAR().draw(12)
    found, exact = (np.where(np.arange(12) == 6, value, y) for value in (1000.0, np.nan))
    found, exact = (
        jf.smooth(NoisyAR(), found, RobustKalman("hampel", threshold=5)),
        jf.smooth(NoisyAR(), exact),
    )
    np.testing.assert_allclose([found.mean, found.variance], [exact.mean, exact.variance], atol=1e-10)
