"""Bad input gets a message that names the cause, and every form of good input gives one answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxfilter as jf
from jaxfilter import distributions as dist
from tests.reference import NoisyAR, keys

Y = np.array([1.0, 2.0, 4.0])
VOLATILITY = jf.models.StochasticVolatility(0.9, 0.3, 1.0)


@pytest.mark.parametrize("verb", [jf.log_likelihood, jf.filter, jf.fit])
@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([], "empty"),
        ([np.nan, None], "Every value of y is missing"),
        ([1.0, -np.inf], "infinite at index 1"),
        (np.ones((5, 2)), r"shape \(5, 2\).*needs shape \(T,\)"),
        (3.0, "single number"),
        (["1", "2"], "real numbers"),
        ([[1.0], [1.0, 2.0]], "rectangular"),
        (pd.Series(pd.date_range("2020", periods=3)), "dates"),
        (pd.DataFrame({"day": ["2020-01-01"], "y": [1.0]}), r"set_index\('day'\)"),
        ("flow.csv", "read_series reads a file"),
    ],
)
def test_bad_observations(verb, y, message):
    with pytest.raises((ValueError, TypeError), match=message):
        verb(NoisyAR(), y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jf.filter(NoisyAR, Y), "got the class"),
        (lambda: jf.filter(Y, NoisyAR()), "must be a jf.Model"),
        (lambda: jf.filter(NoisyAR(), Y, jf.filters.Grid), r"write Grid\(\)"),
        (lambda: jf.filter(NoisyAR(), Y, jf.filters.Bootstrap()), "Bootstrap is random and needs a key"),
        (lambda: jf.filter(NoisyAR(), Y, jf.filters.Bootstrap(), key=0), "one JAX key"),
        (
            lambda: jf.filter(VOLATILITY, Y, jf.filters.Kalman()),
            "depends on the state. Filters that can: .*Grid",
        ),
        (lambda: jf.filter(NoisyAR(), Y, inputs={"state": Y[:2]}), r"inputs\['state'\] has shape \(2,\)"),
        (lambda: jf.filter(NoisyAR(), Y, inputs=[1.0, np.nan, 2.0]), "missing or infinite at index 1"),
        (lambda: jf.fit(NoisyAR(), Y, fixed=["rho"]), "Unknown parameter 'rho' in fixed.*phi, sigma, noise"),
        (lambda: jf.fit(NoisyAR(), Y, fixed=list(NoisyAR().params)), "every parameter is fixed"),
        (lambda: jf.fit(NoisyAR(), Y, std_errors="robust"), "'sandwich'"),
        (lambda: jf.fit(NoisyAR, Y), "Pass an instance"),
        (lambda: jf.fit(jf.models.LocalLevel, [2, 2, 2]), "constant"),
        (lambda: jf.fit(jf.models.PoissonCounts, [2, 0.5, 2]), "0.5 at index 1"),
        (lambda: jf.simulate(NoisyAR(), 5), "needs a key"),
        (lambda: jf.simulate(NoisyAR(), 0, key=keys(1)[0]), "at least 1"),
        (lambda: jf.filters.Continuous(1e3), "whole number"),
        (lambda: jf.filters.Bootstrap(10**9), "at most"),
        (lambda: jf.filters.Bootstrap(resampling="sistematic"), "'systematic'"),
        (
            lambda: jf.models.LinearGaussian(np.eye(2), np.eye(2), np.ones(3), 1.0),
            r"observation_matrix.*\(2,\)",
        ),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        call()


@pytest.mark.parametrize(
    ("transition", "message"),
    [
        (lambda self, x, u: x, "transition must return a distribution"),
        (lambda self, x, u: dist.Normal(jnp.ones(2) * x, 1.0), r"shape \(\).*gives \(2,\)"),
        (lambda self, x, u: dist.Normal(x + u, 1.0), "pass inputs="),
    ],
)
def test_bad_models(transition, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jf.filter(type("Broken", (NoisyAR,), {"transition": transition})(), Y)


def test_an_impossible_observation_is_located():
    model, y = jf.models.PoissonCounts(0.5, 0.3, 2.0), [1, 0, -3, 2]
    with pytest.warns(jf.FilterWarning, match="index 2 is impossible"):
        result = jf.filter(model, y)
    assert (result.log_likelihood, result.status.ok, result.status.time) == (-np.inf, False, 2)
    assert np.isfinite(result.increments[:2]).all()
    with pytest.raises(jf.FilterError, match="index 2 is impossible"):
        jf.fit(model, y)


@pytest.mark.parametrize(
    "y",
    [
        [1, None, 4],
        jnp.array([1, jnp.nan, 4], jnp.float32),
        np.ma.array([1, 2, 4], mask=[0, 1, 0]),
        pd.Series([1, pd.NA, 4], dtype="Int64"),
        pd.DataFrame({"y": [1, np.nan, 4]}),
    ],
    ids=lambda y: type(y).__name__,
)
def test_forms_of_the_same_series(y):
    assert jf.log_likelihood(NoisyAR(), y) == pytest.approx(NoisyAR().exact([1, np.nan, 4]).log_likelihood)


def test_old_and_new_keys_agree():
    old, new = (jf.simulate(NoisyAR(), 3, key=make(5)) for make in (jax.random.PRNGKey, jax.random.key))
    np.testing.assert_array_equal(old.observations, new.observations)
