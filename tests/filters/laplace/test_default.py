"""With no filter named, a vector state gets `Laplace` in every verb, or what must take its place."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import jaxfilter as jf
from jaxfilter import filters
from jaxfilter.core.structure import describe
from jaxfilter.engine.codes import Code
from jaxfilter.inference.selection import choose
from tests.filters.laplace.user_models import (
    FlatLevel,
    Population,
    Squares,
    Surveys,
    TwoFactors,
    Van,
    on_a_plane,
)
from tests.reference import keys

KEY = keys(1)[0]
SLOW = pytest.mark.slow
MODEL, INPUTS = Surveys(-0.5, np.array([0.8, 0.4]), np.array([0.4, 0.3])), np.ones(40)


@pytest.fixture(scope="module")
def y():
    with jax.numpy_rank_promotion("allow"):  # for the binomial sampler
        return np.asarray(jf.simulate(MODEL, 40, key=KEY, inputs=INPUTS).observations)


class Jumpy(TwoFactors):
    def transition(self, x, u):
        return jf.distributions.StudentT(4.0, self.phi * x, self.sigma)


def test_the_structure_decides():
    chosen = [
        type(choose(None, describe(model, INPUTS)))
        for model in (MODEL, Van(0.1), FlatLevel(0.1), Population(0.4, 0.1))
    ]
    assert chosen == [filters.Laplace] * 3 + [filters.Grid]
    assert type(choose(None, describe(Jumpy(0.0, np.zeros(2), np.ones(2))))) is filters.Continuous
    with pytest.raises(ValueError, match="Laplace is random and needs a key"):
        jf.log_likelihood(FlatLevel(0.1), [1, 2], filters.Laplace())


@SLOW
@pytest.mark.optimised
def test_van_drivers(data_path):
    """The figures are from an independent Laplace approximation with importance sampling, in NumPy."""
    table = pd.read_csv(data_path("uk_road_deaths_monthly.csv"))
    fit = jf.fit(Van(0.05), table["van_killed"], inputs=table["law"])
    assert (
        fit.converged
        and not fit.notes
        and "Laplace" in fit.summary()
        and "Monte Carlo error" in fit.summary()
    )
    assert fit.log_likelihood == pytest.approx(-501.06, abs=0.05)
    assert fit.params["step"] == pytest.approx(0.0006**0.5, abs=0.1 * fit.std_errors["step"])
    law = jf.smooth(fit.model, table["van_killed"], inputs=table["law"])
    assert [law.mean[-1, 12], law.variance[-1, 12] ** 0.5] == pytest.approx([-0.272, 0.148], abs=0.0148)


@SLOW
@pytest.mark.optimised
def test_two_factor_volatility_of_the_pound(pound):
    """The figures are the maximum on a two-dimensional grid."""
    fit = jf.fit(TwoFactors(-0.9, np.array([0.98, 0.5]), np.array([0.13, 0.3])), pound, key=KEY)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(-917.850, abs=4 * fit.log_likelihood_error)
    for name, exact in {"mu": -0.930, "phi": [0.981, 0.366], "sigma": [0.142, 0.304]}.items():
        assert np.all(np.abs(fit.params[name] - np.array(exact)) < 0.1 * fit.std_errors[name] + 5e-4)


@SLOW
def test_estimators_agree_with_a_grid(y):
    fixed, grid = ["phi", "sigma"], np.linspace(-1.5, 0.5, 9)
    curve = np.array([on_a_plane(MODEL.replace(mu=mu), y, INPUTS)[0].sum() for mu in grid])
    bend, slope, _ = np.polyfit(grid, curve, 2)
    best, error = -slope / (2 * bend), (-2 * bend) ** -0.5
    fit = jf.fit(MODEL, y, inputs=INPUTS, fixed=fixed, std_errors="sandwich")
    panel = jf.fit_panel(MODEL, [y, y[:30]], inputs=[INPUTS, INPUTS[:30]], fixed=fixed)
    assert [fit.params["mu"], panel.fits[0].params["mu"]] == pytest.approx([best] * 2, abs=0.1 * error)
    assert panel.fits[0].std_errors["mu"] == pytest.approx(error, rel=0.05)
    # A sum of 40 squared normal scores has a relative deviation of 0.22, and its root half that.
    assert fit.std_errors["mu"] == pytest.approx(error, rel=0.45)
    profile = jf.profile(MODEL, y, inputs=INPUTS, parameter="mu", grid=grid, fixed=fixed)
    np.testing.assert_allclose(profile.log_likelihoods, curve, atol=0.05)
    table = jf.study(MODEL, y=y, key=KEY, inputs=INPUTS, fit=False, num_replications=8)
    assert table["mean"][0] == pytest.approx(curve[4], abs=0.05)


@SLOW
def test_forecasts_backtests_residuals_and_streams_are_one_sided(y, tmp_path):
    exact = on_a_plane(MODEL, y, INPUTS)[0]
    ahead = jf.forecast(MODEL, y[:-1], inputs=INPUTS[:-1], future_inputs=INPUTS[:1])
    assert ahead.log_prob(y[-1:])[0] == pytest.approx(exact[-1], abs=0.03)
    first, other = (
        jf.backtest(MODEL, series, key=KEY, inputs=INPUTS, start=38, fit=False).to_frame()
        for series in (y, np.vstack([y[:-1], 12 - y[-1:]]))
    )
    np.testing.assert_array_equal(first["mean"], other["mean"])
    np.testing.assert_allclose(np.unique(first["joint_logarithmic"]), np.sort(exact[38:]), atol=0.03)
    increments = jf.diagnostics.residuals(MODEL, y, inputs=INPUTS).increments
    assert np.abs(increments - exact).mean() < 0.01
    jf.save(jf.online(MODEL, y[:-1], inputs=INPUTS[:-1]), tmp_path / "stream.json")
    stream = jf.load(tmp_path / "stream.json", classes=[Surveys]).update(y[-1], inputs=1.0)
    assert stream.log_likelihood == pytest.approx(increments.sum(), abs=1e-9)


@SLOW
def test_it_gives_way_where_there_are_several_modes_and_says_so_under_jit():
    model = Squares(0.1, np.array([0.8, 0.4]), np.array([0.8, 0.2]))
    y = np.asarray(jf.simulate(model, 20, key=KEY).observations)
    status = jax.jit(lambda y: jf.smooth(model, y, key=KEY).status)(y)
    assert status.warning == Code.SEVERAL_MODES
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = jf.filter(model, y, key=KEY)
    assert not isinstance(found.method, filters.Laplace)
    values = jax.vmap(lambda key: jf.log_likelihood(model, y, found.method, key=key))(keys(32))
    assert caught or abs(found.log_likelihood - on_a_plane(model, y, size=401)[0].sum()) < 4 * np.std(values)
