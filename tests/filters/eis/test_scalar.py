"""EIS on scalar states: the piecewise sampler, and the Gaussian one where it fails."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.engine.codes import Code
from jaxfilter.filters.eis import EIS
from jaxfilter.filters.eis.normal import Normal
from jaxfilter.filters.eis.piecewise import Piecewise, first_knots, fit_piecewise, knot_levels
from jaxfilter.filters.eis.regression import design, fit_normal
from jaxfilter.models.outliers import NonlinearOutliers
from tests.reference import NoisyAR, assert_mean_close, central_score, fine_grid, keys

run = eqx.filter_jit(lambda model, y, method, key: jf.filter(model, y, method, key=key))


def runs(model, y, method, count=8):
    return jax.tree.map(lambda *rows: np.stack(rows), *(run(model, y, method, key) for key in keys(count)))


def outliers(nu, sigma):
    model = NonlinearOutliers(sigma=sigma, nu=nu)
    return model, jf.simulate(model, 100, key=jax.random.key(0)).observations


@pytest.mark.parametrize(
    ("nu", "sigma"),
    [
        pytest.param(nu, sigma, marks=() if (nu, sigma) in [(2, 10), (50, 1 / 3)] else pytest.mark.slow)
        for nu in (2.0, 50.0)
        for sigma in (1 / 3, 1.0, 3.0, 10.0)
    ],
)
def test_piecewise_agrees_with_the_grid_on_example_1(nu, sigma):
    model, y = outliers(nu, sigma)
    found, grid = runs(model, y, EIS(1000)), run(model, y, jf.filters.Grid(512), None)
    assert found.method.sampler == "piecewise"
    assert not found.status.warning.any()
    assert found.log_likelihood.std() < 0.005
    # Grid cuts power tails off, which costs it about 1e-5 an observation.
    assert_mean_close(found.log_likelihood, grid.log_likelihood, slack=2e-3)
    assert_mean_close(found.mean, grid.mean, slack=2e-3)
    assert found.ess.min() > 990


@pytest.mark.slow
def test_piecewise_agrees_with_the_grid_on_the_pound(pound):
    model = jf.models.StochasticVolatility(0.9731, 0.1726, 0.6338)
    found = runs(model, pound, EIS(), count=6).log_likelihood
    assert found.std() < 0.05
    assert_mean_close(found, jf.log_likelihood(model, pound, jf.filters.Grid(64)))


def test_the_gaussian_sampler_reports_thin_tails_only_where_it_has_them():
    heavy, light = (runs(*outliers(nu, 10.0), EIS(1000, sampler="gaussian"), 2) for nu in (2.0, 50.0))
    assert np.all(heavy.status.warning == Code.THIN_TAILS)
    assert "tails are too thin" in heavy.status.message
    assert not light.status.warning.any()
    assert np.median(heavy.beliefs.tail_ratio) > 5 * np.median(light.beliefs.tail_ratio)
    np.testing.assert_allclose(light.ess, 1000 / (1 + light.beliefs.weight_spread**2))


@pytest.mark.slow
def test_the_closed_form_follows_a_transition_too_narrow_for_a_sum():
    for model in (NoisyAR(), NoisyAR(0.99999, 0.004), NoisyAR(0.0)):
        y = model.draw(20)
        found = runs(model, y, EIS(sampler="piecewise", predictive="constant-weight"))
        assert_mean_close(found.log_likelihood, model.exact(y).log_likelihood, slack=5e-3)


class Bounded(jf.Model):
    """Gamma transitions and errors that are never negative."""

    def initial(self):
        return dist.Gamma(4.0, 2.0)

    def transition(self, x, u):
        return dist.Gamma(8.0, 8.0 / (1 + x / 2))

    def observation(self, x, u):
        return dist.Shifted(dist.Gamma(3.0, 4.0), x)


def test_bounded_supports_and_a_transition_that_is_not_gaussian():
    y = np.array([2.5, 1.9, np.nan, 4.0, 0.9, 2.2])
    exact = fine_grid(
        y,
        np.linspace(0.01, 15, 1500),
        stats.gamma(4, scale=0.5).pdf,
        lambda new, old: stats.gamma.pdf(new, 8, scale=(1 + old / 2) / 8),
        lambda y, x: stats.gamma.pdf(y - x, 3, scale=0.25),
    )
    found = runs(Bounded(), y, EIS())
    assert not found.status.warning.any()
    assert_mean_close(found.log_likelihood, exact.log_likelihood, slack=1e-4)
    assert_mean_close(found.mean, exact.mean, slack=1e-4)
    assert (
        "index 3 is impossible" in run(Bounded(), np.where(y == 4, -1, y), EIS(), keys(1)[0]).status.message
    )


def test_sharp_observations_are_found_and_an_outlier_is_reported():
    model, method = NoisyAR(noise=1e-5), EIS(sampler="piecewise")
    y = model.draw(20)
    found = runs(model, y, method)
    assert not found.status.warning.any()
    assert_mean_close(found.log_likelihood, model.exact(y).log_likelihood, slack=1e-3)
    y[10] += 1000
    status = run(NoisyAR(), y, method, keys(1)[0]).status
    assert (status.code, status.warning, status.warning_time) == (Code.OK, Code.FEW_ANCESTORS, 10)


def volatility_case():
    model = jf.models.StochasticVolatility(0.9, 0.4, 0.8)
    y = np.random.default_rng(0).standard_normal(15)
    y[[0, 6]], y[8] = np.nan, 0.0
    score = eqx.filter_jit(lambda m: jax.value_and_grad(jf.log_likelihood)(m, y, EIS(), key=keys(1)[0]))

    def exact(m):
        phi, sigma, beta = m.params.values()
        return fine_grid(
            y,
            np.linspace(-9, 9, 200),
            stats.norm(0, sigma / np.sqrt(1 - phi**2)).pdf,
            lambda new, old: stats.norm.pdf(new, phi * old, sigma),
            lambda y, x: stats.norm.pdf(y, 0, beta * np.exp(x / 2)),
        ).log_likelihood

    return model, score, central_score(exact, model)


def test_the_gradient_is_that_of_the_value_and_close_to_the_score():
    model, score, exact = volatility_case()
    found = jax.tree.leaves(score(model)[1])
    np.testing.assert_allclose(found, central_score(lambda m: score(m)[0], model, 1e-7), atol=1e-5)
    np.testing.assert_allclose(found, exact, atol=0.1)


@pytest.mark.slow
def test_piecewise_in_float32(float32):
    model, score, exact = volatility_case()
    value, found = score(model)
    assert value.dtype == jnp.float32
    np.testing.assert_allclose(jax.tree.leaves(found), exact, atol=0.1)


def test_the_knots_divide_a_bimodal_density_into_equal_probabilities():
    def log_target(x):
        return jnp.logaddexp(-((x + 3) ** 2) / 2, -2 * (x - 2) ** 2 + jnp.log(2.0))

    knots = jax.jit(lambda: fit_piecewise(log_target, first_knots(100), 12).knots)()
    levels = (stats.norm.cdf(knots, -3) + stats.norm.cdf(knots, 2, 0.5)) / 2
    assert np.ptp(np.diff(knot_levels(100)[20:81])) < 1e-15
    np.testing.assert_allclose(np.diff(levels), np.diff(knot_levels(100)), atol=3e-3)


def test_a_regression_without_a_maximum_falls_back_continuously():
    fit = jax.jit(lambda bend: fit_normal(lambda z: z[:, 0] - bend * z[:, 0] ** 2 / 2, design(1, 24), 1))
    assert fit(2.0).doubt == 0
    np.testing.assert_allclose(
        np.hstack(jax.tree.leaves(jax.tree.map(np.ravel, fit(2.0).sampler))), [0.5, 0.5**0.5]
    )
    assert fit(-1.0).doubt == 1
    assert eqx.tree_equal(fit(-1.0).sampler, Normal.standard(1))
    assert np.abs(np.diff([fit(bend).sampler.mean[0] for bend in np.linspace(-0.1, 0.4, 501)])).max() < 0.02


class Squared(NoisyAR):
    def observation(self, x, u):
        return dist.Normal(x**2, self.noise)


def test_a_fallback_is_reported_and_still_estimates_the_likelihood():
    model, y = Squared(0.0, 1.0, 2.0), np.array([6.0])
    method, x = EIS(4096, sampler="gaussian", num_iterations=1), np.linspace(-8, 8, 2001)
    found = runs(model, y, method)
    assert np.all(found.status.warning == Code.NO_SAMPLER)
    assert "fell back" in found.status.message
    assert_mean_close(
        np.exp(found.log_likelihood), np.trapezoid(stats.norm.pdf(x) * stats.norm.pdf(6, x**2, 2), x)
    )


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_log_density_near_the_largest_float_leaves_the_gradient_finite(mode):
    def middle(shift):
        values = jnp.array([-1.2e308, -1.0, 0.0, -1.0]) + shift * jnp.array([1.0, 2.0, 0.0, -1.0])
        return Piecewise.through(jnp.arange(4.0), values).log_masses[1]

    assert jax.jit(mode(middle))(0.0) == pytest.approx((middle(1e-6) - middle(-1e-6)) / 2e-6)
