"""Regression coefficients in a fit, the observations that it scores, and simulations from it."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxfilter as jf
from jaxfilter import components as c
from jaxfilter import distributions as dist
from tests.inference.mle.nile import DAM, WAVE, flow, regressors, with_regression

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def fit():
    return jf.fit(with_regression(), flow(), inputs=regressors())


def statsmodels_state(fit):
    y = flow().to_numpy(float)
    theirs = sm.tsa.UnobservedComponents(
        y, "llevel", exog=regressors().to_numpy(), mle_regression=False, use_exact_diffuse=True
    )
    return theirs.smooth([fit.params["noise.scale"] ** 2, fit.params["level.scale"] ** 2])


def test_coefficients_are_named_rows_that_equal_statsmodels(fit):
    theirs, table = statsmodels_state(fit), fit.to_frame()
    assert list(table.index) == ["level.scale", "noise.scale", DAM, WAVE]
    np.testing.assert_allclose(table["estimate"][2:], theirs.smoothed_state[1:, -1], rtol=1e-6)
    np.testing.assert_allclose(fit.coefficient_covariance, theirs.smoothed_state_cov[1:, 1:, -1], rtol=1e-6)
    np.testing.assert_allclose(table["upper"][2:], (table["estimate"] + 1.959964 * table["std_error"])[2:])
    assert DAM in fit.summary()
    assert list(fit.params) == ["level.scale", "noise.scale"]


def test_a_fit_counts_the_observations_that_it_scores(fit):
    assert (fit.num_observations, fit._unscored) == (97, (0, 1, 28))
    assert fit.bic == pytest.approx(2 * np.log(97) - 2 * fit.log_likelihood)
    assert "97, given 3 more" in fit.summary()


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [None, jf.filters.Grid(), jf.filters.Kim(), jf.filters.GaussianSum(), jf.filters.Laplace()],
    ids=repr,
)
def test_every_filter_spends_the_first_observation_on_a_flat_level(method):
    y = flow().to_numpy(float, copy=True)[:40]
    y[[0, 7]] = np.nan
    found = jf.fit(jf.models.LocalLevel(120.0, 40.0), y, method, key=KEY, fixed=["level_scale"])
    assert (found.num_observations, found._unscored) == (37, (1,))


def test_coefficients_survive_a_file_and_the_data_do_not(fit, tmp_path):
    jf.save(fit, tmp_path / "fit.json")
    loaded = jf.load(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(loaded.to_frame(), fit.to_frame())
    assert (loaded._unscored, loaded._digest) == (fit._unscored, fit._digest)
    with pytest.raises(ValueError, match="needs the data"):
        jf.simulate(loaded, key=KEY)


def test_a_fixed_coefficient_is_taken_off_the_series(fit):
    y, x = flow(), regressors()
    held = jf.fit(with_regression(), y, inputs=x, fixed={DAM: -100.0})
    assert (held.fixed, list(held.coefficients)) == ((DAM,), [WAVE])
    rest = jf.models.Structural(held.model.level, c.Regression(1), held.model.noise)
    expected = jf.log_likelihood(rest, y + 100 * x["dam"], inputs=x[["wave"]])
    assert held.log_likelihood == pytest.approx(float(expected), abs=1e-8)
    with pytest.raises(ValueError, match="no value to be held at"):
        jf.fit(with_regression(), y, inputs=x, fixed=[DAM])
    with pytest.raises(ValueError, match=f"Did you mean '{DAM}'"):
        jf.fit(with_regression(), y, inputs=x, fixed={DAM + "m": 0.0})


def test_named_columns_are_read_by_name(fit):
    model, y, x = fit.model.replace(**{DAM: -250.0}), flow(), regressors()
    expected = jf.log_likelihood(model, y, inputs=x.to_numpy())
    assert jf.log_likelihood(model, y, inputs=x.assign(other=1.0)[["wave", "other", "dam"]]) == expected
    with pytest.raises(ValueError, match="reads the columns"):
        jf.log_likelihood(model, y, inputs=x.set_axis(["other", "dam"], axis=1))


def test_the_ways_to_give_coefficients():
    assert c.Regression(coefficients=[1.0, 2.0]).params == {"coefficients.0": 1.0, "coefficients.1": 2.0}
    named = c.Regression(coefficients={"z": 1.0, "a[1]": 2.0})
    assert (named.columns, named._first_mean().tolist()) == (("z", "a[1]"), [1.0, 2.0])
    assert c.Regression(columns=["a", "b"], coefficients={"b": 3.0})._known.tolist() == [False, True]
    for wrong, cause in [
        ({"num_inputs": 3, "coefficients": [1.0, 2.0]}, "3 inputs, but 2"),
        ({"columns": ["a", "a"]}, "different names"),
        ({"columns": ["a"], "coefficients": {"b": 1.0}}, "no coefficient 'b'"),
        ({"coefficients": [np.nan]}, "must be finite"),
    ]:
        with pytest.raises(ValueError, match=cause):
            c.Regression(**wrong)


def test_a_coefficient_that_the_level_hides_is_flat(fit):
    with pytest.warns(jf.FitWarning) as caught:
        found = jf.fit(with_regression(), flow(), inputs=regressors().assign(wave=1.0))
    assert any(f"flat in a direction that involves {WAVE}" in str(each.message) for each in caught)
    assert np.isfinite(found.to_frame()["std_error"][DAM])


class OwnRegression(jf.Model):
    level: float = jf.param(jf.positive)
    noise: float = jf.param(jf.positive)

    def initial(self):
        return {"level": dist.Diffuse(), "beta": dist.Diffuse(jnp.zeros(2))}

    def transition(self, x, u):
        return {"level": dist.Normal(x["level"], self.level), "beta": dist.Normal(x["beta"], 0.0)}

    def observation(self, x, u):
        return dist.Normal(x["level"] + x["beta"] @ u, self.noise)


@pytest.mark.slow
def test_a_users_constant_flat_states_are_rows_too(fit):
    own = jf.fit(OwnRegression(30.0, 120.0), flow(), inputs=regressors().to_numpy())
    assert list(own.coefficients) == ["state.beta[0]", "state.beta[1]"]
    np.testing.assert_allclose(own.to_frame()[2:], fit.to_frame()[2:], rtol=1e-3)
    drawn = jf.simulate(own, key=KEY, first_state={"level": 5.0})
    np.testing.assert_allclose(drawn.states[0], [5.0, *own.coefficients.values()])


@pytest.mark.slow
def test_coefficients_of_counts_match_a_poisson_regression():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"one": 1.0, "x": rng.normal(size=200)})
    y = rng.poisson(np.exp(2 + 0.3 * x["x"])).astype(float)
    model = jf.models.Structural(c.AR1(0.0, 1e-3), c.Regression(2), c.Poisson())
    found = jf.fit(model, y, inputs=x, key=KEY, fixed=["ar.scale"], priors={"ar.phi": dist.Normal(0, 0.1)})
    theirs, rows = sm.GLM(y, x, sm.families.Poisson()).fit(), found.to_frame()[2:]
    # The rows are moments of 2,048 draws, whose errors are 2.2% and 1.6% of a deviation.
    np.testing.assert_allclose((rows["estimate"].to_numpy() - theirs.params) / theirs.bse, 0, atol=0.1)
    np.testing.assert_allclose(rows["std_error"], theirs.bse, rtol=0.08)


def test_a_fit_simulates_from_its_smoothed_first_state(fit):
    drawn = jf.simulate(fit, key=KEY)
    np.testing.assert_allclose(drawn.states[0], statsmodels_state(fit).smoothed_state[:, 0], rtol=1e-6)
    np.testing.assert_allclose(drawn.states[-1, 1:], list(fit.coefficients.values()))
    assert drawn.to_frame().index.equals(flow().index)


def test_a_first_state_replaces_only_what_it_gives():
    model = jf.models.Structural(c.Level(0.5), c.AR1(0.7, 1.0), c.Noise(0.5))
    plain, moved = jf.simulate(model, 9, key=KEY), jf.simulate(model, 9, key=KEY, first_state=[4.0, np.nan])
    np.testing.assert_allclose(moved.observations, plain.observations + 4)
    for wrong, cause in [(1.0, "must have"), ([np.inf, 0.0], "infinite"), ({"level": 1.0}, "no part")]:
        with pytest.raises(ValueError, match=cause):
            jf.simulate(model, 9, key=KEY, first_state=wrong)


class Lagged(jf.Model):
    phi: float = jf.param()
    reads = jf.Reads(past=1)

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, u):
        return dist.Normal(0.0, 1.0)

    def observation(self, x, u):
        return dist.Normal(x + self.phi * u.past[0], 1.0)


@pytest.mark.slow
def test_a_fit_keeps_the_observations_that_it_is_conditional_on():
    y = 1000 * 0.9 ** np.arange(30) + np.random.default_rng(0).normal(size=30)
    drawn = jf.simulate(jf.fit(Lagged(0.5), y), key=KEY).observations
    assert drawn[0] == y[0]
    np.testing.assert_allclose(drawn, y, atol=20)
