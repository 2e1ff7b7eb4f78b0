"""What whiskers add, and the two-filter smoother."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.filters.particle.two_filter import two_filter
from jaxfilter.filters.particle.whisker import Whisker
from jaxfilter.inference.selection import prepare
from jaxfilter.numerics.resampling import whiskers
from tests.reference import NoisyAR, assert_mean_close, fine_grid, keys

CURVE_POINTS = np.sort(np.random.default_rng(0).standard_normal(200))


class Bent(jf.Model):
    """Cauchy shocks and noise, with a non-linear mean for each if `bend` is not zero."""

    bend: float = jf.param()

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, u):
        return dist.Cauchy(x - self.bend * jnp.tanh(x), 0.2)

    def observation(self, x, u):
        return dist.Cauchy(x + self.bend * jnp.sin(x), 1.0)


@eqx.filter_jit
def replicate(model, y, method):
    return jax.vmap(lambda key: jf.filter(model, y, method, key=key, keep_beliefs=False))(keys(16))


@pytest.mark.parametrize("resampling", ["averaged", "interleaved", "adaptive"])
def test_a_non_linear_model_and_a_huge_shift(resampling):
    method, y = Whisker(400, resampling=resampling), np.random.default_rng(1).standard_normal(15)
    exact = fine_grid(
        y,
        np.linspace(-60, 60, 1501),
        stats.norm.pdf,
        lambda new, old: stats.cauchy.pdf(new, old - 0.5 * np.tanh(old), 0.2),
        lambda value, x: stats.cauchy.pdf(value, x + 0.5 * np.sin(x)),
    )
    result = replicate(Bent(0.5), y, method)
    # One stratum's mass at each step bounds the bias of stratifying.
    assert_mean_close(result.log_likelihood, exact.log_likelihood, slack=len(y) / 400)

    errors = np.abs(replicate(Bent(0.0), y + 1e7 * (np.arange(15) >= 5), method).mean[:, 9:] - 1e7)
    assert errors.min() > 1e6 if resampling == "adaptive" else np.median(errors) < 3


@jax.jit(static_argnums=0)
def resample(scheme, points, weights):
    curve = whiskers.Curve.of(lambda u: -jnp.log(jnp.pi * (1 + u**2)))
    return scheme(points, weights, curve, curve._replace(centre=jnp.array(500.0)), 0.25)


@pytest.mark.parametrize("scheme", [whiskers.averaged, whiskers.interleaved])
def test_whiskers_surround_the_observation_with_the_mass_of_the_extended_tail(scheme):
    points, log_masses = resample(scheme, CURVE_POINTS, np.full(200, 1 / 200))
    masses, near = np.exp(log_masses), np.abs(points - 500) < 20
    assert masses.sum() == pytest.approx(1)
    assert 40 <= near.sum() <= 50
    beyond_edge = 1 / 400 if scheme is whiskers.interleaved else 0.5 / 200**2
    inner = np.flatnonzero(near)[3:-3]
    ends = (points[inner[[0, -1]]] + points[inner[[0, -1]] + np.array([-1, 1])]) / 2
    expected = beyond_edge * np.diff(stats.cauchy.cdf(ends))[0] / stats.cauchy.sf(CURVE_POINTS[-1])
    assert masses[inner].sum() == pytest.approx(expected, rel=0.15)


def test_averaged_whiskers_do_not_jump_when_unequal_particles_swap():
    weights = np.append(np.full(199, 0.9 / 199), 0.1)
    before, after = (np.append(CURVE_POINTS[:-1], CURVE_POINTS[100] + move) for move in (-1e-9, 1e-9))
    for scheme, continuous in ((whiskers.averaged, True), (whiskers.interleaved, False)):
        change = np.abs(resample(scheme, before, weights)[0] - resample(scheme, after, weights)[0])
        assert (change[:140].max() < 1e-7) == continuous


def test_bad_settings_and_models():
    with pytest.raises(ValueError, match="share must be at least 0 and below 1"):
        Whisker(share=1)
    with pytest.raises(ValueError, match="noise of its observation is not additive"):
        jf.filter(jf.models.StochasticVolatility(0.9, 0.3, 1.0), [1.0], Whisker(), key=keys(1)[0])
    for model, method, reason in ((Bent(0.5), Whisker(), "linear"), (NoisyAR(), None, "particle filter")):
        with pytest.raises(ValueError, match=f"'two-filter' cannot follow.*because.*{reason}"):
            jf.smooth(model, [1.0], method, key=keys(1)[0], smoother="two-filter")


@pytest.mark.parametrize("model", [NoisyAR(), jf.models.LocalLevel(0.9, 0.6)], ids=["proper", "flat"])
def test_two_filter_smoother_matches_the_exact_one(model):
    y, rng = NoisyAR().draw(12), np.random.default_rng(2)
    y[[0, 5, -1]] = np.nan
    inputs = {"state": rng.standard_normal(12), "observation": 0.3 * rng.standard_normal(12)}
    method = Whisker(512) if isinstance(model, NoisyAR) else jf.filters.Continuous(512)

    def moments(key):
        beliefs = two_filter(prepare(model, y, method, key, inputs), 0, key).beliefs
        return jax.vmap(lambda belief: (belief.mean(), belief.variance()))(beliefs)

    (means, variances), exact = jax.jit(jax.vmap(moments))(keys(16)), jf.smooth(model, y, inputs=inputs)
    assert_mean_close(means, exact.mean, slack=means.std(axis=0) / 2)
    assert_mean_close(variances, exact.variance, slack=variances.std(axis=0) / 2)
    assert means.std(axis=0).max() < 0.1


@pytest.mark.slow
def test_a_shift_of_any_size_under_stable_noise_has_the_right_likelihood_or_a_doubt():
    model, noise = jf.models.StableLocalLevel(1.7, 0.0, 1.0, 0.25), np.random.default_rng(0).normal(size=40)
    for size in (10, 30, 100, -1000):
        y = noise + size * (np.arange(40) >= 20)
        exact, found = jf.log_likelihood(model, y, jf.filters.Mesh()), replicate(model, y, Whisker())
        assert not np.any(found.status.warning)
        assert np.std(found.log_likelihood) < 0.1
        assert_mean_close(found.log_likelihood, exact, slack=len(y) / 1024)
        without = replicate(model, y, Whisker(leaps=False))
        assert np.all(without.status.warning[np.abs(without.log_likelihood - exact) > 1.5] != 0)
