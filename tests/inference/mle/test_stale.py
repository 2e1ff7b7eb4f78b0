"""Exact zeros leave the likelihood of a volatility unbounded."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.inference.mle.stale import find_stale
from jaxfilter.inference.setup import estimation_problem

RETURNS = np.random.default_rng(0).normal(size=60)
STALE = np.where(np.arange(60) % 3 == 1, 0.0, RETURNS)


class Own(jf.Model):
    sigma: float = jf.param(jf.positive)

    def initial(self):
        return dist.Normal(0.0, self.sigma)

    def transition(self, x, u):
        return dist.Normal(0.3 * x, self.sigma)

    def observation(self, x, u):
        return dist.Laplace(0.0, jnp.exp(x))


class Floored(Own):
    def observation(self, x, u):
        return dist.Normal(0.0, 0.1 + jnp.exp(x))


class Pair(Own):
    def observation(self, x, u):
        return dist.Normal(0.0, jnp.stack([1.0, jnp.abs(x)]))


def found(model, y, increments=0.0):
    problem, space = estimation_problem(model, y, None, None, None, ())
    return find_stale(problem, space, np.zeros(1), increments + np.full(len(y), -1.5))


def test_only_an_unbounded_density_counts():
    assert list(found(Own(1.0), STALE).times) == list(range(1, 60, 3))
    assert found(Pair(1.0), np.stack([RETURNS, STALE], axis=1)).share == pytest.approx(1 / 3)
    assert found(Own(1.0), RETURNS) is found(Own(1.0), STALE - 0.1) is found(Floored(1.0), STALE) is None


def test_a_few_zeros_are_named_only_in_trouble():
    y = np.where(np.arange(60) == 7, 0.0, RETURNS)
    assert found(Own(1.0), y).note(False) == ""
    assert "local maximum" in found(Own(1.0), y).note(True)
    assert "ran away" in found(Own(1.0), y, 50.0 * (y == 0)).note(False)


@pytest.mark.slow
def test_a_runaway_is_not_converged_and_the_remedy_works():
    with pytest.warns(jf.FitWarning) as caught:
        fit = jf.fit(Own(1.0), STALE)
    assert not fit.converged and "exactly zero at 20 of its times, first at index 1" in str(caught[0].message)
    assert fit.method == jf.filters.Grid()
    volatile = RETURNS * np.exp(np.random.default_rng(1).normal(size=60))
    assert jf.fit(Own(1.0), np.where(STALE == 0, np.nan, volatile)).converged
