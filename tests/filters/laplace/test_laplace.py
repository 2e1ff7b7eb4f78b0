import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxfilter as jf
from jaxfilter.engine.codes import Code
from jaxfilter.filters import Laplace
from tests.filters.laplace.user_models import (
    FlatLevel,
    FlatRegression,
    Outliers,
    Population,
    Radar,
    Squares,
    Surveys,
    TwoFactors,
    on_a_plane,
)
from tests.linear_reference import System, hard_case
from tests.reference import assert_mean_close, central_score, fine_grid, keys

SLOW, KEY = pytest.mark.slow, keys(1)[0]
FACTORS = (-0.5, np.array([0.95, 0.4]), np.array([0.25, 0.4]))


class Independent(System):
    def observation(self, x, u):
        return jf.distributions.Normal(u @ x, jnp.sqrt(self.r))


def draw(model, length, inputs=None):
    with jax.numpy_rank_promotion("allow"):  # for the binomial sampler
        return np.array(jf.simulate(model, length, key=KEY, inputs=inputs).observations)


@eqx.filter_jit
def each_key(verb, model, y, method, inputs=None, count=24):
    def one(key):
        return verb(model, y, method, key=key, inputs=inputs, keep_beliefs=False)

    return jax.lax.map(one, keys(count))


def planar(kind):
    model, inputs = kind(*FACTORS), np.linspace(-1, 2, 150) if kind is Surveys else None
    y = draw(model, 150, inputs)
    y[[0, 70, 71]] = np.nan
    if kind is Surveys:
        y[5::7, 0] = y[3::5, 1] = np.nan
    return model, y, inputs, on_a_plane(model, y, inputs)


@pytest.mark.parametrize(
    "kind", [TwoFactors, pytest.param(Outliers, marks=SLOW), pytest.param(Surveys, marks=SLOW)]
)
def test_the_likelihood_and_the_smoother_match_a_grid(kind):
    model, y, inputs, (increments, _, (mean, variance)) = planar(kind)
    found = each_key(jf.smooth, model, y, Laplace(), inputs)
    assert np.all(found.status.ok)
    assert set(np.asarray(found.status.warning)) <= {0, Code.FEW_DRAWS}
    spread = np.std(found.log_likelihood, ddof=1)
    assert spread < 0.1
    # The log of a mean is biased by half its variance, and a ratio of means by as little.
    assert_mean_close(found.log_likelihood, increments.sum(), spread**2)
    assert_mean_close(found.mean, mean, np.std(found.mean, axis=0) / 4)
    assert_mean_close(found.variance, variance, np.std(found.variance, axis=0) / 4)
    # The deviation of 24 values is within a factor of two of the truth but for a chance of 1e-4.
    assert 0.5 < np.sqrt(np.mean(found.log_likelihood_error**2)) / spread < 2


@pytest.mark.parametrize("kind", [pytest.param(kind, marks=SLOW) for kind in (TwoFactors, Outliers, Surveys)])
def test_the_one_sided_pass_is_near_the_grid_and_sees_nothing_later(kind):
    model, y, inputs, (increments, (mean, variance), _) = planar(kind)
    found = jf.filter(model, y, Laplace(1024), key=KEY, inputs=inputs)
    # The stated accuracy of the steps: 0.01 each, and a tenth of a deviation.
    assert abs(found.increments.sum() - increments.sum()) < 0.01 * len(y)
    assert np.sqrt(np.mean((found.mean - mean) ** 2 / variance)) < 0.1
    assert np.sqrt(np.mean((found.variance / variance - 1) ** 2)) < 0.2
    assert found.log_likelihood == pytest.approx(increments.sum(), abs=5 * float(found.log_likelihood_error))
    y[100:] = y[100:][::-1]
    other = jf.filter(model, y, Laplace(1024), key=KEY, inputs=inputs)
    for name in ("mean", "variance", "increments"):
        np.testing.assert_array_equal(getattr(other, name)[:100], getattr(found, name)[:100])


@SLOW
def test_drawn_paths_have_the_smoothed_moments_and_the_twisted_filter_is_unbiased():
    model, y, _, (increments, _, (mean, variance)) = planar(TwoFactors)
    paths = jf.smooth(model, y, Laplace(), key=KEY, num_paths=2000).paths[:, ::15]
    z = (paths - mean[None, ::15]) / np.sqrt(variance[None, ::15])
    assert_mean_close(z, 0.0)
    assert_mean_close(z**2, 1.0)
    values = jax.jit(jax.vmap(lambda key: jf.log_likelihood(model, y, Laplace(16, resample=True), key=key)))(
        keys(2000)
    )
    assert_mean_close(np.exp(values - increments.sum()), 1.0)


@pytest.mark.parametrize("num_draws", [0, pytest.param(64, marks=SLOW)])
def test_a_transition_with_a_curved_mean_and_a_changing_variance(num_draws):
    model = Population(0.4, 0.15)
    y = draw(model, 40)

    @jax.jit
    def value_and_score(model, key):
        return jax.value_and_grad(jf.log_likelihood)(model, y, Laplace(num_draws), key=key)

    value, score = value_and_score(model, KEY)
    np.testing.assert_allclose(
        [score.rate, score.sigma], central_score(lambda m: value_and_score(m, KEY)[0], model), rtol=1e-5
    )
    if num_draws:
        values = [value_and_score(model, key)[0] for key in keys(64)]
        assert_mean_close(
            values, fine_grid(y, np.linspace(-2, 6, 801), *model.densities()).log_likelihood, np.var(values)
        )
        return

    def minus_joint(shocks):
        x = [2 + 0.5 * shocks[0]]
        for shock in shocks[1:]:
            x.append(x[-1] + 0.4 * (1 - np.exp(x[-1]) / 20) + 0.15 * (1 + np.exp(-x[-1] / 2)) * shock)
        return shocks @ shocks / 2 - np.sum(y * np.array(x) - np.exp(x) - special.gammaln(y + 1))

    def slope(shocks):
        return np.array([minus_joint(shocks + 1e-20j * step).imag * 1e20 for step in np.eye(len(y))])

    mode = optimize.minimize(minus_joint, np.zeros(len(y)), jac=slope, tol=1e-9).x
    hessian = [(slope(mode + step) - slope(mode - step)) / 2e-5 for step in 1e-5 * np.eye(len(y))]
    assert value == pytest.approx(-minus_joint(mode) - np.linalg.slogdet(hessian)[1] / 2, abs=1e-5)


def test_a_flat_level_is_conditioned_on_the_first_count_that_identifies_it():
    y, nodes = np.array([np.nan, 6, 4, 9, 0, 5, 7, 3]), np.linspace(-6, 6, 1201)
    densities = (
        np.ones_like,
        lambda new, old: stats.norm.pdf(new, old, 0.2),
        lambda y, x: stats.poisson.pmf(y, np.exp(x)),
    )
    # The integral of a Poisson probability over the log rate is one over the count. Zero has none.
    for series in (y, np.where(np.isnan(y), 0, y)):
        found = each_key(jf.smooth, FlatLevel(0.2), series, Laplace())
        exact = fine_grid(series, nodes, *densities).log_likelihood + np.log(6)
        assert_mean_close(found.log_likelihood, exact, np.var(found.log_likelihood))
        assert np.all(found.increments[:, 1] == 0)


@SLOW
def test_the_one_sided_pass_under_a_flat_prior():
    found = jf.filter(FlatLevel(0.2), [np.nan, 6, 4])
    assert found.variance[0] == np.inf
    np.testing.assert_allclose(
        [found.mean[1], found.variance[1]], [special.digamma(6), special.polygamma(1, 6)], rtol=1e-6
    )
    with pytest.warns(jf.FilterWarning, match="index 0 sees a flat state but cannot pin it down"):
        jf.filter(FlatLevel(0.2), [0, 6, 4])


@SLOW
def test_flat_coefficients_match_quadrature_and_one_that_is_never_seen_stays_flat():
    design = np.column_stack([np.ones(30), 3 * np.cos(np.arange(30))])
    y = 1.0 + np.random.default_rng(0).poisson(np.exp(design @ [1.5, 0.2]))
    a, b = np.meshgrid(np.linspace(1, 2.6, 161), np.linspace(-0.2, 0.5, 141))
    joint = np.sum(stats.poisson.logpmf(y, np.exp(a[..., None] + b[..., None] * design[:, 1])), axis=-1)
    exact = special.logsumexp(joint) + np.log(0.01 * 0.005 * y[0] * y[1] * abs(np.linalg.det(design[:2])))
    found = each_key(jf.smooth, FlatRegression(), y, Laplace(), design)
    assert_mean_close(found.log_likelihood, exact, np.var(found.log_likelihood) + 1e-8)
    found = each_key(jf.smooth, FlatRegression(), y, Laplace(), design * [1, 0])
    exact = special.gammaln(y.sum()) - y.sum() * np.log(30) - special.gammaln(y + 1).sum() + np.log(y[0])
    assert_mean_close(found.log_likelihood, exact, np.var(found.log_likelihood) + 1e-8)
    assert np.all(np.isinf(found.variance) == np.array([[[False, True]]]))


@SLOW
@pytest.mark.parametrize(
    "name", ["flat", "partly flat", "gaps", "singular", "known component", "late regressor"]
)
def test_it_is_exact_on_hard_linear_gaussian_models(name):
    model, y, design = hard_case(name)
    model = Independent(model.a, model.q, np.diag(model.r), model.covariance, model.flat)
    for verb in (jf.filter, jf.smooth):
        found, exact = (verb(model, y, method, inputs=design) for method in (Laplace(0), jf.filters.Kalman()))
        known = np.isfinite(exact.variance)
        assert float(found.log_likelihood) == pytest.approx(float(exact.log_likelihood), abs=1e-6)
        np.testing.assert_allclose(found.mean[known], exact.mean[known], atol=1e-5)
        np.testing.assert_allclose(found.variance, exact.variance, atol=1e-5)


@SLOW
def test_a_radar_track_agrees_with_efficient_importance_sampling():
    gaps = np.random.default_rng(0).uniform(0.2, 2, 100)
    y = draw(Radar(0.01), 100, gaps)
    found, other = (
        jf.filter(Radar(0.01), y, inputs=gaps),
        each_key(jf.filter, Radar(0.01), y, jf.filters.EIS(), gaps),
    )
    assert isinstance(found.method, Laplace)
    assert_mean_close(other.log_likelihood, found.log_likelihood, 0.01)
    assert abs(found.increments.sum() - found.log_likelihood) < 0.05


@SLOW
@pytest.mark.optimised
def test_the_error_stays_small_and_honest_on_a_long_series():
    model = TwoFactors(0.0, np.array([0.99, 0.7]), np.array([0.15, 0.3]))
    y = draw(model, 5000)
    found = each_key(jf.filter, model, y, Laplace(), count=16)
    errors = np.asarray(found.log_likelihood) - on_a_plane(model, y, size=141)[0].sum()
    assert np.abs(errors).max() < 0.5
    assert 0.4 < np.sqrt(np.mean(errors**2) / np.mean(found.log_likelihood_error**2)) < 2.5


def test_several_modes_are_reported():
    model = Squares(0.1, np.array([0.8, 0.4]), np.array([0.8, 0.2]))
    with pytest.warns(jf.FilterWarning, match="more than one mode.*Bootstrap"):
        jf.log_likelihood(model, draw(model, 20), Laplace(0))


@SLOW
def test_an_impossible_count_is_named():
    with pytest.warns(jf.FilterWarning, match="index 2 is impossible"):
        assert jf.log_likelihood(Population(0.4, 0.15), [5, 6, -1, 4], Laplace(0)) == -jnp.inf


@pytest.mark.parametrize(
    "settings", [{"num_draws": 7}, {"num_draws": 4}, {"num_draws": 0, "resample": True}, {"block_length": 0}]
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        Laplace(**settings)
