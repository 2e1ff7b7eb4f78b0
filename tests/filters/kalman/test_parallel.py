import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.filters.kalman import parallel
from tests.linear_reference import HARD_CASES, hard_case
from tests.reference import NoisyAR, central_score, textbook_kalman, two_gauges

PARALLEL = jf.filters.Kalman(parallel=True)


def test_a_non_zero_initial_mean_and_gaps_match_the_textbook():
    model, matrices = two_gauges(2)
    y = np.random.default_rng(0).standard_normal((13, 2))
    y[[0, 5, 6, 12]] = y[[1, 8], 0] = y[9, 1] = np.nan
    result, exact = jf.filter(model, y, PARALLEL), textbook_kalman(y, *matrices)
    for name in exact._fields:
        np.testing.assert_allclose(getattr(result, name), getattr(exact, name), atol=1e-12)


def test_inputs_and_the_score():
    model, rng = NoisyAR(centre=3.0), np.random.default_rng(0)
    y, inputs = model.draw(9), {"state": rng.standard_normal(9), "observation": rng.standard_normal(9)}
    y[4] = np.nan
    score = eqx.filter_jit(jax.grad(jf.log_likelihood))(model, y, PARALLEL, inputs=inputs)
    expected = central_score(lambda moved: moved.exact(y, inputs).log_likelihood, model)
    np.testing.assert_allclose(list(score.params.values()), expected, atol=1e-7)


@pytest.mark.parametrize("name", HARD_CASES)
def test_flat_priors_and_singular_noise_match_the_serial_filter(name):
    model, y, design = hard_case(name)
    found, serial = (jf.filter(model, y, method, inputs=design) for method in (PARALLEL, jf.filters.Kalman()))
    for part in ("increments", "mean", "variance"):
        np.testing.assert_allclose(getattr(found, part), getattr(serial, part), atol=1e-9)


def test_the_scan_is_what_gives_the_answer(monkeypatch):
    """With a wrong way to join stretches the result changes, so it does not come from the serial fallback."""

    class Unshared(jf.models.LocalLevel):
        """No other test can meet the wrong program that is compiled for this class."""

    model, y = Unshared(1.0, 0.5), jnp.sin(jnp.arange(21.0))
    monkeypatch.setattr(parallel, "_join", lambda early, late: early)
    assert abs(jf.log_likelihood(model, y, PARALLEL) - jf.log_likelihood(model, y)) > 1e-3
