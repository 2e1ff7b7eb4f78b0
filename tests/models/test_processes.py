"""Components in continuous time, against dense Gaussian processes."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter.models.components import IntegratedRandomWalk, Matern, OrnsteinUhlenbeck, Periodic
from tests import gaussian_process as gp
from tests.reference import assert_mean_close, central_score, keys

C, Structural, slow = jf.components, jf.models.Structural, pytest.mark.slow
TIMES, Y = gp.uneven(30)
Y[7] = np.nan
LATER = TIMES[-1] + np.array([1e-3, 0.5, 4.0, 60.0])
ALL, SERIES = np.r_[TIMES, LATER], pd.Series(Y, TIMES)
WAVES = np.column_stack([f(2 * np.pi * j * ALL / 7.3) for j in (1, 2) for f in (np.cos, np.sin)])
BROWNIAN = np.minimum.outer(ALL, ALL) - ALL[0]
# Each has its components, its covariance, and the functions whose coefficients have a flat prior.
CASES = {
    "matern": ([Matern(3.0, 1.2, nu=2.5)], gp.matern(ALL, 3.0, 1.2, 2.5), None),
    "ou": ([OrnsteinUhlenbeck(3.0, 1.2), C.Level(None)], gp.matern(ALL, 3.0, 1.2, 0.5), np.ones((34, 1))),
    "spline": ([IntegratedRandomWalk(0.2)], gp.spline(ALL, 0.2), np.vander(ALL, 2)),
    "sum": (
        [IntegratedRandomWalk(0.3, order=0), Matern(2.0), Matern(9.0, 0.4, nu=3.5)],
        0.09 * BROWNIAN + gp.matern(ALL, 2.0, 1.0, 1.5) + gp.matern(ALL, 9.0, 0.4, 3.5),
        np.ones((34, 1)),
    ),
    "periodic": ([Periodic(7.3, 0.1, harmonics=2)], 0.01 * BROWNIAN * (WAVES @ WAVES.T), WAVES),
}


@pytest.mark.parametrize("name", [pytest.param(name, marks=[slow] * (name != "matern")) for name in CASES])
def test_likelihood_and_forecast(name):
    parts, covariance, basis = CASES[name]
    model = Structural(*parts, C.Noise(0.5))
    np.testing.assert_allclose(
        jf.log_likelihood(model, SERIES), gp.log_likelihood(covariance, 0.5, Y, basis), rtol=1e-7
    )
    ahead, (mean, variance) = (
        jf.forecast(model, SERIES, times=LATER),
        gp.conditional(covariance, 0.5, Y, basis),
    )
    np.testing.assert_allclose(
        [ahead.mean, ahead.variance], [mean[30:], variance[30:] + 0.25], atol=1e-7, rtol=1e-7
    )
    assert ahead.index.tolist() == LATER.tolist()


@slow
@pytest.mark.parametrize("name", CASES)
def test_smoothing(name):
    parts, covariance, basis = CASES[name]
    model, exact = Structural(*parts, C.Noise(0.5)), np.array(gp.conditional(covariance, 0.5, Y, basis))
    signal = model.series(jf.smooth(model, SERIES))["signal"]
    np.testing.assert_allclose([signal.mean, signal.variance], exact[:, :30], atol=1e-6)


@slow
@pytest.mark.parametrize("gap", [0.0, 1e-12, 1e12])
def test_gradients_at_tiny_and_huge_gaps(gap):
    model = Structural(Matern(3.0, 1.2, nu=2.5), OrnsteinUhlenbeck(0.5, 0.3), C.Noise(0.5))
    gaps = np.diff(TIMES, prepend=0)
    gaps[[1, 12, 13]] = gap
    # All is soon forgotten, so the reference can do with a gap that leaves its times their digits.
    times = np.cumsum(np.minimum(gaps, 1e3))

    def dense(model):
        first, second = ((part.timescale, part.scale) for part in model.process)
        return gp.log_likelihood(
            gp.matern(times, *first, 2.5) + gp.matern(times, *second, 0.5), model.noise.scale, Y
        )

    found = jax.grad(jf.log_likelihood)(model, Y, inputs=jf.Gaps(gaps))
    np.testing.assert_allclose(list(found.params.values()), central_score(dense, model), atol=1e-6)


@slow
def test_a_mesh_has_a_gradient_at_a_gap_of_zero():
    model = Structural(OrnsteinUhlenbeck(3.0), C.Noise(0.5))
    gaps = jf.Gaps(np.where(np.arange(30) == 10, 0.0, np.diff(TIMES, prepend=0)))
    found, exact = (jax.grad(jf.log_likelihood)(model, Y, f, inputs=gaps) for f in (jf.filters.Mesh(), None))
    np.testing.assert_allclose(list(found.params.values()), list(exact.params.values()), atol=1e-3)


@slow
@pytest.mark.parametrize("smoother", ["two-filter", "backward-simulation"])
def test_particles_are_smoothed_over_gaps(smoother):
    times, method = np.cumsum(np.resize([0.5, 4.0, 1.0], 30)), jf.filters.Continuous(512)

    def means(key):
        return jf.smooth(gp.Reverting(), pd.Series(Y, times), method, key=key, smoother=smoother).mean

    draws = np.array([means(key) for key in keys(16)])
    exact = gp.conditional(gp.matern(times, 3.0, 1.0, 0.5), 0.5, Y)[0]
    assert_mean_close(draws, exact, slack=draws.std(axis=0) / 2)


@slow
@pytest.mark.parametrize("unit", ["second", "year"])
def test_a_fit_does_not_depend_on_the_unit(unit):
    times, y = gp.uneven(120)
    dated = pd.Series(y, pd.Timestamp("2020-01-01") + pd.to_timedelta(times, "D"))
    fits = [
        jf.fit(
            Structural.from_data(dated, IntegratedRandomWalk(None, unit=u), Matern(unit=u), C.Noise()), dated
        )
        for u in ("day", unit)
    ]
    days = {"second": 1 / 86400, "year": 365.25}[unit]
    assert all(fit.converged for fit in fits)
    np.testing.assert_allclose(fits[1].log_likelihood, fits[0].log_likelihood, atol=1e-5)
    np.testing.assert_allclose(
        days * fits[1].params["process.timescale"], fits[0].params["process.timescale"], rtol=1e-3
    )


@slow
@pytest.mark.parametrize("nu", [0.5, 1.5])
def test_counts_against_importance_sampling_of_the_whole_path(nu):
    times, counts = np.array([0.0, 1e-3, 0.4, 0.5, 3.0, 50.0, 50.2]), np.array([1.0, 3, 2, 0, 4, 1, 0])
    paths = np.random.default_rng(0).multivariate_normal(np.zeros(7), gp.matern(times, 2.0, 0.7, nu), 400_000)
    weights = stats.poisson.pmf(counts, np.exp(paths)).prod(axis=1)
    model = Structural(Matern(2.0, 0.7, nu=nu), C.Poisson())
    slope = jax.grad(jf.log_likelihood)(model, pd.Series(counts, times))
    assert np.isfinite(list(slope.params.values())).all()
    assert_mean_close(weights / np.exp(jf.log_likelihood(model, pd.Series(counts, times))), 1.0, slack=0.02)


@slow
def test_simulation():
    model = Structural(Matern(3.0, 1.2), C.Noise(0.5))
    y = np.asarray(
        jax.vmap(lambda key: jf.simulate(model, 5, times=TIMES[:5], key=key).observations)(keys(4000))
    )
    assert_mean_close(y[:, :, None] * y[:, None], gp.matern(TIMES[:5], 3.0, 1.2, 1.5) + 0.25 * np.eye(5))


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="share one unit of time, but have day and year"):
        Structural(Matern(), OrnsteinUhlenbeck(unit="year"))
    with pytest.raises(ValueError, match="has its own slope"):
        Structural(IntegratedRandomWalk(), C.Slope())
    with pytest.raises(ValueError, match=r"must be 0\.5, 1\.5"):
        Matern(nu=2)
    with pytest.raises(ValueError, match="unit must be one of 'second'"):
        Periodic(7, unit="D")
    with pytest.raises(ValueError, match="needs a timescale"):
        jf.filter(Structural(Matern()), SERIES)
