"""Arrays padded beyond a series' true length give the numbers of the series itself, key for key."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter import filters
from jaxfilter.inference.selection import prepare
from jaxfilter.inference.smoother_choice import choose_smoother
from tests.filters.cases import all_cases
from tests.filters.cases.finite import on_nodes
from tests.reference import NoisyAR, keys

Y = np.array([np.nan, 1.5, 2.0, np.nan, 0.4])
QUICK = (filters.Kalman, filters.Bootstrap)
PAIRS = [
    pytest.param(case.method, None, marks=() if type(case.method) in QUICK else pytest.mark.slow)
    for case in all_cases()
] + [pytest.param(filters.Continuous(64), "two-filter", marks=pytest.mark.slow)]


@eqx.filter_jit
def smoothed(problem, run, num_paths):
    forward, beliefs, paths = run(problem, num_paths, keys(2)[1])
    moments = jax.vmap(lambda belief: (belief.mean(), belief.variance()))(beliefs)
    by_time = (forward.increments, moments, None if paths is None else paths.T)
    return forward.log_likelihood, forward.status, jax.tree.map(lambda rows: rows[: len(Y)], by_time)


@pytest.mark.parametrize(("method", "name"), PAIRS, ids=repr)
@pytest.mark.parametrize(
    "model",
    [NoisyAR(), pytest.param(jf.models.LocalLevel(0.9, 0.6), marks=pytest.mark.slow)],
    ids=["proper", "flat"],
)
def test_padding_changes_nothing(model, method, name):
    if type(method) is filters.Forward:
        if type(model) is not NoisyAR:
            pytest.skip("A finite state has no flat prior.")
        model = on_nodes(model)
    problem = prepare(model, Y, method, keys(1)[0], None)
    padded = dataclasses.replace(problem, y=np.append(Y, [50.0, np.inf, -7.0]), length=np.array(len(Y)))
    run, num_paths = choose_smoother(name, problem).run, 0 if name else 3
    exact, found = (jax.tree.leaves(smoothed(each, run, num_paths)) for each in (problem, padded))
    assert np.isfinite(exact[0])
    for a, b in zip(found, exact, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-8, atol=1e-10)
