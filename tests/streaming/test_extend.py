"""Many rows at once give what the whole series gives."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxfilter as jf
from jaxfilter import components as c
from jaxfilter import distributions as dist

KEY, FLOW = jax.random.key(0), jf.data.nile()
NILE = jf.models.LocalLevel(123.0, 38.0)


def assert_same(found, expected, **future):
    assert found.length == expected.length
    for name in ("log_likelihood", "increment", "mean", "variance"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-9)
    pd.testing.assert_frame_equal(
        *(s.forecast(2, **future).to_frame() for s in (found, expected)), check_freq=False
    )


def test_blocks_of_any_size_keep_the_calendar():
    stream = jf.online(NILE).extend(FLOW[:40]).extend(FLOW[40:43]).extend([*FLOW[43:50]]).extend(FLOW[50:99])
    assert_same(stream.update(FLOW.iloc[99]), jf.online(NILE, FLOW))
    assert stream.extend([np.nan, np.nan]).log_likelihood == stream.log_likelihood


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:By index")
@pytest.mark.parametrize("method", [jf.filters.Bootstrap(64), jf.filters.Grid()], ids=repr)
def test_other_filters_take_the_same_steps(method):
    y = FLOW.where(FLOW < 1200)
    assert_same(jf.online(NILE, y[:9], method, key=KEY).extend(y[9:]), jf.online(NILE, y, method, key=KEY))


@pytest.mark.slow
def test_uneven_times_and_named_inputs():
    rng = np.random.default_rng(0)
    times = pd.Timestamp("2020") + pd.to_timedelta(np.cumsum(rng.integers(1, 9, 52)), "D")
    table = pd.DataFrame(rng.normal(size=(52, 3)), times, ["y", "a", "b"])
    model = jf.models.Structural(c.OrnsteinUhlenbeck(5.0), c.Regression(2), c.Noise(0.5))
    y, inputs = table["y"][:50], table[["a", "b"]]
    stream = jf.online(model, y[:8], inputs=inputs[:8]).extend(y[8:], inputs=inputs[8:50][["b", "a"]])
    assert_same(stream, jf.online(model, y, inputs=inputs[:50]), future_inputs=inputs[50:])


@pytest.mark.slow
def test_a_learner_and_a_compiled_caller():
    model, y = jf.models.ScalarLinear(None, 0.9, 0.5, 1.0), np.random.default_rng(0).normal(size=12)
    settings = {
        "key": KEY,
        "priors": {"noise_scale": dist.SqrtInverseGamma(5, 4)},
        "fixed": ["phi", "state_scale"],
    }
    start, whole = (jf.online(model, rows, jf.learners.Storvik(32), **settings) for rows in (y[:2], y))
    np.testing.assert_allclose(
        start.extend(y[2:]).params["noise_scale"].mean, whole.params["noise_scale"].mean
    )
    found = jax.jit(jax.grad(lambda rows: jf.online(model, y[:2]).extend(rows).log_likelihood))(y[2:])
    np.testing.assert_allclose(found, jax.grad(lambda rows: jf.log_likelihood(model, rows))(y)[2:])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (FLOW[39:], "do not follow"),
        (FLOW[:39:-1], "out of order"),
        (3.0, "one or more new rows"),
        ([1.0, np.inf], "infinite at index 1"),
        (np.ones((4, 2)), "shape"),
    ],
)
def test_mistakes_are_named(rows, message):
    with pytest.raises(ValueError, match=message):
        jf.online(NILE, FLOW[:40]).extend(rows)


class Bounded(jf.models.LocalLevel):
    def initial(self):
        return dist.Normal(0.0, 1.0)

    def observation(self, x, u):
        return dist.Uniform(x - 5, x + 5)


@pytest.mark.slow
def test_a_failure_names_its_time_and_loses_nothing():
    stream = jf.online(Bounded(1.0, 0.1), [0.0], jf.filters.Bootstrap(16), key=KEY)
    with pytest.raises(jf.FilterError, match=r"3.*unchanged"):
        stream.extend([0.1, 0.2, 99.0, 0.3])
    assert stream.extend([0.1, 0.2]).length == 3
