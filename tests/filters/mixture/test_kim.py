"""Kim's filter and smoothers, against sums over every path, his published recursions and MixtureKalman."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, special, stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.engine.codes import Code
from jaxfilter.filters import Kim, MixtureKalman
from tests.mixture_models import Switching
from tests.reference import assert_mean_close, central_score, keys

Y = np.array([0.3, 1.9, np.nan, 2.4, -0.6])
MATRIX = np.array([[0.8, 0.2, 0.0], [0.1, 0.6, 0.3], [0.3, 0.0, 0.7]])
SLOPES = np.array([[[0.9, -0.3], [1.0, 0.0]], [[0.2, 0.1], [1.0, 0.0]], [[0.5, 0.4], [1.0, 0.0]]])
SHIFTS, SHOCKS, ROW = np.array([0.0, 1.5, -1.0]), np.array([0.4, 1.0, 0.2]), np.array([1.0, 0.5])
pytestmark = pytest.mark.filterwarnings("ignore:By index .* merging:jaxfilter.FilterWarning")


class Cycles(jf.LatentMarkov):
    """An AR(2) in noise whose slopes, shift and shock follow the present one of three regimes."""

    same_period = True
    noise: float = jf.param(jf.positive, default=0.5)

    def linear_initial(self):
        return dist.Normal(jnp.zeros(2), 1.0)

    def latent_initial(self):
        return dist.Categorical(probs=[0.5, 0.5, 0.0])

    def latent_transition(self, z, u):
        return dist.Categorical(probs=jnp.asarray(MATRIX)[z])

    def transition_given(self, x, z, u):
        slopes, shift, shock = (jnp.asarray(values)[z] for values in (SLOPES, SHIFTS, SHOCKS))
        return dist.Normal(slopes @ x + jnp.array([shift, 0.0]), jnp.array([shock, 0.0]))

    def observation_given(self, x, z, u):
        return dist.Normal(ROW @ x, self.noise)

    def moved(self, mean, covariance, z):
        return SLOPES[z] @ mean + [SHIFTS[z], 0], SLOPES[z] @ covariance @ SLOPES[z].T + np.diag(
            [SHOCKS[z] ** 2, 0]
        )

    def exact(self, y):
        """The log-likelihood and the smoothed moments of (x, z), from one joint normal for each path."""
        length, seen, logs, means, variances = len(y), ~np.isnan(y), [], [], []
        rows = np.kron(np.eye(length), ROW)[seen]
        for z in map(np.array, itertools.product(range(3), repeat=length)):
            if not (chance := [0.5, 0.5, 0][z[0]] * MATRIX[z[:-1], z[1:]].prod()):
                continue
            steps = np.pad(linalg.block_diag(*SLOPES[z[1:]]), ((2, 0), (0, 2)))
            response = np.linalg.inv(np.eye(2 * length) - steps)
            mean = response @ np.append([0, 0], np.outer(SHIFTS[z[1:]], [1, 0]))
            prior = response * np.append([1, 1], np.outer(SHOCKS[z[1:]] ** 2, [1, 0])) @ response.T
            spread = rows @ prior @ rows.T + self.noise**2 * np.eye(len(rows))
            gain = prior @ rows.T @ np.linalg.inv(spread)
            logs.append(np.log(chance) + stats.multivariate_normal.logpdf(y[seen], rows @ mean, spread))
            means.append(np.column_stack([(mean + gain @ (y[seen] - rows @ mean)).reshape(-1, 2), z]))
            variances.append(np.column_stack([np.diag(prior - gain @ rows @ prior).reshape(-1, 2), 0 * z]))
        weights = special.softmax(logs)
        mean = np.tensordot(weights, means, 1)
        return special.logsumexp(logs), mean, np.tensordot(weights, variances + (means - mean) ** 2, 1)

    def published(self, y):
        """Kim's (1994) log-likelihood, smoothed probabilities and smoothed means, one regime at a time."""
        pairs, total, history = list(itertools.product(range(3), repeat=2)), 0.0, []
        for t, value in enumerate(y):
            joint, found = np.zeros((3, 3)), {}
            for i, j in pairs:
                mean, covariance = self.moved(*history[-1][1][i], j) if t else (np.zeros(2), np.eye(2))
                spread = ROW @ covariance @ ROW + self.noise**2
                gain = covariance @ ROW / spread
                prior = history[-1][0][i] * MATRIX[i, j] if t else [0.5, 0.5, 1e-300][j] / 3
                joint[i, j] = prior * stats.norm.pdf(value, ROW @ mean, spread**0.5)
                found[i, j] = mean + gain * (value - ROW @ mean), covariance - np.outer(gain, gain) * spread
            total, shares = total + np.log(joint.sum()), joint / joint.sum(axis=0)
            means = [sum(shares[i, j] * found[i, j][0] for i in range(3)) for j in range(3)]
            seconds = {(i, j): c + np.outer(m - means[j], m - means[j]) for (i, j), (m, c) in found.items()}
            moments = [(means[j], sum(shares[i, j] * seconds[i, j] for i in range(3))) for j in range(3)]
            history.append((joint.sum(axis=0) / joint.sum(), moments))
        smoothed = [(history[-1][0], np.array([mean for mean, _ in history[-1][1]]))]
        for chances, moments in history[-2::-1]:
            joint, means = chances[:, None] * MATRIX * smoothed[0][0] / (chances @ MATRIX), np.zeros((3, 2))
            for j, k in pairs:
                (mean, covariance), ahead = moments[j], self.moved(*moments[j], k)
                gain = covariance @ SLOPES[k].T @ np.linalg.inv(ahead[1])
                means[j] += joint[j, k] / joint[j].sum() * (mean + gain @ (smoothed[0][1][k] - ahead[0]))
            smoothed.insert(0, (joint.sum(axis=1), means))
        return total, np.array([p for p, _ in smoothed]), np.array([p @ means for p, means in smoothed])


@pytest.mark.parametrize(
    "model", [Switching(), pytest.param(Cycles(), marks=pytest.mark.slow)], ids=["lagged", "same"]
)
def test_with_nothing_to_merge_it_is_the_sum_over_every_path(model):
    result, (total, mean, variance) = jf.smooth(model, Y, Kim(len(Y) - 1)), model.exact(Y)
    assert (result.log_likelihood, result.status.warning) == (pytest.approx(total, abs=1e-10), 0)
    np.testing.assert_allclose([result.mean, result.variance], [mean, variance], atol=1e-9)
    np.testing.assert_allclose(
        result.probabilities() @ np.arange(result.probabilities().shape[1]), mean[:, -1], atol=1e-9
    )


@pytest.mark.slow
def test_the_score_is_exact_too_despite_impossible_moves():
    score = jax.grad(jf.log_likelihood)(Cycles(), Y, Kim(4))
    np.testing.assert_allclose(
        score.noise, central_score(lambda model: model.exact(Y)[0], Cycles()), atol=1e-7
    )


@pytest.mark.slow
def test_at_depth_one_it_is_the_published_filter_and_smoother():
    y = np.asarray(jf.simulate(Cycles(), 40, key=keys(1)[0]).observations)
    result, (total, chances, means) = jf.smooth(Cycles(), y, Kim(), smoother="kim"), Cycles().published(y)
    assert result.log_likelihood == pytest.approx(total, abs=1e-9)
    np.testing.assert_allclose(result.probabilities(), chances, atol=1e-9)
    np.testing.assert_allclose(result.mean[:, :2], means, atol=1e-8)
    assert result.status.warning == Code.MERGED_HISTORIES


@pytest.mark.slow
@pytest.mark.parametrize("model", [Switching(), Cycles()], ids=["lagged", "same"])
def test_the_default_agrees_with_the_mixture_kalman_filter_on_a_long_series(model):
    y = jf.simulate(model, 300, key=keys(1)[0]).observations
    result = jf.filter(model, y)
    assert (type(result.method), result.status.warning) == (Kim, 0)

    @eqx.filter_jit
    @jax.numpy_rank_promotion("allow")  # The density of Categorical needs that.
    def particles(key):
        found = jf.filter(model, y, MixtureKalman(4096), key=key)
        return found.log_likelihood, found.mean[::50]

    totals, means = map(np.array, zip(*map(particles, keys(12)), strict=True))
    # The slack is what the filter allows itself before it warns.
    assert_mean_close(totals + totals.var(ddof=1) / 2, result.log_likelihood, slack=0.05)
    assert_mean_close(means, result.mean[::50], slack=0.02)


@pytest.mark.slow
def test_drawn_paths_forecasts_and_a_stored_stream(tmp_path):
    model, count = Cycles(), 4000
    _, mean, variance = model.exact(Y)
    paths = jf.smooth(model, Y, Kim(4), num_paths=count, key=keys(1)[0]).paths
    assert_mean_close(paths, mean, slack=1e-9)
    assert_mean_close((paths - mean[None]) ** 2, variance, slack=1e-9)
    np.testing.assert_allclose(paths[:, 1:, 1], paths[:, :-1, 0], atol=1e-6)

    jf.save(jf.online(model, Y[:2], Kim(4)), tmp_path / "stream.json")
    stream = jf.load(tmp_path / "stream.json", classes=Cycles).update(None)
    ahead, (total, mean, _) = stream.forecast(2), model.exact(np.append(Y[:3], [np.nan] * 2))
    np.testing.assert_allclose(ahead.mean, mean[3:, :2] @ ROW, atol=1e-10)
    np.testing.assert_allclose(ahead.probabilities() @ np.arange(3), mean[3:, 2], atol=1e-10)
    assert ahead.log_prob(Y[3])[0] == pytest.approx(model.exact(Y[:4])[0] - total, abs=1e-10)
    draws = ahead.states.sample(count, key=keys(1)[0]).swapaxes(0, 1)
    assert_mean_close(draws, mean[3:])


class Breaks(jf.LatentMarkov):
    """A level that is flat at first and jumps now and then, which only many noisy observations reveal."""

    same_period = True
    jump: float = jf.param(jf.positive, default=2.0)
    flat: bool = eqx.field(static=True, default=True)

    def linear_initial(self):
        return dist.Diffuse() if self.flat else dist.Normal(0.0, 1e4)

    def latent_initial(self):
        return dist.Bernoulli(probs=0.05)

    def latent_transition(self, z, u):
        return dist.Bernoulli(probs=0.05)

    def transition_given(self, x, z, u):
        return dist.Normal(x, self.jump * z)

    def observation_given(self, x, z, u):
        return dist.Normal(x, 1.0)


@pytest.mark.slow
def test_a_flat_start_is_the_limit_of_a_wide_one():
    y = np.append(np.nan, Y)
    flat, wide = (jf.smooth(Breaks(flat=each), y, Kim(2)) for each in (True, False))
    assert flat.log_likelihood == pytest.approx(float(wide.increments[2:].sum()), abs=1e-6)
    np.testing.assert_allclose([flat.mean, flat.variance], [wide.mean, wide.variance], atol=1e-5)


@pytest.mark.slow
def test_a_poor_approximation_warns_and_the_default_goes_deeper():
    y = jf.simulate(Breaks(), 200, key=keys(1)[0]).observations
    with pytest.warns(jf.FilterWarning, match="Raise the depth of Kim"):
        shallow = jf.log_likelihood(Breaks(), y, Kim())
    levels, step = np.linspace(y.min() - 8, y.max() + 8, 600, retstep=True)
    kernel = 0.95 * np.eye(600) + 0.05 * step * stats.norm.pdf(levels[:, None], levels, 2.0)
    masses, exact = step * stats.norm.pdf(float(y[0]), levels), 0.0
    for value in np.asarray(y[1:]):
        masses = kernel @ masses * stats.norm.pdf(value, levels)
        masses, exact = masses / masses.sum(), exact + np.log(masses.sum())
    result = jf.filter(Breaks(), y)
    assert result.method.depth > 4
    assert abs(result.log_likelihood - exact) < abs(shallow - exact)
    assert result.status.warning or abs(result.log_likelihood - exact) < 0.1


def test_what_it_cannot_serve_is_refused():
    class Drifting(Breaks):
        def latent_initial(self):
            return dist.Normal(1.0, 1.0)

        def latent_transition(self, z, u):
            return dist.Normal(z, 1.0)

    with pytest.raises(ValueError, match="same_period, so its latent variables need finitely many"):
        jf.filter(Drifting(), Y)
    with pytest.raises(ValueError, match=r"finitely many values. Filters that can: MixtureKalman"):
        jf.filter(jf.models.StockWatson(0.2, 0.2), Y, Kim())
    with pytest.raises(ValueError, match="3 regimes have too many histories"):
        jf.filter(Cycles(), Y, Kim(9))
    with pytest.raises(ValueError, match="depth"):
        Kim(0)
