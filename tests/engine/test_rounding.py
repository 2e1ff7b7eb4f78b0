"""In float32 a filter gives the float64 answer, or names the precision."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxfilter as jf
from jaxfilter import components as parts
from jaxfilter import distributions as dist
from jaxfilter import filters
from tests.reference import NoisyAR, keys

LENGTH = 40


@eqx.filter_jit
def _run(verb, model, y, method, inputs, key):
    found = verb(model, y, method, key=key, inputs=inputs)
    return found.log_likelihood, found.mean, found.variance, found.status


def told_or_right(model, y, method, verb=jf.filter, inputs=None):
    """Whether float32 warns. If it does not, it must be within a tenth of a deviation of float64."""
    model = jax.tree.map(lambda leaf: np.asarray(leaf, float), model)
    total, mean, variance, status = jax.device_get(_run(verb, model, y, method, inputs, keys(1)[0]))
    with jax.enable_x64(False):
        found = jax.device_get(_run(verb, model, y, method, inputs, keys(1)[0]))
        if "float32" in found[3].message:
            return True
    assert "float" not in status.message
    # Rounding changes which particles survive, so two runs of a jumping filter differ as two keys do.
    noise = 0.0 if method.smooth or not method.random else 5 * np.sqrt(2 * 4 / method.num_particles)
    known = np.isfinite(variance)
    assert abs(found[0] - total) < 0.1 + noise * np.sqrt(len(y) / 4)
    assert np.all(np.abs(found[1] - mean)[known] < (0.1 + noise) * np.sqrt(variance[known]))
    np.testing.assert_allclose(found[2], variance, rtol=0.1 + 2 * noise)
    return False


OTHERS = sorted(set(filters.__all__) - {"Kalman", "Continuous", "Forward"})


def methods(quick, slow):
    return pytest.mark.parametrize(
        "method", [*quick, *(pytest.param(m, marks=pytest.mark.slow) for m in slow)], ids=repr
    )


@methods(
    [filters.Kalman(), filters.UnscentedKalman(1e-2, beta=2), filters.Continuous(256)],
    [
        *(getattr(filters, name)() for name in OTHERS),
        filters.Kalman(parallel=True),
        filters.UnscentedKalman(1e-3, beta=2),
        filters.Grid(512, width=30),
        filters.Continuous(256, resampling="interpolated"),
        filters.EIS(sampler="piecewise"),
        filters.RobustKalman("west"),
    ],
)
def test_levels_of_every_size(method):
    rng, told = np.random.default_rng(0), []
    for level in [0.0, *10 ** (np.arange(1, 10) + rng.uniform(size=9))]:
        scale = 10 ** rng.uniform(-3, 3)
        model = NoisyAR(0.8, 0.6 * scale, 0.9 * scale, level * scale)
        told.append(told_or_right(model, model.draw(LENGTH), method))
    assert told[-1] and told == sorted(told)
    assert not any(told[: 3 if method._rounding_gain == 1 else 0])


class Offset(NoisyAR):
    """Only the state is large."""

    def observation(self, x, u):
        return dist.Normal(x - self.centre, self.noise)


class Counts(NoisyAR):
    def observation(self, x, u):
        return dist.Poisson(log_rate=x)


class Durations(NoisyAR):
    def observation(self, x, u):
        return dist.Gamma(self.noise**-2, self.noise**-2 * jnp.exp(-x))


@methods([filters.Grid(64)], [filters.Continuous(256), filters.ExtendedKalman()])
@pytest.mark.parametrize("kind", ["state", "counts", "shape"])
def test_large_states_counts_and_shapes(kind, method):
    rng, told, z = np.random.default_rng(1), [], NoisyAR().draw(LENGTH)
    for size in 10 ** (np.arange(1, 9) + rng.uniform(size=8)):
        spread = size**-0.5
        model, y = {
            "state": (Offset(centre=size), z),
            "counts": (Counts(0.8, spread, centre=np.log(size)), np.round(size * np.exp(spread * z))),
            "shape": (Durations(0.8, spread, spread), np.exp(spread * z)),
        }[kind]
        told.append(told_or_right(model, y, method))
    assert told[-1] and not told[0]


@methods(
    [filters.Kalman()],
    [
        filters.UnscentedKalman(),
        filters.GaussianSum(1),
        filters.Kalman(parallel=True),
        filters.RobustKalman("west"),
    ],
)
def test_wide_priors_on_a_trend_and_seasons(method):
    move, rng, told = np.zeros((5, 5)), np.random.default_rng(0), []
    move[:2, :2], move[2, 2:], move[3, 2], move[4, 3] = [[1, 1], [0, 1]], -1, 1, 1
    for prior in 10 ** np.arange(1, 9, 0.5):
        y = 5 + np.cumsum(rng.normal(size=LENGTH)) + np.tile([3, -1, 2, -4], 10) + rng.normal(size=LENGTH)
        shocks = np.diag([1, 0.01, 0.1, 0, 0])
        model = jf.models.LinearGaussian(
            move, shocks, np.array([1.0, 0, 1, 0, 0]), 1.0, np.zeros(5), prior * np.eye(5)
        )
        told.append(told_or_right(model, y, method, jf.smooth))
    assert told[-1] and not any(told[:4])


def test_a_failure_from_a_wide_prior_blames_the_precision(float32):
    model = jf.models.LinearGaussian(
        np.tri(3).T, 1e-4 * np.eye(3), np.array([1.0, 0.5, 0.2]), 1e-4, np.zeros(3), 1e8 * np.eye(3)
    )
    with pytest.warns(jf.FilterWarning, match="float32.*jax_enable_x64"):
        jf.log_likelihood(model, NoisyAR().draw(LENGTH))


def test_the_calendar_year_as_a_regressor_needs_no_warning():
    year = 1960.0 + np.arange(LENGTH)
    model, y = (
        jf.models.Structural(parts.Level(0.1), parts.Regression(1), parts.Noise(1.0)),
        NoisyAR().draw(LENGTH),
    )
    assert not told_or_right(model, y + 0.15 * (year - 1990), filters.Kalman(), jf.smooth, year)
    assert told_or_right(model, y, filters.Kalman(), jf.smooth, 1960 + np.arange(LENGTH) / 52)


def test_one_large_series_among_small_ones_is_noticed():
    model = jf.models.LinearGaussian(
        0.5, 1.0, np.ones(6), np.eye(6), 0.0, 1.0, observation_offset=1e6 * np.eye(6)[0]
    )
    y = np.random.default_rng(0).normal(size=(LENGTH, 6)) + 1e6 * np.eye(6)[0]
    assert told_or_right(model, y, filters.Kalman())


def test_a_stream_names_the_precision_too(float32):
    with pytest.warns(jf.FilterWarning, match="float32"):
        jf.online(Offset(centre=1e7)).update(0.3)


class Volume(NoisyAR):
    population: np.ndarray = eqx.field(default_factory=lambda: np.array(8_000_000_000))

    def transition(self, x, u):
        return super().transition(x, None)

    def observation(self, x, u):
        return dist.Normal(x + u / self.population, self.noise)


def test_integers_beyond_32_bits_do_not_wrap(float32):
    volume, y = pd.Series([1_500_000_000, 3_000_000_000, 42_000_000_000]), np.array([0.1, 0.5, 4.0])
    with warnings.catch_warnings(action="error"):
        found = jf.log_likelihood(Volume(), y, inputs=volume)
    assert found == pytest.approx(NoisyAR().exact(y - volume / 8e9).log_likelihood, abs=1e-5)
    with pytest.warns(jf.FilterWarning, match="inputs is too large beside its changes for float32"):
        jf.log_likelihood(Volume(), y, inputs=8_000_000_000 + np.array([0, 300, 600]))
