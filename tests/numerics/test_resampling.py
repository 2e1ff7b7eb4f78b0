import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from jaxfilter.numerics.primitives import cumulative_sum, sort_order
from jaxfilter.numerics.resampling import continuous, lattice
from jaxfilter.numerics.resampling.discrete import SCHEMES
from jaxfilter.numerics.resampling.sliced import sliced
from tests.reference import assert_mean_close, keys

averaged, interpolated = jax.jit(continuous.averaged), jax.jit(continuous.interpolated)


def counts(scheme, weights, replications):
    ancestors = jax.jit(jax.vmap(SCHEMES[scheme], (0, None)))(keys(replications), jnp.asarray(weights))
    return np.array([np.bincount(row, minlength=len(weights)) for row in np.asarray(ancestors)])


@pytest.mark.parametrize("scheme", SCHEMES)
def test_offspring_are_unbiased_and_as_even_as_the_scheme_promises(scheme):
    weights = np.random.default_rng(0).dirichlet(np.full(40, 3.0))
    found, expected = counts(scheme, weights, 4000), 40 * weights
    assert_mean_close(found, expected, slack=12 / 4000)  # a remainder below 12 / 4000 may never be drawn
    if scheme == "multinomial":
        assert_mean_close((found - expected) ** 2, expected * (1 - weights))
    elif scheme == "residual":
        assert np.all(found >= np.floor(expected))
    else:
        assert np.all(np.abs(found - expected) < (1 if scheme == "systematic" else 2))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_zero_weight_is_never_drawn_in_float32(scheme, float32):
    rng = np.random.default_rng(1)
    weights = rng.exponential(size=100_003) * (rng.random(100_003) < 0.5)
    weights[:7] = weights[-7:] = 0
    found = counts(scheme, (weights / weights.sum()).astype(np.float32), 16)
    assert found.shape == (16, len(weights))
    assert not found[:, weights == 0].any()


@pytest.mark.parametrize("size", [1, 32, 33, 1025])
def test_cumulative_sum(size):
    values = np.random.default_rng(size).random(size)
    np.testing.assert_allclose(jax.jit(cumulative_sum)(values), np.cumsum(values), rtol=1e-13)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("offset", [0, 1e6])
def test_sort_order(dtype, offset):
    values = (offset + np.random.default_rng(2).standard_cauchy(3000)).astype(dtype)
    np.testing.assert_array_equal(values[np.asarray(jax.jit(sort_order)(values))], np.sort(values))


points_and_weights = st.sampled_from([6, 7]).flatmap(
    lambda n: st.tuples(
        arrays(float, n, elements=st.integers(-50, 50)),
        arrays(float, n, elements=st.integers(0, 9)).filter(np.any).map(lambda w: w / w.sum()),
    )
)


@given(points_and_weights)
def test_averaged_is_the_mean_of_each_stratum(sample):
    points, weights = sample
    order, masses = np.argsort(points), continuous.tapered_masses(len(points))
    ours, theirs = np.append(0, np.cumsum(masses)), np.append(0, np.cumsum(weights[order]))
    overlap = np.minimum.outer(ours[1:], theirs[1:]) - np.maximum.outer(ours[:-1], theirs[:-1])
    np.testing.assert_allclose(
        averaged(points, weights), np.maximum(overlap, 0) @ points[order] / masses, atol=1e-10
    )


def test_interpolated_inverts_the_midpoint_distribution_function():
    rng = np.random.default_rng(3)
    points, weights = rng.standard_normal(50), rng.dirichlet(np.full(50, 0.2))
    order = np.argsort(points)
    knots = np.cumsum(weights[order]) - weights[order] / 2
    expected = np.interp((np.arange(50) + 0.5) / 50, knots, points[order])
    np.testing.assert_allclose(interpolated(points, weights), expected, atol=1e-10)


@pytest.mark.parametrize("size", [2, 3, 100, 1024])
def test_lattice_is_a_permutation_and_its_weights_sum_to_one(size):
    assert sorted(lattice.lattice_ranks(size)) == list(range(size))
    assert lattice.tapered_levels(size)[1].sum() == pytest.approx(1, abs=1e-14)


def sliced_error(count):
    """Check the moments; return the Kolmogorov distances of the result and of a normal from two modes."""
    mixing = np.array([[2.0, 1, 0], [0, 1, 0], [0, 0, 0]])
    points = np.random.default_rng(4).standard_normal((count, 3)) @ mixing
    weights = np.exp(-0.5 * (np.abs(points[:, 0]) - 2) ** 2 / 0.5**2)
    weights /= weights.sum()
    moved = np.asarray(jax.jit(sliced)(points, weights)[0])
    np.testing.assert_allclose(moved.mean(axis=0), weights @ points, atol=1e-9)
    np.testing.assert_allclose(np.cov(moved.T, ddof=0), np.cov(points.T, aweights=weights, ddof=0), atol=1e-7)
    order = np.argsort(points[:, 0])

    def distance(sample):
        return stats.kstest(
            sample, lambda x: np.interp(x, points[order, 0], np.cumsum(weights[order]))
        ).statistic

    return distance(moved[:, 0]), distance(points[:, 0] * moved[:, 0].std() / 2)


def test_sliced_transport_keeps_moments_and_converges_to_two_modes():
    (small, normal), (large, _) = sliced_error(1024), sliced_error(65536)
    assert small < normal
    assert large < small * (1024 / 65536) ** 0.2  # the rate of the bandwidth
