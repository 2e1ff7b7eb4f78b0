import warnings

import numpy as np
import optax
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.inference.mle.curvature import measure
from jaxfilter.inference.mle.objective import Objective
from jaxfilter.inference.setup import estimation_problem
from jaxfilter.models import LocalLevel
from tests.reference import NoisyAR, keys

NILE = jf.data.nile().to_numpy(float)


def variances(fit):
    return np.array(list(fit.params.values())) ** 2


@pytest.mark.parametrize(
    "start", [LocalLevel, LocalLevel(1, 1), LocalLevel(1e5, 1e-8), LocalLevel(100, 0)], ids=repr
)
def test_nile_from_any_start(start):
    fit = jf.fit(start, NILE)
    # Durbin and Koopman (2012, section 2.10.3) print 15099 and 1469.1; the maximum is at 1469.18.
    np.testing.assert_allclose(variances(fit), [15099, 1469.1], rtol=1e-4)
    assert fit.log_likelihood == pytest.approx(-632.546, abs=5e-4)
    assert (fit.converged, fit.notes, fit.num_observations) == (True, (), 99)
    assert isinstance(fit.method, jf.filters.Kalman)
    assert (fit.aic, fit.bic) == pytest.approx((1265.091 + 4, 1265.091 + 2 * np.log(99)), abs=1e-3)


@pytest.mark.parametrize(("shift", "scale"), [(1e6, 1.0), (0.0, 1e-6), (0.0, 1e6)])
def test_units_do_not_matter(shift, scale):
    fit = jf.fit(LocalLevel(1, 1), NILE * scale + shift)
    np.testing.assert_allclose(variances(fit) / scale**2, [15099, 1469.1], rtol=1e-4)


@pytest.mark.parametrize(("kind", "theirs"), [("observed", "approx"), ("outer-product", "opg")])
def test_standard_errors_match_statsmodels(kind, theirs):
    fit = jf.fit(LocalLevel, NILE, std_errors=kind)
    other = sm.tsa.UnobservedComponents(NILE, "llevel", use_exact_diffuse=True).smooth(
        variances(fit), cov_type=theirs
    )
    np.testing.assert_allclose(
        list(fit.std_errors.values()), other.bse / (2 * np.sqrt(variances(fit))), rtol=1e-3
    )


def test_intervals_respect_the_constraint_and_appear_in_the_summary():
    fit = jf.fit(LocalLevel, NILE)
    value, error = fit.params["level_scale"], fit.std_errors["level_scale"]
    reach = stats.norm.ppf(0.9995) * error
    assert value - reach < 0
    np.testing.assert_allclose(
        fit.intervals(0.999)["level_scale"], value * np.exp(np.array([-reach, reach]) / value)
    )
    assert all(part in fit.summary() for part in ("Kalman", "38.33", "16.7", "16.32", "90.04", "-632.546"))


@pytest.mark.parametrize("fixed", ["level_scale", {"level_scale": 0.0}])
def test_a_fixed_parameter_stays_put(fixed):
    fit = jf.fit(LocalLevel(100, 0.0 if isinstance(fixed, str) else 9.0), NILE, fixed=fixed)
    assert fit.params == pytest.approx({"noise_scale": NILE.std(ddof=1), "level_scale": 0})
    assert fit.std_errors["noise_scale"] == pytest.approx(NILE.std(ddof=1) / np.sqrt(2 * 99), rel=1e-3)
    assert (fit.num_parameters, fit.std_errors["level_scale"]) == (1, 0)


@pytest.mark.parametrize("optimizer", [optax.adam(0.1), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_any_optax_optimiser(optimizer):
    fit = jf.fit(LocalLevel, NILE, optimizer=optimizer)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(-632.5456, abs=0.05**2 / 2)


def test_a_boundary_is_reported():
    y = np.resize([1.0, -1.0, 0.5, -0.5], 100)
    with pytest.warns(jf.FitWarning, match="boundary of its range: level_scale"):
        fit = jf.fit(LocalLevel, y)
    assert (fit.converged, fit.on_boundary) == (True, ("level_scale",))
    assert fit.params["level_scale"] < 1e-4
    assert np.isnan(fit.std_errors["level_scale"])
    assert fit.std_errors["noise_scale"] == pytest.approx(y.std(ddof=1) / np.sqrt(2 * 99), rel=1e-3)


def test_a_failure_to_converge_is_reported():
    with pytest.warns(jf.FitWarning, match="did not converge"):
        fit = jf.fit(LocalLevel(20, 20), NILE, max_steps=1)
    assert not fit.converged
    assert "NO" in fit.summary()


class Redundant(NoisyAR):
    first: float = jf.param(default=1.0)
    second: float = jf.param(default=2.0)
    unused: float = jf.param(default=0.0)

    def observation(self, x, u):
        return dist.Normal(x + self.first * self.second, self.noise)


def test_flat_directions_are_reported():
    with pytest.warns(jf.FitWarning, match="flat in a direction that involves first, second, unused"):
        fit = jf.fit(Redundant(), NoisyAR().draw(300) + 5)
    assert fit.converged
    assert [np.isfinite(error) for error in fit.std_errors.values()] == [True] * 3 + [False] * 3


class Wavy(NoisyAR):
    level: float = jf.param(default=1.0)

    def observation(self, x, u):
        return dist.Normal(x + self.level**3 - 3 * self.level, self.noise)


@pytest.mark.parametrize("starts", [16, [Wavy(level=3.0)]], ids=["scattered", "given"])
def test_several_starts_escape_a_local_maximum(starts):
    y, fixed = NoisyAR().draw(30) + 6, ("phi", "sigma", "noise")
    with warnings.catch_warnings(action="ignore", category=jf.FitWarning):
        assert jf.fit(Wavy(level=-1.2), y, fixed=fixed).params["level"] == pytest.approx(-1, abs=1e-3)
    assert jf.fit(Wavy(level=-1.2), y, fixed=fixed, starts=starts).params["level"] > 2


def test_a_covariance_matrix_is_estimated_with_its_errors():
    y = np.random.default_rng(0).multivariate_normal([0, 0], [[4.0, 1.0], [1.0, 1.0]], 200)
    model = jf.models.LinearGaussian(0.0, 1.0, np.zeros(2), np.eye(2), stationary=True)
    fit = jf.fit(model, y, fixed=[name for name in model.params if name != "observation_covariance"])
    exact = y.T @ y / 200
    np.testing.assert_allclose(fit.params["observation_covariance"], exact, rtol=1e-4)
    errors = np.sqrt((exact**2 + np.outer(np.diag(exact), np.diag(exact))) / 200)
    np.testing.assert_allclose(fit.std_errors["observation_covariance"], errors, rtol=1e-3)
    assert "observation_covariance[0,1]" in fit.summary()


def test_float32(float32, capsys):
    fit = jf.fit(LocalLevel, NILE, progress=True)
    assert fit.converged
    np.testing.assert_allclose(list(fit.params.values()), [122.88, 38.33], atol=0.05 * 12.8)
    assert "Fitting" in capsys.readouterr().err


def test_an_automatic_grid_is_refined_until_it_resolves_the_transition():
    model = jf.models.StochasticVolatility(0.997, 0.05, 1.0)
    y = NoisyAR().draw(30)
    fit = jf.fit(model, y, fixed=["phi", "sigma"])
    assert (fit.method, fit.notes) == (jf.filters.Grid(256), ())


def test_curvature_comes_from_values_when_gradients_are_noisy():
    class Noisy(Objective):
        def __call__(self, vector, key=None):
            point = super().__call__(vector, key)
            return point._replace(gradient=point.gradient + 100 * rng.standard_normal(2))

    rng, exact = np.random.default_rng(0), jf.fit(LocalLevel, NILE)
    problem, space = estimation_problem(exact.model, NILE, jf.filters.Continuous(256), keys(1)[0], None, ())
    objective, errors = Noisy(problem, space), np.array(list(exact.std_errors.values()))
    values = np.array(list(exact.params.values()))
    found = measure(objective, objective(np.log(values)), np.diag(errors / values), np.ones(2, bool))
    np.testing.assert_allclose(values * np.sqrt(np.diag(found.covariance("observed"))), errors, rtol=0.2)


def test_few_particles_bring_advice():
    y = NoisyAR().draw(100)
    with pytest.warns(jf.FitWarning, match=r"Monte Carlo error is up to .* About \d+ particles"):
        fit = jf.fit(
            NoisyAR(),
            y,
            jf.filters.Continuous(16, propagation="independent"),
            key=keys(1)[0],
            fixed=["sigma", "noise"],
        )
    exact = optimize.minimize_scalar(lambda phi: -NoisyAR(phi).exact(y).log_likelihood, bounds=(0, 0.99)).x
    assert abs(fit.params["phi"] - exact) < stats.t.isf(1e-4, 7) * fit.monte_carlo_errors["phi"]
