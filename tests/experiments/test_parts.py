"""The experiments' own computations, against the library's general ones and the papers."""

import jax
import numpy as np
import pytest

import jaxfilter as jf
from experiments.dejong import estimation, growth
from experiments.johannes import constant_curvature, simulations
from experiments.ng import refitting
from experiments.output import Output
from experiments.shephard import filtered, linear
from tests.reference import assert_mean_close, keys


@pytest.mark.parametrize(
    ("rule", "published", "error"), [("West", 1.4314, 0.0162), ("Huber", 0.9763, 0.0096)]
)
def test_a_constant_curvature_gives_the_published_error(rule, published, error):
    def one(key):
        drawn = jf.simulate(simulations.MODEL, 500, key=key)
        means = constant_curvature.filtered_means(rule, simulations.MODEL, drawn.observations)
        return ((means - drawn.states) ** 2).mean()

    assert_mean_close(jax.jit(jax.vmap(one))(keys(400)), published, slack=2 * error)


def test_concentrating_beta_out_keeps_the_likelihood():
    y, method = np.asarray(growth.series(8)), jf.filters.ExtendedKalman()
    model = estimation.Concentrated.from_data(y).replace(alpha=0.3)
    plain = growth.MODEL.replace(alpha=0.3, beta=y[:, 1].mean() / y[:, 0].mean() / 0.3)
    np.testing.assert_allclose(jf.log_likelihood(model, y, method), jf.log_likelihood(plain, y, method))


@pytest.mark.slow
def test_a_study_holds_the_saving_rate_at_each_samples_own():
    key, method = keys(1)[0], jf.filters.ExtendedKalman()
    estimator = jf.Estimator(method, model=estimation.Concentrated)
    found = jf.study(growth.MODEL, 100, estimator, key=key, num_replications=2, raw=True)
    y = jf.simulate(growth.MODEL, 100, key=jax.random.fold_in(key, 1)).observations
    second = found.query("replication == 1").set_index("quantity")["estimate"]
    for name, value in jf.fit(estimation.Concentrated, y, method).params.items():
        assert second[name] == pytest.approx(value, rel=1e-4)


def test_the_exact_linear_model_is_the_average_of_kalman_filters_over_the_prior():
    y, rng = np.array([0.4, 0.9, 0.6, 0.2, 1.4, 1.1]), np.random.default_rng(0)
    noise, ratio = np.array([[0.25], [0.3]]) * rng.chisquare(1, (2, 20_000))

    def likelihood(noise, ratio):
        return jf.log_likelihood(jf.models.LocalLevel(noise**0.5, (noise * ratio) ** 0.5), y)

    draws = np.exp(jax.jit(jax.vmap(likelihood))(noise, ratio))
    assert_mean_close(draws, np.exp(linear.exact_outlook(y)["increments"].sum()))


@pytest.mark.slow
def test_quick_refits_are_those_of_a_backtest():
    truth = jf.models.RealisedVolatility(0.005, 0.92, 0.04, 0.12)
    y = np.array(jf.simulate(truth, 86, key=jax.random.key(0)).observations)
    y[82] += 1  # A refit that saw this value a day early would forecast it differently.
    found = refitting.walk(Output("experiments.ng"), jf.errors.Normal(), y, 80, 2)
    start = truth.from_data(y[:80])
    expected = jf.backtest(start, y, jf.filters.ErrorGrid(), start=80, refit=2).to_frame()
    assert found["converged"].tolist() == [True] * 3
    for name in ("lower", "upper", "pit", "logarithmic"):
        np.testing.assert_allclose(found[name], expected[name], atol=1e-3)


@pytest.mark.slow
def test_the_closed_form_forecast_of_inflation_is_the_librarys():
    model, method = jf.models.MartingaleLocalLevel(0.4, 0.3), jf.filters.MixtureKalman(2000)
    y = np.array([0.4, 0.9, 0.6, 0.2, 1.4, 1.1])

    def gap(key):
        ours, theirs = (
            filtered.outlook(model, y, method, key),
            jf.forecast(model, y, method, key=key, horizon=4),
        )
        return ours["deviation"][-1] ** 2 / theirs.variance[-1] - 1

    gaps = jax.jit(jax.vmap(gap))(keys(16))
    assert gaps.std() < 0.05
    assert_mean_close(gaps, 0)
