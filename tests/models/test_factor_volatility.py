import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxfilter as jf
from jaxfilter.core.model import observation_of
from jaxfilter.distributions.operations import log_density
from jaxfilter.models import FactorVolatility

MATRIX = np.array([[1, 0], [0.5, 1], [-0.7, 0.9], [1.2, -0.8], [0.4, 1.5], [0.9, 0.1]])
SCALES = np.array([1.0, 0.8, 0.4, 0.5, 0.3, 0.6, 0.5, 0.4])
MODEL = FactorVolatility(
    [*MATRIX[1:, 0], *MATRIX[2:, 1]], [0.9, 0.8], 0.3, SCALES[:2], 0.7, 0.2, SCALES[2:], num_factors=2
)
PHI, SIGMA = np.array([0.9, 0.8, *[0.7] * 6]), np.array([0.3, 0.3, *[0.2] * 6])


def log_variances(rng, length, count=1):
    paths = [rng.standard_normal((count, 8)) * SIGMA / np.sqrt(1 - PHI**2)]
    for _ in range(length - 1):
        paths.append(PHI * paths[-1] + SIGMA * rng.standard_normal((count, 8)))
    return np.array(paths)


def covariance(x):
    weights = np.hstack([MATRIX, np.eye(6)])
    return weights * (SCALES**2 * np.exp(x))[..., None, :] @ weights.T


def draw(rng, length):
    parts = SCALES * np.exp(log_variances(rng, length)[:, 0] / 2) * rng.standard_normal((length, 8))
    return parts[:, :2] @ MATRIX.T + parts[:, 2:]


def test_the_three_distributions_match_scipy_with_part_of_a_row_missing():
    x, after, y = np.random.default_rng(0).standard_normal((3, 8))
    y, seen = y[:6], np.array([False, True, True, False, True, True])

    def densities(x):
        states = log_density(MODEL.initial(), x), log_density(MODEL.transition(x, None), after)
        return *states, log_density(observation_of(MODEL, x, None), y, seen)

    expected = (
        stats.norm.logpdf(x, 0, SIGMA / np.sqrt(1 - PHI**2)).sum(),
        stats.norm.logpdf(after, PHI * x, SIGMA).sum(),
        stats.multivariate_normal.logpdf(y[seen], cov=covariance(x)[seen][:, seen]),
    )
    np.testing.assert_allclose(jax.jit(densities)(x), expected, rtol=1e-12)


def test_starting_values_find_the_loadings_in_any_units_and_through_gaps():
    rng, units = np.random.default_rng(0), np.array([1, 100, 0.01, 1, 5, 1])
    y = np.where(rng.random((4000, 6)) < 0.1, np.nan, draw(rng, 4000))
    y[7] = np.nan
    start = FactorVolatility.from_data(y * units, num_factors=2)
    # A loading is a slope with an error of about 0.03 here.
    np.testing.assert_allclose(start.loading_matrix / np.outer(units, 1 / units[:2]), MATRIX, atol=0.15)
    scales = np.hstack([start.factor_scale / units[:2], start.noise_scale / units])
    np.testing.assert_array_less(np.abs(np.log(scales / SCALES)), np.log(2))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: FactorVolatility(MATRIX, num_factors=2), "below the diagonal"),
        (lambda: FactorVolatility([1, 2, 3, 4], num_factors=2), "3 for 3 series and 2 more"),
        (lambda: FactorVolatility([1, 2], noise_phi=[0.5, 0.5]), "or 3: one for each series"),
        (lambda: FactorVolatility.from_data(np.arange(9.0)), "use StochasticVolatility"),
        (lambda: FactorVolatility.from_data(np.eye(9, 2), num_factors=2), "more series than factors"),
        (lambda: FactorVolatility.from_data(np.ones((9, 2))), "constant"),
    ],
)
def test_mistakes_are_explained(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.slow
def test_the_likelihood_and_the_volatilities_match_paths_from_the_prior():
    rng = np.random.default_rng(0)
    y, paths = draw(rng, 4), log_variances(rng, 4, 50_000)
    y[1, [0, 4]] = np.nan
    logs = 0
    for row, x in zip(y, paths, strict=True):
        seen = ~np.isnan(row)
        matrices = covariance(x)[:, seen][:, :, seen]
        logs -= (
            np.linalg.slogdet(2 * np.pi * matrices)[1] + np.linalg.inv(matrices) @ row[seen] @ row[seen]
        ) / 2
    weights = special.softmax(logs)
    error, result = np.linalg.norm(weights), jf.smooth(MODEL, y)
    exact = special.logsumexp(logs) - np.log(len(logs))
    assert abs(result.log_likelihood - exact) < 5 * np.hypot(error, result.log_likelihood_error)
    found = MODEL.series(result)["volatility"]
    deviations = weights @ np.sqrt(np.diagonal(covariance(paths), axis1=2, axis2=3))
    allowed = 5 * np.sqrt(found.variance * (1 / found.ess[:, None] + error**2))
    np.testing.assert_array_less(np.abs(found.mean - deviations), allowed)
