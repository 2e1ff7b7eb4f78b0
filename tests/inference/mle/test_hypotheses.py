"""Wald and likelihood-ratio tests, and the bootstrap."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import jaxfilter as jf
from jaxfilter import components as c
from jaxfilter import distributions as dist
from jaxfilter.inference.mle.refits import Refits
from jaxfilter.models import LocalLevel, Structural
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

KEY, NILE = jax.random.key(0), jf.data.nile().to_numpy(float)
RATIOS = np.append(0, np.geomspace(1e-5, 100, 3000))


@pytest.fixture(scope="module")
def nile():
    return jf.fit(LocalLevel, NILE)


@pytest.fixture(scope="module")
def dammed():
    return jf.fit(with_regression(), flow(), inputs=regressors())


def exact_statistic(y):
    heights = concentrated(y, RATIOS)
    return 2 * (heights.max(axis=-1) - heights[..., 0])


def test_wald_tests_of_coefficients_equal_statsmodels(dammed):
    theirs = sm.tsa.UnobservedComponents(
        flow().to_numpy(),
        "llevel",
        exog=regressors().to_numpy(),
        mle_regression=False,
        use_exact_diffuse=True,
    ).smooth([dammed.params["noise.scale"] ** 2, dammed.params["level.scale"] ** 2])
    mean, covariance = theirs.smoothed_state[1:, -1], theirs.smoothed_state_cov[1:, 1:, -1]
    expected = mean @ np.linalg.solve(covariance, mean)
    for null in (
        {"regression.coefficients": 0},
        lambda m: [m.params[DAM], m.params[WAVE], 2 * m.params[DAM]],
    ):
        test = jf.wald_test(dammed, null)
        np.testing.assert_allclose(test[:3], [expected, stats.chi2.sf(expected, 2), 2], rtol=1e-6)


@pytest.mark.slow
def test_the_likelihood_ratio_of_coefficients_equals_statsmodels_by_either_route(dammed):
    def maximum(exog):
        model = sm.tsa.UnobservedComponents(flow().to_numpy(), "llevel", exog=exog, use_exact_diffuse=True)
        start = model.untransform_params(model.fit(disp=False).params)
        settings = {"method": "Nelder-Mead", "options": {"xatol": 1e-6, "fatol": 1e-10, "maxfev": 4000}}
        return -optimize.minimize(lambda x: -model.loglike(x, transformed=False), start, **settings).fun

    x = regressors()
    expected = 2 * (maximum(x.to_numpy()) - maximum(x[["wave"]].to_numpy()))
    smaller = jf.fit(Structural(c.Level(30.0), c.Regression(), c.Noise(99.0)), flow(), inputs=x[["wave"]])
    for arguments in [(dammed, {DAM: 0.0}), (dammed, smaller), (smaller, dammed)]:
        test = jf.likelihood_ratio_test(*arguments)
        np.testing.assert_allclose(test[:3], [expected, stats.chi2.sf(expected, 1), 1], rtol=1e-6)


def test_a_boundary_has_the_exact_law_of_its_statistic():
    rng = np.random.default_rng(0)
    law = exact_statistic(rng.normal(size=(5000, 100)))
    y = rng.normal(size=100) + 0.1 * np.cumsum(rng.normal(size=100))
    fit = jf.fit(LocalLevel, y)
    test = jf.likelihood_ratio_test(fit, {"level_scale": 0}, key=KEY, num_replications=1999)
    assert test.statistic == pytest.approx(exact_statistic(y), abs=1e-4)
    exact = np.mean(law >= test.statistic)
    assert abs(test.p_value - exact) < 4 * np.sqrt(exact * (1 - exact) * (1 / 1999 + 1 / 5000)) + 1 / 2000
    held = jf.fit(LocalLevel, y, fixed={"level_scale": 0.0})
    rough = jf.likelihood_ratio_test(fit, held, num_replications=0)
    assert rough[1:4] == (pytest.approx(stats.chi2.sf(test.statistic, 1) / 2), 1, "chi-squared mixture")
    assert jf.likelihood_ratio_test(fit, held).distribution == "simulated"


def test_an_estimate_on_the_nulls_boundary_rejects_nothing():
    fit, _ = white_noise_fit()
    for test in (jf.likelihood_ratio_test, jf.wald_test):
        assert test(fit, {"level_scale": 0.0}).p_value == 1
    with pytest.raises(ValueError, match="no standard error"):
        jf.wald_test(fit, {"level_scale": 0.5})


@pytest.mark.slow
def test_wald_on_a_boundary_is_simulated_and_an_open_end_can_be_tested(nile):
    test = jf.wald_test(nile, {"level_scale": 0.0}, key=KEY, num_replications=39)
    assert test.statistic == pytest.approx((nile.params["level_scale"] / nile.std_errors["level_scale"]) ** 2)
    assert (test.distribution, test.num_replications, test.p_value <= 0.1) == ("simulated", 39, True)
    walk = jf.likelihood_ratio_test(nile, {"noise_scale": 0.0}, num_replications=0)
    assert walk.statistic == pytest.approx(2 * (nile.log_likelihood - concentrated(NILE, 1e12)), abs=1e-6)


@pytest.mark.slow
def test_a_null_that_leaves_nothing_to_estimate(nile):
    null = {"noise_scale": 100.0, "level_scale": 30.0}
    expected = 2 * (nile.log_likelihood - float(jf.log_likelihood(LocalLevel(**null), NILE)))
    assert jf.likelihood_ratio_test(nile, null)[:3] == pytest.approx((expected, np.exp(-expected / 2), 2))
    assert jf.likelihood_ratio_test(nile, null, num_replications=99).p_value < 0.05


def test_tests_that_mean_nothing_are_refused(nile, dammed):
    for null, error, cause in [
        ({"level": 0.0}, ValueError, "Unknown parameter 'level'"),
        ({"level_scale": -1.0}, ValueError, "between 0 and inf"),
        ({"level_scale": [0.0, 1.0]}, ValueError, "1 number"),
        ({}, TypeError, "map names to values"),
        (jf.fit(LocalLevel, 2 * NILE), ValueError, "do not score the same observations"),
        (nile, ValueError, "neither nests the other"),
    ]:
        with pytest.raises(error, match=cause):
            jf.likelihood_ratio_test(nile, null)
    with pytest.raises(TypeError, match="takes the Fit"):
        jf.wald_test(nile.model, {"level_scale": 1.0})
    with pytest.raises(ValueError, match="contradict"):
        jf.wald_test(nile, lambda m: [m.level_scale, m.level_scale - 1])


def test_each_bootstrap_fit_is_the_maximum_for_its_series(nile):
    def statistic(model, y):
        return {"ratio": (model.level_scale / model.noise_scale) ** 2, "y": y}

    found = jf.bootstrap(nile, statistic, key=KEY, num_replications=300)
    y, ratios = found.draws["y"], found.draws["ratio"]
    reached = np.array([concentrated(*each) for each in zip(y, ratios, strict=True)])
    # A local level's likelihood has two maxima for about one series in a hundred.
    assert np.mean(reached > concentrated(y, RATIOS).max(axis=1) - 1e-5) > 0.98
    np.testing.assert_array_equal(found.estimate["y"], NILE)
    noise, level = nile.params["noise_scale"] ** 2, nile.params["level_scale"] ** 2
    assert abs(y[:, 0].mean() - jf.smooth(nile.model, NILE).mean[0]) < 4 * np.sqrt(noise / 300)
    assert stats.kstest(np.diff(y)[:, ::2].ravel() / np.sqrt(2 * noise + level), "norm").pvalue > 1e-3


def test_the_default_statistic_and_the_summaries(nile):
    found, more = (jf.bootstrap(nile, key=KEY, num_replications=count) for count in (39, 50))
    draws, row = found.draws["level_scale"], found.to_frame(0.9).loc["level_scale"]
    np.testing.assert_allclose(draws, more.draws["level_scale"][:39])
    assert (found.estimate, found.num_failed) == (nile.params, 0)
    expected = [draws.mean() - row["estimate"], draws.std(ddof=1), *np.sort(draws)[[1, -2]]]
    np.testing.assert_allclose(row[1:], expected)
    with pytest.raises(ValueError, match="needs a key"):
        jf.bootstrap(nile)
    with pytest.raises(TypeError, match="must return numbers"):
        jf.bootstrap(nile, lambda model: "high", key=KEY)


@pytest.mark.slow
def test_bootstrapped_coefficients_centre_on_their_estimates_and_holes_stay():
    y = flow().mask(np.arange(100) % 9 == 4)
    fit = jf.fit(
        with_regression(),
        y,
        inputs=regressors(),
        fixed=[
            "level.scale",
        ],
    )
    found = jf.bootstrap(fit, lambda m, y: [m.params[DAM], np.isnan(y).sum()], key=KEY, num_replications=400)
    error = fit.to_frame()["std_error"][DAM]
    assert abs(found.draws[0].mean() - fit.coefficients[DAM]) < 4 * error / 20
    assert found.std_error[0] == pytest.approx(error, rel=4 / np.sqrt(800))
    assert set(found.draws[1]) == {11}
    assert list(jf.bootstrap(fit, key=KEY, num_replications=2).draws) == ["noise.scale", DAM, WAVE]


class Counts(jf.Model):
    level: float = jf.param()

    def initial(self):
        return dist.Normal(0.0, 0.4)

    def transition(self, x, u):
        return dist.Normal(0.6 * x, 0.32)

    def observation(self, x, u):
        return dist.Poisson(jax.numpy.exp(self.level + x))


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, jf.filters.Continuous(128)], ids=repr)
def test_a_bootstrap_of_counts_has_the_spread_that_the_information_gives(method):
    y = jf.simulate(Counts(1.0), 80, key=KEY).observations
    fit = jf.fit(Counts(1.0), y, method, key=KEY)
    found = jf.bootstrap(fit, key=KEY, num_replications=100)
    assert found.std_error["level"] == pytest.approx(fit.std_errors["level"], rel=4 / np.sqrt(200))
    assert abs(found.to_frame()["bias"]["level"]) < 4 * fit.std_errors["level"] / 10


@pytest.mark.slow
def test_many_fits_share_one_program_and_agree_with_single_ones():
    model = NoisyAR()
    fit = jf.fit(model, model.draw(100), fixed=["noise"], priors={"phi": dist.Normal(0.5, 0.2)})
    y = np.array([model.draw(100, seed=seed) for seed in range(3)] + [np.full(100, np.inf)])
    arguments = {"fixed": ["noise"], "priors": {"phi": dist.Normal(0.5, 0.2)}}
    expected = [jf.fit(model, one, **arguments).log_likelihood for one in y[:3]]
    for count in (4, 5000):
        found = Refits(*fit._sample.problem(fit.model, fit.fixed), fit._sample, count)(y)
        np.testing.assert_allclose(found.log_likelihoods, [*expected, np.nan], atol=2e-3)
