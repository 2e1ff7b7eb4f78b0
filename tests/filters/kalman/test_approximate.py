import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.filters import ExtendedKalman, UnscentedKalman
from tests.linear_reference import hard_case
from tests.reference import NoisyAR, central_score


def move(x, xp=np):
    return xp.stack([x[0] + 0.3 * x[1], 0.9 * x[1] - 0.5 * xp.sin(x[0])])


def shock(x, xp=np):
    return xp.stack([0.1 + 0 * x[0], 0.3 * xp.sqrt(1 + x[0] ** 2)])


class Pendulum(jf.Model):
    """Both noises depend on the state, and the observation is a count."""

    rate: float = jf.param(jf.positive, default=3.0)

    def initial(self):
        return dist.Normal(jnp.array([0.5, 0.0]), 0.4)

    def transition(self, x, u):
        return dist.Normal(move(x, jnp), shock(x, jnp))

    def observation(self, x, u):
        return dist.Poisson(self.rate * jnp.exp(x[0]))


def extended(mean, variance, m, p):
    slope = np.array([mean(m + 1e-30j * e).imag / 1e-30 for e in np.eye(2)]).T
    return mean(m), slope @ p @ slope.T + np.diag(variance(m)), p @ slope.T


def unscented(alpha, beta, kappa):
    def transform(mean, variance, m, p):
        reach = alpha**2 * (2 + kappa)
        root = np.linalg.cholesky(reach * p).T
        points, weights = np.vstack([m, m + root, m - root]), np.r_[1 - 2 / reach, [0.5 / reach] * 4]
        images = np.array([mean(x) for x in points])
        gaps, second = images - weights @ images, weights + np.eye(5)[0] * (1 - alpha**2 + beta)
        noise = np.diag(weights @ np.array([variance(x) for x in points]))
        return weights @ images, (gaps.T * second) @ gaps + noise, ((points - m).T * second) @ gaps

    return transform


def textbook(transform, y, rate=3.0):
    """The log-likelihood and the smoothed moments, with explicit inverses."""
    m, p, total, filtered, ahead = np.array([0.5, 0.0]), 0.16 * np.eye(2), 0.0, [], []
    for value in y:
        mean, spread, cross = transform(*[lambda x: rate * np.exp(x[:1])] * 2, m, p)
        total += stats.norm.logpdf(value, mean, np.sqrt(spread[0])).item()
        filtered.append((m + cross @ (value - mean) / spread.item(), p - cross @ cross.T / spread))
        m, p, _ = moments = transform(move, lambda x: shock(x) ** 2, *filtered[-1])
        ahead.append(moments)
    smoothed = [filtered[-1]]
    for (m, p), (next_m, next_p, cross) in zip(filtered[-2::-1], ahead[-2::-1], strict=True):
        gain = cross @ np.linalg.inv(next_p)
        smoothed.insert(
            0, (m + gain @ (smoothed[0][0] - next_m), p + gain @ (smoothed[0][1] - next_p) @ gain.T)
        )
    return total, *map(np.array, zip(*smoothed, strict=True))


COUNTS = np.array([4.0, 7, 5, 2, 3, 0, 1, 2, 6, 5])


@pytest.mark.parametrize(
    ("method", "transform"),
    [(ExtendedKalman(), extended), (UnscentedKalman(0.5, beta=2, kappa=1), unscented(0.5, 2, 1))],
    ids=["extended", "unscented"],
)
def test_filter_smoother_and_gradient_match_the_textbook(method, transform):
    result, (total, means, covariances) = jf.smooth(Pendulum(), COUNTS, method), textbook(transform, COUNTS)
    np.testing.assert_allclose(result.log_likelihood, total)
    np.testing.assert_allclose(result.mean, means, atol=1e-10)
    np.testing.assert_allclose(result.beliefs.covariance, covariances, atol=1e-10)
    expected = central_score(lambda m: textbook(transform, COUNTS, m.rate)[0], Pendulum())
    np.testing.assert_allclose(
        jax.grad(jf.log_likelihood)(Pendulum(), COUNTS, method).rate, expected[0], 1e-6
    )


def test_sigma_points_cope_with_flat_and_singular_beliefs():
    for name in ("gaps", "known component", "moving average"):
        model, y, design = hard_case(name)
        found, exact = (jf.filter(model, y, method, inputs=design) for method in (UnscentedKalman(), None))
        np.testing.assert_allclose(found.increments, exact.increments, atol=1e-6)


@pytest.mark.parametrize("method", [ExtendedKalman(), UnscentedKalman()], ids=repr)
def test_a_mean_that_ignores_the_state_gets_a_warning(method):
    with pytest.warns(jf.FilterWarning, match="mean of the observation does not depend on the state"):
        result = jf.filter(jf.models.StochasticVolatility(0.9, 0.3, 1.0), COUNTS, method)
    np.testing.assert_allclose(result.mean, 0, atol=1e-14)


class Heavy(NoisyAR):
    df: float = jf.param(jf.positive, default=4.0)

    def observation(self, x, u):
        return dist.StudentT(self.df, x, self.noise)


def test_other_noise_enters_through_its_variance_if_it_has_one():
    y = NoisyAR().draw(10)
    exact = NoisyAR(noise=0.9 * np.sqrt(2)).exact(y)
    np.testing.assert_allclose(jf.filter(Heavy(), y, ExtendedKalman()).increments, exact.increments)
    for df in (2.0, 0.5):
        with pytest.warns(jf.FilterWarning, match="no finite mean and variance at index 0"):
            assert jf.filter(Heavy(df=df), y, ExtendedKalman()).log_likelihood == -np.inf


def test_refusals():
    class Wild(NoisyAR):
        def transition(self, x, u):
            return dist.Cauchy(x, self.sigma)

    class Flat(Pendulum):
        def initial(self):
            return dist.Diffuse(jnp.zeros(2))

    with pytest.raises(ValueError, match=r"Cauchy, which has no finite variance.*Filters that can:.*Grid"):
        jf.filter(Wild(), COUNTS, UnscentedKalman())
    with pytest.raises(ValueError, match="no point to linearise about"):
        jf.filter(Flat(), COUNTS, ExtendedKalman())
    with pytest.raises(ValueError, match="kappa must exceed -2"):
        jf.filter(Pendulum(), COUNTS, UnscentedKalman(kappa=-2))
    with pytest.raises(ValueError, match="alpha must be positive"):
        UnscentedKalman(0)


class Leverage(jf.Model):
    """The state is two log variances in a row. The mean reveals only the shock between them."""

    def initial(self):
        return dist.MultivariateNormal(jnp.zeros(2), jnp.array([[1, 0.97], [0.97, 1]]))

    def transition(self, x, u):
        return dist.Normal(jnp.array([x[1], 0.97 * x[1]]), jnp.array([0, 0.243]))

    def observation(self, x, u):
        return dist.Normal(
            -0.78 * jnp.exp(x[0] / 2) * (x[1] - 0.97 * x[0]) / 0.243, 0.626 * jnp.exp(x[0] / 2)
        )


@pytest.mark.parametrize(
    "method", [ExtendedKalman(), UnscentedKalman(), jf.filters.EnsembleKalman()], ids=repr
)
def test_a_variance_that_tells_what_the_mean_does_not_is_doubted(method):
    with pytest.warns(jf.FilterWarning, match="variance of the observation depends on a part of the state"):
        jf.log_likelihood(Leverage(), [0.3, -1.0, 2.0], method, key=jax.random.key(0))
