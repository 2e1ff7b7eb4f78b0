"""SMC2 says when its filters, or its own particles, cannot be trusted."""

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.filters import Bootstrap, Continuous, Kalman
from jaxfilter.learning.learners import SMC2
from tests.reference import keys

pytestmark = [pytest.mark.slow, pytest.mark.optimised]
SHIFTED = np.random.default_rng(0).normal(size=120) + 3 * (np.arange(120) > 60)


@eqx.filter_jit
def learnt(model, method, many_keys):
    def one(key):
        priors = {"noise_scale": dist.Uniform(0.5, 1.5)}
        found = jf.learn(model, SHIFTED, method, key=key, priors=priors, fixed="level_scale")
        return found.log_marginal_likelihood, found.status.warning

    return jax.lax.map(one, many_keys)


def errors_and_doubts(scale, method, count):
    model, scales = jf.models.LocalLevel(1.0, scale), np.linspace(0.5, 1.5, 201)[1::2]
    values = jf.likelihood_grid(model, SHIFTED, Kalman(), grid={"noise_scale": scales}).values
    found, doubts = learnt(jax.tree.map(np.asarray, model), method, keys(count))
    return found - (jax.nn.logsumexp(values) - np.log(len(scales))), doubts


def test_a_biased_inner_filter_leaves_a_doubt():
    method = SMC2(32, filter=Continuous(256))
    errors, doubts = errors_and_doubts(0.02, method, 2)
    assert np.all(errors < -1)
    assert np.all(doubts != 0)
    errors, doubts = errors_and_doubts(1.0, method, 2)
    assert np.all(np.abs(errors) < 1)
    assert not np.any(doubts)


def test_noisy_inner_filters_are_doubted_once_the_marginal_likelihood_is_off():
    method = SMC2(128, filter=Bootstrap(32))
    for scale in (0.02, 0.1):
        errors, doubts = errors_and_doubts(scale, method, 8)
        assert np.median(errors) < -1
        assert np.mean(doubts != 0) >= 0.75
    errors, doubts = errors_and_doubts(0.6, method, 8)
    assert np.std(errors) < 0.5
    assert np.mean(doubts != 0) <= 0.25
