from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest

import jaxfilter as jf
from jaxfilter import distributions as dist
from tests.reference import textbook_kalman

Y = [0.3, 1.1, np.nan, 2.4]


class Parts(NamedTuple):
    level: Any
    cycles: Any


class Trend(jf.Model):
    def initial(self):
        return {"slope": dist.Normal(0.1, 0.5), "level": dist.Normal(0.0, 2.0)}

    def transition(self, x, u):
        return {"level": dist.Normal(x["level"] + x["slope"], 0.3), "slope": dist.Normal(x["slope"], 0.1)}

    def observation(self, x, u):
        return dist.Normal(x["level"], 1.0)


class Cycles(jf.Model):
    def initial(self):
        return Parts(dist.Normal(0.0, 2.0), dist.Normal(np.zeros(2), 1.0))

    def transition(self, x, u):
        return Parts(dist.Normal(x.level, 0.3), dist.Normal(np.array([0.5, -0.5]) * x.cycles, 1.0))

    def observation(self, x, u):
        return dist.Normal(x.level + x.cycles.sum(), 1.0)


@pytest.mark.parametrize(
    ("model", "matrices"),
    [
        (Trend(), ([0.1, 0], np.diag([0.25, 4]), [[1, 0], [1, 1]], np.diag([0.01, 0.09]), [0, 1], 1)),
        (
            Cycles(),
            ([0, 0, 0], np.diag([4, 1, 1]), np.diag([1, 0.5, -0.5]), np.diag([0.09, 1, 1]), [1, 1, 1], 1),
        ),
    ],
    ids=["dict", "named tuple"],
)
def test_filters_see_the_parts_as_one_vector_in_the_order_of_the_first_state(model, matrices):
    found, exact = jf.filter(model, Y), textbook_kalman(Y, *matrices)
    assert isinstance(found.method, jf.filters.Kalman)
    np.testing.assert_allclose([found.mean, found.variance], [exact.mean, exact.variance], atol=1e-12)


class Joint(Trend):
    def initial(self):
        return dist.JointDistributionNamed(super().initial())

    def transition(self, x, u):
        return dist.JointDistributionNamed(super().transition(x, u))


def test_results_tables_and_plots_carry_the_names():
    found = jf.smooth(Cycles(), Y)
    parts = found.named(found.mean)
    np.testing.assert_array_equal(np.column_stack([parts.level, parts.cycles]), found.mean)
    np.testing.assert_allclose(found.expectation(lambda x: x.cycles[1]), found.to_frame()["mean[cycles[1]]"])
    assert "state[level]" in jf.simulate(Cycles(), 4, key=jax.random.key(0)).to_frame()
    assert "upper[cycles[0]]" in jf.forecast(Cycles(), Y).states.to_frame()
    assert jf.plots.states(found, Y, component="level").get_ylabel() == "level"


def test_a_joint_distribution_by_name_is_a_named_state():
    assert jf.log_likelihood(Joint(), Y) == pytest.approx(jf.log_likelihood(Trend(), Y))

    class Chained(Trend):
        def initial(self):
            return dist.JointDistributionNamed(
                {"a": dist.Normal(0.0, 1.0), "b": lambda a: dist.Normal(a, 1.0)}
            )

    with pytest.raises(TypeError, match=r"named state must be independent.*'b'"):
        jf.log_likelihood(Chained(), Y)


class Priced(Trend):
    slope: float = jf.param(default=-1.0)

    def observation(self, x, u):
        return dist.Normal(x["level"] + self.slope * u["price"] + u["tax"], 1.0)


def test_inputs_are_read_by_column_name_in_any_order():
    dates = pd.date_range("2020", periods=6, freq="MS")
    table = pd.DataFrame({"tax": np.arange(6.0), "price": [1.0, 3, 2, 5, 4, 7]}, dates)
    y, past, model = pd.Series(Y, dates[:4]), table[:4], Priced()
    expected = jf.log_likelihood(Trend(), y + past["price"] - past["tax"])
    assert jf.log_likelihood(model, y, inputs=past) == pytest.approx(expected)
    ahead = jf.forecast(model, y, inputs=past, horizon=2, future_inputs=table[4:][["price", "tax"]])
    np.testing.assert_allclose(np.diff(ahead.mean - ahead.states.mean[:, 1]), -2.0)
    stream = jf.online(model, y[:3], inputs=past[:3]).update(y.iloc[3], inputs=table.iloc[3][::-1])
    assert stream.log_likelihood == pytest.approx(expected)
    np.testing.assert_allclose(stream.forecast(2, future_inputs=table[4:]).mean, ahead.mean)
    with pytest.raises(ValueError, match="2020"):
        jf.log_likelihood(model, y, inputs=table[1:5])


@pytest.mark.slow
def test_estimators_read_inputs_by_column_name():
    table, key = (
        pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), columns=["tax", "price"]),
        jax.random.key(0),
    )
    y = np.asarray(jf.simulate(Priced(), 30, key=key, inputs=table).observations)
    slope = jf.fit(Priced(), y, inputs=dict(table.items())).params["slope"]
    assert jf.fit(Priced(), y, inputs=table).params["slope"] == pytest.approx(slope)
    assert jf.fit(Priced(), {"a": y}, inputs={"a": table}).params["slope"] == pytest.approx(slope, abs=1e-4)
    assert not jf.study(Priced(), 30, key=key, inputs=table, num_replications=2)["failures"].any()
    assert len(jf.backtest(Priced(), y, inputs=table, start=25).to_frame()) == 5


def test_any_part_may_be_flat():
    class Flat(Trend):
        def initial(self):
            return {"slope": dist.Diffuse(), "level": dist.Diffuse()}

    plain = jf.models.LinearGaussian([[1, 0], [1, 1]], np.diag([0.01, 0.09]), [0, 1], 1.0)
    assert jf.log_likelihood(Flat(), Y) == pytest.approx(jf.log_likelihood(plain, Y))


def test_a_transition_with_other_parts_is_named():
    class Forgetful(Trend):
        def transition(self, x, u):
            return {"level": dist.Normal(x["level"], 0.3)}

    with pytest.raises(ValueError, match=r"'slope'.*but Forgetful.transition gives \{'level': \(\)\}"):
        jf.filter(Forgetful(), Y)
