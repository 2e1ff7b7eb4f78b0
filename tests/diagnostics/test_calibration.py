import jax
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from jaxfilter import diagnostics
from tests.reference import NoisyAR


@pytest.fixture(scope="module")
def scores():
    z = NoisyAR(0.5, 0.7, 0.8).draw(200)
    z[[3, 50, 51]] = np.nan
    return z


def test_pearson_and_jarque_bera_match_scipy(scores):
    pit, seen = stats.norm.cdf(scores), scores[~np.isnan(scores)]
    counts = np.bincount((20 * stats.norm.cdf(seen)).astype(int))
    np.testing.assert_allclose(diagnostics.pearson_test(pit), [*stats.chisquare(counts), 19])
    np.testing.assert_allclose(diagnostics.jarque_bera_test(pit), [*stats.jarque_bera(seen), 2])


def test_berkowitz_matches_an_arima_fit_across_gaps(scores):
    ratio = 2 * (sm.tsa.ARIMA(scores, order=(1, 0, 0)).fit().llf - np.nansum(stats.norm.logpdf(scores)))
    found = diagnostics.berkowitz_test(stats.norm.cdf(scores))
    np.testing.assert_allclose(found, [ratio, stats.chi2.sf(ratio, 3), 3], rtol=1e-4)


def test_a_transform_rounded_to_an_end_rejects():
    pit = np.append(np.linspace(0.01, 0.99, 50), [0.0, 1.0])
    assert 0 <= diagnostics.jarque_bera_test(pit).p_value < 1e-6
    assert 0 <= diagnostics.berkowitz_test(pit).p_value < 1e-6


def test_coverage():
    found = diagnostics.coverage_test(np.append(np.arange(400) < 370, np.nan))
    chances = stats.binom.pmf(np.arange(401), 400, 0.95)
    expected = [0.925, 0.95, np.sqrt(0.95 * 0.05 / 400), chances[chances <= chances[370]].sum(), 400]
    np.testing.assert_allclose(found, expected)
    tails = diagnostics.tail_coverage_test(np.append(((np.arange(1000) + 0.5) / 1000) ** 2, np.nan))
    assert (tails["lower"].rate, tails["upper"].rate) == (0.224, 0.025)
    assert max(test.p_value for test in tails.values()) < 0.001


def test_score_differences_match_statsmodels_and_a_paired_test():
    first, second = NoisyAR().draw(300) + 0.2, NoisyAR().draw(300, seed=1)
    found = diagnostics.score_difference_test(first, second)
    settings = {"maxlags": 5, "use_correction": True}
    peer = sm.OLS(first - second, np.ones(300)).fit(cov_type="HAC", cov_kwds=settings)
    np.testing.assert_allclose(found, [*peer.params, *peer.bse, *peer.tvalues, *peer.pvalues, 5])
    first[7] = np.nan
    paired = stats.ttest_rel(first, second, nan_policy="omit").statistic
    assert diagnostics.score_difference_test(first, second, lags=0).statistic == pytest.approx(paired)
    assert diagnostics.score_difference_test(second, second).p_value == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: diagnostics.pearson_test([0.1, 0.2, 0.3, 1.5]), "is 1.5 at index 3"),
        (lambda: diagnostics.pearson_test(np.full((9, 2), 0.5)), "one series"),
        (lambda: diagnostics.berkowitz_test([0.5, np.nan]), "at least 4"),
        (lambda: diagnostics.jarque_bera_test([0.5] * 9), "is the same"),
        (lambda: diagnostics.coverage_test([0.3, 1]), "true or false"),
        (lambda: diagnostics.coverage_test([True], 95), "between 0 and 1"),
        (lambda: diagnostics.score_difference_test([1, 2, 3], [1, 2]), "same outcomes"),
        (lambda: diagnostics.score_difference_test([1, -np.inf], [1, 2]), "infinite at index 1"),
        (lambda: jax.jit(diagnostics.pearson_test)(np.ones(5)), "cannot run inside jit"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
