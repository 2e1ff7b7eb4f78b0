"""The skewed laws, and the duration and realised volatility models, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.distributions.positive_normal import PositiveNormal
from tests.reference import assert_mean_close, fine_grid

KEY = jax.random.key(0)


def test_skewed_t_is_the_standardised_two_piece_t():
    df, skew, law = 7.0, 3.0, dist.SkewedT(7.0, 3.0, 1.0, 2.0)
    z = np.linspace(-40, 400, 440_001)
    density = 2 / (skew + 1 / skew) * stats.t.pdf(np.where(z < 0, z * skew, z / skew), df)
    mean = np.trapezoid(z * density, z)
    deviation = np.sqrt(np.trapezoid((z - mean) ** 2 * density, z))
    chosen = np.array([39_000, 39_900, 40_500, 50_000])
    values, levels = 1 + 2 * (z[chosen] - mean) / deviation, (np.cumsum(density) - density / 2)[chosen] / 1000

    found = jax.jit(
        lambda: (law.prob(values), law.cdf(values), law.quantile(levels), law.sample(4000, KEY))
    )()
    np.testing.assert_allclose(found[0], density[chosen] * deviation / 2, rtol=1e-5)
    np.testing.assert_allclose(found[1], levels, atol=1e-6)
    np.testing.assert_allclose(found[2], values, atol=1e-4)
    assert_mean_close(np.asarray(found[3])[:, None] <= values, levels)


def test_positive_normal():
    law, exact = PositiveNormal(0.3, 0.5), stats.truncnorm(-0.6, np.inf, 0.3, 0.5)
    x, p = np.array([-0.1, 0.01, 0.4, 2.0]), np.array([0.01, 0.5, 0.99])
    found = jax.jit(lambda: (law.log_prob(x), law.cdf(x), law.quantile(p), law.mean(), law.variance()))()
    for ours, theirs in zip(
        found, (exact.logpdf(x), exact.cdf(x), exact.ppf(p), *exact.stats()), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


FAMILIES = [
    (jf.errors.LogExponential(), stats.expon()),
    (jf.errors.LogWeibull(1.4), stats.weibull_min(1.4, scale=1 / special.gamma(1 + 1 / 1.4))),
    (jf.errors.LogGamma(0.7), stats.gamma(0.7, scale=1 / 0.7)),
]


@pytest.mark.parametrize(("noise", "exact"), FAMILIES, ids=["exponential", "weibull", "gamma"])
def test_durations_have_their_family_and_mean(noise, exact):
    law = jf.models.StochasticDuration(0.1, 0.9, 0.3, noise=noise).observation(jnp.log(2.0), None)
    y = np.array([-1.0, 0.2, 2.0, 7.0])
    densities, levels, draws = jax.jit(lambda: (law.log_prob(y), law.cdf(y), law.sample(4000, KEY)))()
    np.testing.assert_allclose(densities, exact.logpdf(y / 2) - np.log(2), rtol=1e-9)
    np.testing.assert_allclose(levels, exact.cdf(y / 2), rtol=1e-9)
    assert_mean_close(draws, 2.0)


def test_realised_volatility_on_analytic_roots_matches_a_grid_of_states():
    # So near zero the cut takes a tenth of the transition's probability.
    model, y = (
        jf.models.RealisedVolatility(0.02, 0.7, 0.2, 0.2),
        np.log([0.05, 0.02, 0.04, np.nan, 0.1, 0.06]),
    )

    def cut(x, mode, scale):
        return stats.norm.pdf(x, mode, scale) / stats.norm.cdf(mode / scale)

    exact = fine_grid(
        y,
        (np.arange(1500) + 0.5) / 2000,
        lambda x: cut(x, 0.02 / 0.3, 0.2 * np.sqrt(0.02 / 0.3 / 0.51)),
        lambda new, old: cut(new, 0.02 + 0.7 * old, 0.2 * np.sqrt(old)),
        lambda y, x: stats.norm.pdf(y, np.log(x), 0.2),
    )
    result = jf.filter(model, y, jf.filters.ErrorGrid(128))
    np.testing.assert_allclose(result.increments[:3], exact.increments[:3], atol=1e-5)
    # The midpoint rule that bridges the gap has an error of about its spacing squared over 24.
    np.testing.assert_allclose(result.increments, exact.increments, atol=0.15**2 / 24)


def test_starting_values_are_near_the_truth_and_bad_data_are_named():
    for truth in (
        jf.models.StochasticDuration(0.1, 0.9, 0.3),
        jf.models.RealisedVolatility(0.005, 0.92, 0.04, 0.12),
    ):
        start = type(truth).from_data(jf.simulate(truth, 20_000, key=KEY).observations)
        np.testing.assert_allclose(list(start.params.values()), list(truth.params.values()), rtol=0.5)
    with pytest.raises(ValueError, match="positive, but y is 0 at index 1"):
        jf.models.StochasticDuration.from_data([1.0, 0.0, 2.0])
    with pytest.raises(ValueError, match="logarithm of realised variance"):
        jf.models.RealisedVolatility.from_data([100.0, 300.0, 200.0])


@pytest.mark.slow
def test_the_duration_model_fits_trades(data_path):
    y = pd.read_csv(data_path("trade_durations.csv"))["adjusted_duration"].to_numpy()[:1000]
    fit = jf.fit(jf.models.StochasticDuration, y)
    assert fit.converged
    assert fit.log_likelihood > stats.expon.logpdf(y, scale=y.mean()).sum() + 10
