"""Sandwich errors, which allow for serially correlated scores."""

import numpy as np
import pytest
from scipy import signal

import jaxfilter as jf
from jaxfilter.inference.mle.long_run import long_run_covariance

MIXING = np.array([[1.0, 0.5], [-200.0, 300.0]])


@pytest.mark.parametrize(("ar", "ma"), [(0.0, 0.0), (0.8, 0.0), (0.6, -0.4), (0.0, 0.7)])
def test_the_long_run_covariance_of_an_arma_process(ar, ma):
    rng, found = np.random.default_rng(0), []
    for _ in range(10):
        white = rng.normal(size=(20_000, 2))
        white[:, 0] = signal.lfilter([1, ma], [1, -ar], white[:, 0]) * (1 - ar) / (1 + ma)
        found.append(
            np.linalg.solve(MIXING, np.linalg.solve(MIXING, long_run_covariance(white @ MIXING.T)).T)
        )
    # The kernel leaves a bias of half its deviation, which is at most 3% here.
    np.testing.assert_allclose(np.mean(found, axis=0) / 20_000, np.eye(2), atol=0.015 + 4 * 0.03 / 10**0.5)


def test_missing_times_and_repeated_scores_do_no_harm():
    scores = np.random.default_rng(0).normal(size=(100, 1))
    holed = np.insert(np.hstack([scores, scores]), [0, 50, 100], 0.0, axis=0)
    np.testing.assert_allclose(long_run_covariance(holed), np.full((2, 2), long_run_covariance(scores)))


@pytest.mark.slow
def test_a_kalman_quasi_likelihood_has_the_errors_of_the_theory():
    """The asymptotic covariance is that of Dunsmuir (1979), for noise with a fourth cumulant."""
    length, rng = 50_000, np.random.default_rng(1)
    noise = rng.standard_normal(length) * np.where(rng.random(length) < 0.1, 5, 1) / 3.4**0.5
    fit = jf.fit(
        jf.models.LocalLevel, np.cumsum(0.5 * rng.standard_normal(length)) + noise, std_errors="sandwich"
    )
    gain = 2 - 2 * np.cos(np.linspace(0, np.pi, 20_001))
    slopes = np.stack([2 * gain, np.ones_like(gain)]) / (gain + 0.25)
    information, cumulant = (
        slopes @ slopes.T / gain.size / 2,
        (slopes * gain / (gain + 0.25)).mean(axis=1) / 2,
    )
    inverse, kurtosis = np.linalg.inv(information), 3 * (0.9 + 0.1 * 625) / 3.4**2 - 3
    expected = np.sqrt(
        np.diag(inverse + kurtosis * np.outer(inverse @ cumulant, inverse @ cumulant)) / length
    )
    # An error rests on a fourth moment, and so has itself a relative error of 2.5%.
    np.testing.assert_allclose(list(fit.std_errors.values()), expected, rtol=0.1)
