import jax
import numpy as np
import pytest
from scipy import stats

from jaxfilter.numerics import counts

COUNT = 20_000
binomial, poisson = jax.jit(counts.binomial), jax.jit(counts.poisson)


def assert_drawn_from(draws, law):
    """The Dvoretzky-Kiefer-Wolfowitz bound, which a right sampler breaks once in 100,000 tries."""
    values, tally = np.unique(draws, return_counts=True)
    assert np.abs(tally.cumsum() / COUNT - law.cdf(values)).max() <= np.sqrt(np.log(2e5) / (2 * COUNT))


@pytest.mark.parametrize(
    ("trials", "p"),
    [(0, 0.3), (1, 0.5), (7, 0.0), (7, 1.0), (12, 0.93), (763, 0.002), (763, 0.4), (1e6, 0.3)],
)
def test_binomial(trials, p):
    draws = binomial(jax.random.key(0), np.full(COUNT, float(trials)), np.full(COUNT, p))
    assert_drawn_from(draws, stats.binom(int(trials), p))


@pytest.mark.parametrize("rate", [0.0, 0.02, 1.0, 37.5, 2400.0, 1e5])
def test_poisson(rate):
    assert_drawn_from(poisson(jax.random.key(0), np.full(COUNT, rate)), stats.poisson(rate))


def test_arguments_out_of_range_give_nan():
    trials, p = (np.resize(each, COUNT) for each in ([-1.0, 5, 5, np.nan], [0.5, 1.5, -0.1, 0.5]))
    assert np.isnan(binomial(jax.random.key(0), trials, p)).all()
