"""Quantiles, scores and regions of known distributions, against SciPy and scoringrules."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scoringrules
from scipy import integrate, optimize, stats

from jaxfilter import distributions as dist
from jaxfilter.beliefs.gaussian import GaussianBelief, GaussianMixture
from jaxfilter.beliefs.particles import Particles
from jaxfilter.distributions.operations import canonical
from jaxfilter.forecasting.exponentiated import Exponentiated
from jaxfilter.forecasting.predictive import NodePredictive, NormalPredictive
from jaxfilter.forecasting.quantiles import quantiles
from jaxfilter.forecasting.regions import highest_density
from jaxfilter.forecasting.scores import scores
from tests.reference import keys

LEVELS = np.array([0.0, 1e-4, 0.3, 0.5, 0.999, 1.0])
WEIGHTS, MODES, WIDTHS = np.array([0.5, 0.3, 0.2]), np.array([-40.0, 0.0, 9.0]), np.array([1.0, 0.5, 1.0])


def plain(make, points=(0.0,), weights=(1.0,)):
    """`make(x)` averaged over points, by the rules that serve any distribution."""
    states = Particles(jnp.log(jnp.array(weights)), jnp.array(points))
    return NodePredictive(None, None, states, keys(1)[0], lambda _, x, u: canonical(make(x)))


def normals(weights, locs, widths):
    parts = GaussianBelief(jnp.array(locs), jnp.array(widths)[:, None, None] ** 2)
    return NormalPredictive(GaussianMixture(jnp.log(jnp.array(weights)), parts))


@eqx.filter_jit
def examine(law, y, room=3):
    return (
        quantiles(law, jnp.array(LEVELS.tolist())),
        scores(law, y),
        highest_density(law, jnp.array(0.9), room),
    )


def assert_scores(found, density, energy, crps, rtol):
    expected = [density, 2 * density - energy, density / np.sqrt(energy), -crps]
    np.testing.assert_allclose([np.exp(found[0]), *found[1:]], expected, rtol=rtol, atol=1e-12)


CONTINUOUS = {
    "normal": (
        lambda: normals([1.0], [2.0], [3.0]),
        stats.norm(2, 3),
        lambda y: scoringrules.crps_normal(y, 2, 3),
    ),
    "heavy tails": (
        lambda: plain(lambda x: dist.StudentT(1.5, 1.0, 2.0)),
        stats.t(1.5, 1, 2),
        lambda y: scoringrules.crps_t(y, 1.5, 1.0, 2.0),
    ),
    "a cliff": (
        lambda: plain(lambda x: dist.Exponential(0.5)),
        stats.expon(scale=2),
        lambda y: scoringrules.crps_exponential(np.maximum(y, 0), 0.5) + np.maximum(-y, 0),
    ),
    "logged": (
        lambda: Exponentiated(normals([1.0], [1.0], [1.6]), jnp.array(0.5)),
        stats.lognorm(0.8, scale=np.exp(0.5)),
        lambda y: scoringrules.crps_lognormal(np.maximum(y, 1e-300), 0.5, 0.8) + np.maximum(-y, 0),
    ),
}


@pytest.mark.parametrize("name", CONTINUOUS)
def test_continuous_laws(name):
    make, exact, crps = CONTINUOUS[name]
    y = np.array([-3.0, 0.2, 1.0, 7.0, 400.0])
    found, scored, region = examine(make(), y)
    np.testing.assert_allclose(found[1:], exact.ppf(LEVELS[1:]), rtol=1e-8)
    assert found[0] == (0 if name == "logged" else -np.inf)
    energy = integrate.quad(lambda p: exact.pdf(exact.ppf(p)), 0, 1)[0]
    assert_scores(scored, exact.pdf(y), energy, crps(y), 1e-5)
    below = optimize.minimize_scalar(
        lambda p: exact.ppf(p + 0.9) - exact.ppf(p), bounds=(0, 0.1), options={"xatol": 1e-9}
    ).x
    assert region.num_intervals == 1
    np.testing.assert_allclose([region.lower[0], region.upper[0]], exact.ppf([below, below + 0.9]), atol=2e-3)


def test_distant_modes_in_closed_form_and_by_quadrature():
    y, grid = np.array([-41.0, -20.0, 0.3, 30.0]), np.linspace(-50, 20, 700_001)

    def density(values):
        return stats.norm.pdf(values[:, None], MODES, WIDTHS) @ WEIGHTS

    heights = density(grid)
    crps = [scoringrules.crps_mixnorm(value, MODES, WIDTHS, WEIGHTS) for value in y]
    falling = np.sort(heights)[::-1]
    inside = heights >= falling[np.searchsorted(np.cumsum(falling) * 1e-4, 0.9)]
    ends = grid[np.flatnonzero(np.diff(inside))]

    law = plain(lambda x: dist.Normal(x, jnp.where(x == 0, 0.5, 1.0)), MODES, WEIGHTS)
    found, scored, region = examine(law, y)
    np.testing.assert_allclose(
        stats.norm.cdf(np.array(found)[:, None], MODES, WIDTHS) @ WEIGHTS, LEVELS, atol=1e-12
    )
    assert_scores(scored, density(y), np.sum(heights**2) * 1e-4, np.array(crps), 1e-5)
    np.testing.assert_allclose([region.lower, region.upper], ends.reshape(3, 2).T, atol=2e-3)
    assert [bool(region.contains(value)) for value in y] == [True, False, True, False]

    _, scored, region = examine(normals(WEIGHTS, MODES, WIDTHS), y, room=2)
    assert_scores(scored, density(y), np.sum(heights**2) * 1e-4, np.array(crps), 1e-9)
    assert region.num_intervals == 3
    np.testing.assert_allclose([region.lower, region.upper], [ends[[0, 2]], ends[[1, 5]]], atol=2e-3)


def test_an_angle_is_integrated_over_one_turn():
    found = jax.jit(lambda: scores(plain(lambda x: dist.WrappedCauchy(1.0, 0.5)), jnp.ones(1)))()
    r = np.exp(-0.5)
    energy = 2 * np.exp(found.logarithmic) - found.quadratic
    np.testing.assert_allclose(energy, (1 + r**2) / (1 - r**2) / (2 * np.pi), rtol=1e-5)


def counts(_, rate, u):
    return canonical(dist.Poisson(rate))


@pytest.mark.parametrize(("rate", "rtol"), [(0.3, 1e-9), (12.0, 1e-9), (1e5, 1e-3)])
def test_counts(rate, rtol):
    law = NodePredictive(None, None, Particles(jnp.zeros(1), jnp.array([rate])), keys(1)[0], counts)
    exact, values = stats.poisson(rate), np.arange(200_000)
    y = exact.ppf([0.01, 0.6, 0.9999])
    found, scored, region = examine(law, y)
    np.testing.assert_array_equal(found[1:], exact.ppf(LEVELS[1:]))
    chances = exact.pmf(values)
    crps = np.sum((np.cumsum(chances)[None] - (y[:, None] <= values[None])) ** 2, axis=1)
    if rate < 100:
        np.testing.assert_allclose(crps, scoringrules.crps_poisson(y, rate))
    assert_scores(scored, exact.pmf(y), chances @ chances, crps, rtol)
    likeliest = np.argsort(-chances)
    chosen = likeliest[: np.searchsorted(np.cumsum(chances[likeliest]), 0.9) + 1]
    np.testing.assert_allclose([region.lower[0], region.upper[0]], [chosen.min(), chosen.max()], rtol=rtol)
    np.testing.assert_allclose(region.probability, chances[chosen].sum(), rtol=10 * rtol)


def test_moments_on_the_original_scale_are_finite_only_for_light_tails():
    @jax.jit
    def moments(scale):
        law = Exponentiated(plain(lambda x: dist.Laplace(1.0, scale)), jnp.array(1.0))
        return law.mean(), law.variance()

    mean = np.e / (1 - 0.3**2)
    np.testing.assert_allclose(moments(0.3), [mean, np.e**2 / (1 - 0.6**2) - mean**2], rtol=1e-6)
    np.testing.assert_allclose(moments(0.7), [np.e / (1 - 0.7**2), np.inf], rtol=1e-6)


def test_gradients_of_searches_and_integrals_in_float32(float32):
    def summaries(scale):
        found, scored, region = examine(plain(lambda x: dist.Logistic(0.0, x), [scale]), jnp.zeros(1))
        return jnp.stack([found[2], scored.ranked_probability[0], region.upper[0]])

    values, pull = jax.vjp(summaries, jnp.array(2.0))
    slopes = np.array([np.log(0.3 / 0.7), 1 - 2 * np.log(2), np.log(19)])
    assert values.dtype == jnp.float32
    np.testing.assert_allclose(values, 2 * slopes, rtol=1e-3)
    np.testing.assert_allclose(jax.vmap(pull)(jnp.eye(3))[0], slopes, rtol=1e-2)


def test_categories_have_a_distribution_function():
    law = plain(lambda x: dist.Categorical(probs=jnp.stack([x, 0.3, 0.7 - x])), [0.1, 0.3], [0.5, 0.5])
    found = jax.jit(jax.vmap(lambda y: law.cdf(y)))(np.array([-1.0, 0.0, 1.5, 9.0]))
    np.testing.assert_allclose(found, [0, 0.2, 0.5, 1])
