"""EIS on vector states: the predictive densities, identities, and the product sampler."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxfilter as jf
from experiments.dejong.exact_bearings import exact_filter
from jaxfilter import distributions as dist
from jaxfilter.core.opt_in.degenerate import DegenerateModel
from jaxfilter.core.structure import describe
from jaxfilter.filters.eis import EIS
from jaxfilter.inference.selection import choose
from jaxfilter.models.bearings import BearingsOnly
from jaxfilter.models.growth import StochasticGrowth
from tests.reference import assert_mean_close, central_score, fine_grid, keys, textbook_kalman, two_gauges

run = eqx.filter_jit(lambda model, y, method, key, u=None: jf.filter(model, y, method, key=key, inputs=u))
Y = np.random.default_rng(0).standard_normal((10, 2))


def runs(model, y, method, count=8, inputs=None):
    each = (run(model, y, method, key, inputs) for key in keys(count))
    return jax.tree.map(lambda *rows: np.stack(rows), *each)


def assert_exact(found, exact):
    assert not found.status.warning
    np.testing.assert_allclose(found.increments, exact.increments, atol=1e-9)
    np.testing.assert_allclose(found.mean, exact.mean, atol=1e-9)
    np.testing.assert_allclose(found.variance, exact.variance, atol=1e-9)
    assert found.beliefs.weight_spread.max() < 1e-8


@pytest.mark.parametrize("predictive", ["weighted-sum", "inner"])
def test_gaussian_eis_equals_the_kalman_filter(predictive):
    model, (mean, cov, a, q, c, r) = two_gauges(2)
    method = EIS(32, predictive=predictive)
    assert_exact(run(model, Y, method, keys(1)[0]), textbook_kalman(Y, mean, cov, a, q, c, r))
    if predictive == "weighted-sum":  # also from a known state, with a singular transition
        q, cov = np.diag([0.5, 0.0]), np.zeros((2, 2))
        model = jf.models.LinearGaussian(a, q, c, r, mean, cov)
        assert_exact(run(model, Y, method, keys(1)[0]), textbook_kalman(Y, mean, cov, a, q, c, r))


class Stock(DegenerateModel):
    """A linear model whose stock is held as its sinh, which Newton's method must undo."""

    def initial(self):
        return dist.Normal(jnp.zeros(2), jnp.array([0.1, 0.1]))

    def random_part(self, x, u):
        return dist.Normal(0.6 * x[0] - 0.2 * jnp.arcsinh(x[1]), 0.1)

    def identity(self, p, x, u):
        return jnp.sinh(0.5 * jnp.arcsinh(x[1]) + p + 0.3 * x[0])

    def observation(self, x, u):
        return dist.Normal(jnp.arcsinh(x[1]), 0.05)


def test_an_identity_is_inverted_with_its_jacobian():
    y, a = 0.1 * Y[:, 0], np.array([[0.6, -0.2], [0.9, 0.3]])
    exact = textbook_kalman(y, np.zeros(2), 0.01 * np.eye(2), a, np.full((2, 2), 0.01), [0.0, 1.0], 0.05**2)
    found = runs(Stock(), y, EIS())
    assert found.method.predictive == "inner"
    # The filtered distribution is taken as normal, which the sinh makes wrong by a cubic term.
    assert_mean_close(found.log_likelihood, exact.log_likelihood, slack=0.02)
    assert_mean_close(found.mean[..., 0], exact.mean[:, 0], slack=1e-3)


@pytest.mark.slow
def test_the_growth_model_agrees_with_the_bootstrap_and_has_the_gradient_of_its_value():
    model, method = StochasticGrowth(), EIS(200, predictive="constant-weight")
    y = np.array(jf.simulate(model, 20, key=jax.random.key(0)).observations)
    y[3], y[7, 0] = np.nan, np.nan
    score = eqx.filter_jit(lambda m, key: jax.value_and_grad(jf.log_likelihood)(m, y, method, key=key))
    found = np.array([score(model, key)[0] for key in keys(8)])
    assert found.std() < 0.03 * np.sqrt(20 / 100)
    particles = runs(model, y, jf.filters.Bootstrap(20_000), 24).log_likelihood
    assert_mean_close(np.exp(particles - found.mean()), 1.0)
    slopes = central_score(lambda m: score(m, keys(1)[0])[0], model, 1e-7)
    np.testing.assert_allclose(jax.tree.leaves(score(model, keys(1)[0])[1]), slopes, rtol=1e-5)


class Pair(jf.Model):
    """Two independent states: one linear Gaussian, and one non-linear with Cauchy errors."""

    def initial(self):
        return dist.Normal(jnp.zeros(2), 1.0)

    def transition(self, x, u):
        return dist.Normal(jnp.array([0.7 * x[0], jnp.sin(x[1])]), 1.0)

    def observation(self, x, u):
        return dist.StudentT(jnp.array([1e7, 1.0]), x, jnp.array([0.5, 0.05]))


@pytest.mark.slow
def test_the_product_sampler_takes_one_awkward_component():
    first = textbook_kalman(Y[:, 0], 0.0, 1.0, 0.7, 1.0, 1.0, 0.25)
    second = fine_grid(
        Y[:, 1],
        np.linspace(-8, 8, 1601),
        stats.norm.pdf,
        lambda new, old: stats.norm.pdf(new - np.sin(old)),
        lambda y, x: stats.cauchy.pdf(y, x, 0.05),
    )
    found = runs(Pair(), Y, EIS(sampler="product", awkward=1))
    assert found.ess.min() > 240
    assert found.log_likelihood.std() < 0.05
    assert_mean_close(found.log_likelihood, first.log_likelihood + second.log_likelihood, slack=1e-3)
    assert_mean_close(found.mean, np.column_stack([first.mean, second.mean]), slack=1e-3)


@pytest.mark.parametrize("steps", [np.ones(10), np.arange(2.0, 12.0)], ids=["singular", "uneven"])
@pytest.mark.slow
def test_bearings_beat_the_bootstrap_by_three_in_log_mean_squared_error(steps):
    model = BearingsOnly()
    y = np.array(jf.simulate(model, 10, key=jax.random.key(0), inputs=steps).observations)
    _, exact, _ = exact_filter(model, y, steps)
    ours, particles = (runs(model, y, method, 4, steps) for method in (EIS(), jf.filters.Bootstrap(40_000)))
    assert ours.method.sampler == "product"
    error, baseline = (np.log(np.mean((found.mean - exact) ** 2, axis=0)) for found in (ours, particles))
    assert np.all((baseline - error).mean(axis=0) > 3)


def test_bearings_may_cross_zero():
    """A quarter turn of the whole scene changes nothing, and takes the bearings through 0 and 2 pi."""
    steps, turn = np.arange(2.0, 12.0), np.kron(np.eye(2), [[0.0, 1.0], [-1.0, 0.0]])
    model = BearingsOnly(initial_mean=(-0.1, 0.5, 0.01, 0.0))
    turned = BearingsOnly(
        initial_mean=turn @ model.initial_mean, initial_scale=abs(turn) @ model.initial_scale
    )
    y = np.array(jf.simulate(model, 10, key=jax.random.key(0), inputs=steps).observations)
    wrapped = (y - np.pi / 2) % (2 * np.pi)
    assert np.abs(np.diff(wrapped)).max() > 5
    exact = [exact_filter(model, y, steps, seed=seed)[0] for seed in range(4)]
    for found in (runs(model, y, EIS(), 4, steps), runs(turned, wrapped, EIS(), 4, steps)):
        assert found.log_likelihood.std() < 0.02
        assert_mean_close(exact, special.logsumexp(found.log_likelihood) - np.log(4), slack=0.02)


def test_it_is_the_automatic_choice_only_for_models_written_for_it():
    for model, expected in ((StochasticGrowth(), True), (BearingsOnly(), True), (Pair(), False)):
        assert isinstance(choose(None, describe(model)), EIS) == expected


@pytest.mark.parametrize(
    ("model", "settings", "reason"),
    [
        (Pair(), {"sampler": "piecewise"}, "needs a scalar state"),
        (Pair(), {"sampler": "product", "awkward": 2}, "not one of the state's 2"),
        (Pair(), {"sampler": "product", "predictive": "inner"}, "needs the Gaussian sampler"),
        (Pair(), {"num_nodes": 8}, "num_nodes of at least 12"),
        (two_gauges(1)[0], {"sampler": "product"}, "needs a vector state"),
        (StochasticGrowth(), {"sampler": "product"}, "needs a Gaussian transition"),
        (StochasticGrowth(), {"predictive": "weighted-sum"}, "a transition with a density"),
    ],
)
def test_settings_that_do_not_suit_the_model_are_refused(model, settings, reason):
    with pytest.raises(ValueError, match=f"EIS cannot serve.*{reason}"):
        jf.log_likelihood(model, Y, EIS(**settings), key=keys(1)[0])


@pytest.mark.parametrize(
    "settings",
    [
        {"num_draws": 1},
        {"sampler": "t"},
        {"predictive": "sum"},
        {"num_iterations": 0},
        {"num_ancestors": 1.5},
    ],
)
def test_bad_settings_are_named(settings):
    with pytest.raises((ValueError, TypeError), match=next(iter(settings))):
        EIS(**settings)
