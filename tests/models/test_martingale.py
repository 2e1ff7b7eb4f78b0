"""The martingale local level models, against importance sampling from the prior and published figures."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxfilter as jf
from experiments.shephard.setting import in_sample
from jaxfilter.distributions.log_chi_squared import LogChiSquared
from jaxfilter.filters.mixture.mixture_kalman import MixtureKalman
from jaxfilter.models.martingale import MartingaleLocalLevel, StockWatson
from tests.reference import assert_mean_close, central_score, keys

Y = np.array([0.4, 0.9, np.nan, 0.2, 1.4, 1.1])
DRAWS = 144_000


def from_the_prior(model):
    """Shephard's equations (48) to (52) with no resampling: log weights and the paths of the variances."""
    rng = np.random.default_rng(0)
    noise, ratio = np.log([[[0.25]], [[0.3]]] * rng.chisquare(1, (2, 1, DRAWS)))
    first, second = np.pad(rng.standard_normal((2, len(Y) - 1, DRAWS)), ((0, 0), (1, 0), (0, 0))).cumsum(
        axis=1
    )
    second = model.rho * first + np.sqrt(1 - model.rho**2) * second
    if isinstance(model, StockWatson):
        level, noise = noise + ratio + model.theta_level * second, noise + model.theta_noise * first
    else:
        noise = noise + model.theta_sigma * first
        level = noise + ratio + model.theta_q * second
    noise, level = np.exp(noise), np.exp(level)
    mean, variance, logs = Y[0], noise[0] + level[0], 0.0
    for t in range(1, len(Y)):
        if not np.isnan(Y[t]):
            logs += stats.norm.logpdf(Y[t], mean, np.sqrt(variance + noise[t]))
            gain = variance / (variance + noise[t])
            mean, variance = mean + gain * (Y[t] - mean), gain * noise[t]
        variance = variance + level[t]
    return logs, noise, level, mean


@pytest.mark.parametrize(
    "model", [MartingaleLocalLevel(0.6, 0.4, 0.5), StockWatson(0.7, 0.3, -0.4)], ids=type
)
def test_likelihood_and_score(model):
    def exact(model):
        return special.logsumexp(from_the_prior(model)[0]) - np.log(DRAWS)

    def one(key):
        value, score = jax.value_and_grad(jf.log_likelihood)(model, Y, MixtureKalman(2000), key=key)
        return jnp.array([value, *score.params.values()])

    draws = jax.jit(jax.vmap(one))(keys(36))
    assert np.all(draws.std(axis=0) < 0.2)
    # The reference has twice the draws of all runs together, so at most their standard error.
    assert_mean_close(draws, [exact(model), *central_score(exact, model)], slack=3 * draws.std(axis=0) / 6)


@pytest.mark.slow
def test_derived_series_filtered_and_smoothed():
    model = MartingaleLocalLevel(0.6, 0.4, 0.5)
    logs, noise, level, mean = from_the_prior(model)
    weights, q = special.softmax(logs), level / noise
    psi = -2 / (2 + q + np.sqrt(q**2 + 4 * q))
    expected = {
        "noise_volatility": np.sqrt(noise),
        "level_volatility": np.sqrt(level),
        "signal_to_noise": q,
        "moving_average": psi,
        "life_span": np.log(0.1) / np.log(-psi),
    }

    def one(key):
        filtered = model.series(jf.filter(model, Y, MixtureKalman(1000), key=key))
        smoothed = model.series(jf.smooth(model, Y, MixtureKalman(1000), key=key))
        medians = {
            n: jnp.array([smoothed[n].quantile(0.5)[1], filtered[n].quantile(0.5)[-1]]) for n in expected
        }
        return medians, filtered["level"].mean[-1]

    medians, levels = jax.jit(jax.vmap(one))(keys(16))
    assert_mean_close(levels, weights @ mean, slack=levels.std() / 2)
    for name, values in expected.items():
        exact = [np.quantile(row, 0.5, weights=weights, method="inverted_cdf") for row in values[[1, -1]]]
        assert np.all(medians[name].std(axis=0) < 0.2 * np.abs(exact))
        assert_mean_close(medians[name], exact, slack=medians[name].std(axis=0) / 2)


@eqx.filter_jit
def log_likelihoods(model, y, method, count):
    return jax.lax.map(lambda key: jf.log_likelihood(model, y, method, key=key), keys(count))


@pytest.mark.parametrize(
    ("thetas", "published"), [((0.31, 0.23), 81.6), pytest.param((0.0, 0.27), 80.7, marks=pytest.mark.slow)]
)
def test_us_inflation(data_path, thetas, published):
    """Against Table 3 of Shephard (2013), whose prices are of an earlier vintage than ours."""
    data_path("us_cpi_monthly.csv")
    y = in_sample()
    draws = log_likelihoods(MartingaleLocalLevel(*thetas), y, MixtureKalman(2000), 16) + 115 * np.log(
        2 * np.pi
    )
    assert draws.std() < 0.6
    # Seasonal factors are revised for five years, by up to 0.2% of the price. Random revisions of that size
    # move this log-likelihood with a deviation of 1.1. Also, the log of an unbiased estimate is biased.
    assert_mean_close(draws, published, slack=1.1 + draws.var() / 2)


@pytest.mark.slow
def test_a_proper_prior_lets_the_bootstrap_filter_describe_the_same_state():
    model = StockWatson(0.5, 0.3, initial_level=0.5, initial_scale=1.0)

    def one(key):
        ours, theirs = (
            jf.filter(model, Y, cls(4000), key=key) for cls in (MixtureKalman, jf.filters.Bootstrap)
        )
        gap = model.series(ours)["level_volatility"].mean - model.series(theirs)["level_volatility"].mean
        return jnp.hstack([ours.log_likelihood - theirs.log_likelihood, ours.mean[-1] - theirs.mean[-1], gap])

    gaps = jax.jit(jax.vmap(one))(keys(24))
    assert np.all(gaps.std(axis=0) < 0.5)
    assert_mean_close(gaps, 0, slack=gaps.std(axis=0) / 2)
    with pytest.raises(ValueError, match=r"flat prior.*MixtureKalman"):
        jf.filter(StockWatson(0.5, 0.3), Y, jf.filters.Bootstrap(), key=keys(1)[0])


def test_a_restricted_model_in_float32_keeps_its_ratio_constant_along_paths(float32):
    model = MartingaleLocalLevel(0.0, 0.3)
    result = jf.smooth(model, np.append(np.nan, Y), key=keys(1)[0], num_paths=50)
    assert isinstance(result.method, MixtureKalman)
    assert result.mean.dtype == jnp.float32
    assert np.isfinite(result.variance).all()
    ratios = model.series(result)["signal_to_noise"].paths
    assert np.all(np.ptp(ratios, axis=1) == 0)
    assert len(np.unique(ratios)) > 25


def test_simulated_volatilities_follow_their_laws():
    model = StockWatson(0.5, 0.2, 0.6)
    states = np.asarray(jax.jit(jax.vmap(lambda key: jf.simulate(model, 2, key=key).states))(keys(4000)))
    assert stats.kstest(np.exp(states[:, 0, 1]) / 0.25, stats.chi2(1).cdf).pvalue > 1e-4
    _, noise, ratio = (states[:, 1] - states[:, 0]).T
    assert_mean_close(
        np.column_stack([noise**2, (noise + ratio) ** 2, noise * (noise + ratio)]), [0.04, 0.25, 0.06]
    )


def test_log_chi_squared():
    law, x = LogChiSquared(np.log(0.3)), np.linspace(-8, 1, 5)
    np.testing.assert_allclose(law.log_prob(x), stats.chi2.logpdf(np.exp(x), 1, scale=0.3) + x)
    np.testing.assert_allclose(law.cdf(x), stats.chi2.cdf(np.exp(x), 1, scale=0.3))
    errors = law.sample(20_000, keys(1)[0]) - law.mean()
    assert_mean_close(np.column_stack([errors, errors**2]), [0, law.variance()])


def test_starting_values_follow_the_units():
    assert MartingaleLocalLevel.from_data(Y).initial_variance == 0.25
    assert StockWatson.from_data(1000 * Y).initial_variance == pytest.approx(0.25e6)


def test_bad_arguments():
    with pytest.raises(ValueError, match="theta_q"):
        MartingaleLocalLevel(-0.1, 0.2)
    with pytest.raises(ValueError, match="initial_ratio"):
        StockWatson(0.1, 0.2, initial_ratio=0.0)
    with pytest.raises(ValueError, match=r"gives \(T, 3\)"):
        StockWatson(0.1, 0.2).series(jf.filter(jf.models.LocalLevel(1.0, 1.0), Y))
