import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.distributions import operations
from jaxfilter.distributions.normal_mixtures import normal_parts
from jaxfilter.filters import GaussianSum, Grid
from tests.reference import NoisyAR, assert_mean_close, central_score

KEY = jax.random.key(0)


def two_normals(chance, loc, scales):
    return dist.MixtureSameFamily(dist.Categorical(probs=[1 - chance, chance]), dist.Normal(loc, scales))


class Jumps(jf.Model):
    """A level with rare jumps, seen with rare outliers that are mostly upwards."""

    step: float = jf.param(jf.positive, default=0.3)

    def initial(self):
        return dist.Diffuse()

    def transition(self, x, u):
        return dist.Shifted(two_normals(0.1, 0.0, self.step * jnp.array([1.0, 8.0])), x)

    def observation(self, x, u):
        return dist.Shifted(two_normals(0.2, jnp.array([0.0, 1.0]), jnp.array([0.6, 3.0])), x)


def enumerate_regimes(y, step=0.3):
    """The log density, up to the flat prior's constant, and the mean and covariance of the whole path."""
    seen, differences, rows = ~np.isnan(y), np.diff(np.eye(len(y)), axis=0), []
    for regimes in map(np.array, itertools.product([0, 1], repeat=len(y) - 1 + seen.sum())):
        jumps, outliers = regimes[: len(y) - 1], regimes[len(y) - 1 :]
        q, r, targets = step * (1 + 7 * jumps), 0.6 + 2.4 * outliers, y[seen] - outliers
        design = np.vstack([differences / q[:, None], np.eye(len(y))[seen] / r[:, None]])
        covariance, right = np.linalg.inv(design.T @ design), np.r_[0 * q, targets / r]
        mean = covariance @ design.T @ right
        log_weight = stats.bernoulli.logpmf(jumps, 0.1).sum() + stats.bernoulli.logpmf(outliers, 0.2).sum()
        log_weight += stats.norm.logpdf(design @ mean - right).sum() - np.log(np.r_[q, r]).sum()
        rows.append((log_weight + np.linalg.slogdet(2 * np.pi * covariance)[1] / 2, mean, covariance))
    log_weights, means, covariances = map(np.array, zip(*rows, strict=True))
    weights = special.softmax(log_weights)
    gaps = means - weights @ means
    covariance = np.tensordot(weights, covariances + gaps[:, :, None] * gaps[:, None, :], 1)
    return special.logsumexp(log_weights), weights @ means, covariance


def test_it_is_exact_while_there_is_room_for_every_branch():
    y, method = np.array([0.2, np.nan, 4.0, 3.5]), GaussianSum(64)
    total, mean, covariance = enumerate_regimes(y)
    result = jf.smooth(Jumps(), y, method, num_paths=4000, key=KEY)
    np.testing.assert_allclose(result.log_likelihood, total)
    np.testing.assert_allclose(result.mean, mean)
    np.testing.assert_allclose(result.variance, np.diag(covariance))
    deviations = np.asarray(result.paths) - mean
    assert_mean_close(deviations[:, :, None] * deviations[:, None, :], covariance)
    expected = central_score(lambda m: enumerate_regimes(y, m.step)[0], Jumps())
    score = jax.jit(jax.grad(lambda model: jf.log_likelihood(model, y, method)))(Jumps())
    np.testing.assert_allclose(score.step, expected[0], rtol=1e-6)


@pytest.mark.slow
def test_merging_costs_little_on_a_long_series():
    with jax.numpy_rank_promotion("allow"):  # TensorFlow Probability's mixtures need it
        y = np.array(jf.simulate(Jumps(), 100, key=KEY).observations)
        y[[0, 1, 40, 41, 42]] = np.nan
        exact = jf.smooth(Jumps(), y, Grid(400))
    found = jf.smooth(Jumps(), y, GaussianSum(32))
    np.testing.assert_allclose(found.increments, exact.increments, atol=2e-3)
    assert np.max(np.abs(found.mean - exact.mean) / np.sqrt(exact.variance)) < 0.03
    np.testing.assert_allclose(found.variance, exact.variance, rtol=0.1)


def vector_mixtures():
    chances, locs = dist.Categorical(probs=[0.3, 0.7]), jnp.array([[0.0, 1.0], [2.0, -1.0]])
    root = jnp.array([[1.0, 0.0], [0.5, 2.0]])
    yield dist.MixtureSameFamily(chances, dist.MultivariateNormalTriL(locs, jnp.stack([root, root / 2])))
    yield dist.MixtureSameFamily(chances, dist.MultivariateNormalDiag(locs, 1 + locs**2))
    yield dist.Mixture(chances, [dist.MultivariateNormalTriL(loc, root) for loc in locs])
    yield dist.MixtureSameFamily(chances, dist.Normal(locs, 1 + locs**2))
    yield dist.Shifted(dist.Mixture(chances, [dist.Normal(0, 1), dist.Normal(1, 3)]), locs[1], -2.0)


def test_every_way_to_write_a_mixture_is_read():
    value = np.array([0.4, -0.3])
    with jax.numpy_rank_promotion("allow"):  # TensorFlow Probability's own densities need it
        for law in map(operations.canonical, vector_mixtures()):
            parts, expected = jax.jit(
                lambda law=law: (normal_parts(law), operations.log_density(law, value))
            )()
            densities = [
                w + stats.multivariate_normal.logpdf(value, m, c) for w, m, c in zip(*parts, strict=True)
            ]
            np.testing.assert_allclose(special.logsumexp(densities), expected)


def test_refusals():
    class Mixed(NoisyAR):
        def observation(self, x, u):
            return dist.MixtureSameFamily(dist.Categorical(probs=[0.5, 0.5]), dist.Laplace(x, jnp.ones(2)))

    with pytest.raises(ValueError, match="Poisson, not a normal or a mixture of normals"):
        jf.filter(jf.models.PoissonCounts(0.5, 0.5, 1.0), [1.0], GaussianSum())
    with pytest.raises(ValueError, match="MixtureSameFamily, not a normal or a mixture of normals"):
        jf.filter(Mixed(), [1.0], GaussianSum())
    with pytest.raises(ValueError, match="num_components must be at least 1"):
        GaussianSum(0)
