"""Each variant of the error grid against Kalman's recursion, or a fine grid of states in NumPy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.engine.codes import Code
from jaxfilter.filters import ErrorGrid
from tests.reference import NoisyAR, assert_mean_close, central_score, fine_grid, keys, textbook_kalman

LENGTH = 20


@eqx.filter_jit
def run(model, y, method, key=None):
    return jf.filter(model, y, method, key=key)


def reference(model, y, density, centre=0.0):
    """The filter of a `NoisyAR` state under the observation `density(y, x)`."""
    phi, sigma = float(model.phi), float(model.sigma)
    return fine_grid(
        y,
        centre + np.linspace(-7, 7, 701),
        lambda x: stats.norm.pdf(x, centre, sigma / np.sqrt(1 - phi**2)),
        lambda new, old: stats.norm.pdf(new, centre + phi * (old - centre), sigma),
        density,
    )


def assert_close(result, exact, tolerance):
    assert result.status.ok and not result.status.warning
    for name in ("increments", "mean", "variance"):
        np.testing.assert_allclose(getattr(result, name), getattr(exact, name), atol=tolerance)


def test_converges_to_kalman_and_bridges_a_long_gap():
    model = NoisyAR(0.999, 0.5, 0.4)
    y = model.draw(400)
    assert_close(run(model, y, ErrorGrid()), model.exact(y), 1e-6)
    # The predicted deviation grows to 16 times the transition's, beyond what 64 nodes resolve unaided.
    y[10:390] = np.nan
    result, exact = run(model, y, ErrorGrid()), model.exact(y)
    assert not result.status.warning
    np.testing.assert_allclose(result.increments, exact.increments, atol=1e-3)
    np.testing.assert_allclose(result.variance, exact.variance, rtol=1e-3)


def test_warns_when_too_coarse_for_the_transition_noise():
    model = NoisyAR(0.95, 0.02, 1.0)
    with pytest.warns(jf.FilterWarning, match="too coarse for the transition noise"):
        jf.log_likelihood(model, model.draw(3), ErrorGrid())


class Bent(NoisyAR):
    """No closed form inverts x + sinh(x), and the errors are skewed."""

    def observation(self, x, u):
        return dist.Gumbel(x + jnp.sinh(x), self.noise)


def test_numerical_roots_and_their_implicit_gradients():
    model, y = Bent(noise=0.5), 2 * NoisyAR(noise=0.2).draw(LENGTH)
    y[[0, 7]] = np.nan

    def exact(m):
        return reference(m, y, lambda y, x: stats.gumbel_r.pdf(y, x + np.sinh(x), float(m.noise)))

    @jax.jit
    def both(model):
        return jax.grad(lambda m: ((r := run(m, y, ErrorGrid(num_roots=1))).log_likelihood, r), has_aux=True)(
            model
        )

    with np.errstate(over="ignore"):
        score, result = both(model)
        assert_close(result, exact(model), 1e-4)
        expected = central_score(lambda m: exact(m).log_likelihood, model)
    np.testing.assert_allclose(list(score.params.values()), expected, atol=2e-3)


class Squared(NoisyAR):
    def observation(self, x, u):
        return dist.Normal(x**2, self.noise)


class SquaredByHand(jf.InvertibleModel):
    state: NoisyAR
    offset: float = 0.0

    def initial(self):
        return self.state.initial()

    def transition(self, x, u):
        return self.state.transition(x, u)

    def error(self, u):
        return dist.Normal(0.0, self.state.noise)

    def measure(self, x, error, u):
        return x**2 + error

    def roots(self, y, error, u):
        return jnp.sqrt(y - error) * jnp.array([-1.0, 1.0]) + self.offset


@pytest.mark.parametrize("by_hand", [False, True])
def test_several_roots(by_hand):
    # The first observation leaves both signs open, and the grid's far end has no root.
    settings, y = (0.5, 1.2, 0.3, 0.4), np.array([1.9, 2.5, np.nan, 4.0, 1.8, 3.0])
    model = jax.tree.map(jnp.asarray, SquaredByHand(NoisyAR(*settings)) if by_hand else Squared(*settings))
    exact = reference(NoisyAR(*settings), y, lambda y, x: stats.norm.pdf(y, x**2, 0.3), centre=0.4)
    assert exact.variance[0] > 1
    assert_close(run(model, y, ErrorGrid()), exact, 1e-4)
    if by_hand:
        wrong = eqx.tree_at(lambda m: m.offset, model, jnp.asarray(0.1))
        assert run(wrong, y, ErrorGrid()).status.warning == Code.MISSED_ROOTS


@pytest.mark.slow
def test_warns_of_roots_it_has_no_room_for():
    assert run(Squared(), np.array([3.0]), ErrorGrid(num_roots=1)).status.warning == Code.MISSED_ROOTS


class Warped(jf.InvertibleModel):
    """A linear Gaussian pair seen through sinh: nothing is additive, and Kalman's filter gives the answer."""

    def initial(self):
        return dist.Normal(jnp.zeros(2), 1.0)

    def transition(self, x, u):
        return dist.Normal(jnp.asarray(MOVE) @ x, 0.8)

    def error(self, u):
        return dist.MultivariateNormal(jnp.zeros(2), NOISE)

    def measure(self, x, error, u):
        return jnp.sinh(jnp.asarray(LOADING) @ x + error)


MOVE, LOADING = np.array([[0.7, 0.2], [-0.1, 0.5]]), np.array([[1.0, 0.3], [-0.5, 1.0]])
NOISE = np.array([[0.3, 0.1], [0.1, 0.2]])


def test_a_square_system_with_numerical_roots():
    z = np.random.default_rng(0).standard_normal((6, 2))
    z[3] = np.nan
    exact = textbook_kalman(z, np.zeros(2), np.eye(2), MOVE, 0.64 * np.eye(2), LOADING, NOISE)
    exact = exact._replace(increments=exact.increments - np.nansum(np.log(np.cosh(z)), axis=1))
    assert_close(run(Warped(), np.sinh(z), ErrorGrid()), exact, 1e-3)


def test_the_derived_observation_has_the_right_density():
    x, z = jnp.array([0.3, -0.2]), np.array([[2.0, -1.0], [0.1, 0.4]])
    expected = stats.multivariate_normal.logpdf(z, LOADING @ x, NOISE) - np.log(np.cosh(z)).sum(axis=1)
    np.testing.assert_allclose(
        jax.jit(lambda y: Warped().observation(x, None).log_prob(y))(np.sinh(z)), expected
    )


def test_monte_carlo_is_unbiased():
    model = NoisyAR(noise=0.4)
    y = model.draw(LENGTH)
    y[[0, 5, 6]] = np.nan
    results, exact = (
        jax.vmap(lambda key: run(model, y, ErrorGrid(128, monte_carlo=True), key))(keys(64)),
        model.exact(y),
    )
    assert 0 < np.std(results.log_likelihood) < 0.3
    assert_mean_close(np.exp(results.log_likelihood - exact.log_likelihood), 1.0)
    assert_mean_close(results.mean, exact.mean, slack=np.std(results.mean, axis=0) / 2)


def test_smoothing_matches_gaussian_conditioning():
    model, y = jf.models.LocalLevel(0.5, 0.6), NoisyAR().draw(8)
    y[[0, 4]] = np.nan
    result = jf.smooth(model, y, ErrorGrid(), num_paths=2000, key=keys(1)[0])
    steps, seen = np.diff(np.eye(8), axis=0), ~np.isnan(y)
    covariance = np.linalg.inv(steps.T @ steps / 0.36 + np.diag(seen / 0.25))
    mean = covariance @ np.nan_to_num(y) / 0.25
    np.testing.assert_allclose(result.mean, mean, atol=1e-6)
    np.testing.assert_allclose(result.variance, np.diag(covariance), atol=1e-6)
    errors = np.asarray(result.paths) - mean
    assert_mean_close(errors, 0.0)
    assert_mean_close(errors[:, 1:] * errors[:, :-1], np.diag(covariance, 1))


def test_refusals_name_the_cause():
    with pytest.raises(ValueError, match="additive observation noise"):
        jf.filter(jf.models.StochasticVolatility(0.9, 0.3, 1.0), np.ones(3), ErrorGrid())
    with pytest.raises(ValueError, match="span must run from below zero"):
        ErrorGrid(span=(1, 4))
    with pytest.raises(ValueError, match="Give only one"):
        ErrorGrid(span=(-4, 4), monte_carlo=True)


def test_quantiles_of_a_vector_are_not_the_steps_of_its_grid():
    model = jf.models.LinearGaussian(np.eye(2) / 2, np.eye(2), np.eye(2), np.eye(2), stationary=True)
    y, levels = np.array([[0.3, -1.0], [1.2, 0.4]]), [0.1, 0.25, 0.5, 0.9]
    found, exact = (jf.filter(model, y, m).quantile(levels) for m in (jf.filters.ErrorGrid(), None))
    # Nodes 0.6 apart add h² / 6 to a variance of 0.5, which moves the outer quantiles by 0.05.
    np.testing.assert_allclose(found, exact, atol=0.08)


def test_it_serves_noise_from_tensorflow_probability_that_is_shifted():
    model = jf.models.GeneralLocalLevel(
        jf.distributions.Logistic(0.0, 1.0), jf.distributions.Normal(0.0, 1.0)
    )
    found, exact = (
        jf.log_likelihood(model, [0.3, 1.0, -0.5], m) for m in (jf.filters.ErrorGrid(), jf.filters.Grid())
    )
    assert float(found) == pytest.approx(float(exact), abs=1e-3)
