"""Flat starts whose first rows are nearly collinear, against generalised least squares."""

import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import special

import jaxfilter as jf
from jaxfilter import components as parts
from jaxfilter import distributions as dist
from jaxfilter import filters
from tests.reference import assert_mean_close, keys

LENGTH, WIDTH = 240, 7
TIMES = np.arange(LENGTH)


class Drifting(jf.Model):
    """A random-walk level and fixed coefficients, all flat. The inputs are the regressors, after a one."""

    noise: float = jf.param(jf.positive, default=1.0)
    drift: float = jf.param(jf.positive, default=0.1)

    def initial(self):
        return dist.Diffuse(jnp.zeros(WIDTH))

    def transition(self, x, u):
        return dist.Normal(x, self.drift * jnp.eye(WIDTH)[0])

    def observation(self, x, u):
        return dist.Normal(u @ x, self.noise)


def harmonics(period, count, times=TIMES):
    return [wave(2 * np.pi * j * times / period) for j in range(1, count + 1) for wave in (np.cos, np.sin)]


def random_design(seed):
    """Six regressors of ordinary kinds, in any units, and a series with gaps."""
    rng = np.random.default_rng(seed)
    onsets = rng.permutation(np.arange(60, 220, 20))
    kinds = [
        harmonics(rng.uniform(200, 366), rng.integers(1, 3)),
        [1990 + TIMES / rng.choice([1, 4, 12])],
        [1.0 * (onsets[0] <= TIMES)],
        *([special.expit((TIMES - onset) / rng.uniform(1, 6))] for onset in onsets[1:3]),
        *([np.where(onset > TIMES, 1e-9, 1.0) * rng.uniform(1, 2, LENGTH)] for onset in onsets[3:5]),
    ]
    columns = [column for kind in rng.permutation(len(kinds)) for column in kinds[kind]][: WIDTH - 1]
    design = np.column_stack([np.ones(LENGTH), *columns])
    y = design @ rng.normal(size=WIDTH) + np.cumsum(0.1 * rng.normal(size=LENGTH)) + rng.normal(size=LENGTH)
    y[rng.choice(LENGTH, 12)] = np.nan
    return y, design * np.append(1, 10.0 ** rng.integers(-3, 7, WIDTH - 1))


def least_squares(y, design, noise=1.0, drift=0.1):
    """Smoothed means and deviations, and the log-likelihood but for a constant of the design."""
    seen, times = ~np.isnan(y), np.arange(len(y))
    walk = drift**2 * np.minimum.outer(times, times)
    root = np.linalg.cholesky(walk[np.ix_(seen, seen)] + noise**2 * np.eye(seen.sum()))
    rows, targets, cross = (np.linalg.solve(root, each) for each in (design[seen], y[seen], walk[seen]))
    q, r = np.linalg.qr(rows)
    coefficients, errors = np.linalg.solve(r, q.T @ targets), targets - q @ (q.T @ targets)
    loadings = np.tile(np.eye(design.shape[1]), (len(y), 1, 1))
    loadings[:, 0] -= cross.T @ rows
    mean, variance = np.tile(coefficients, (len(y), 1)), np.sum((loadings @ np.linalg.inv(r)) ** 2, axis=2)
    mean[:, 0] += cross.T @ errors
    variance[:, 0] += np.diag(walk - cross.T @ cross)
    total = -errors @ errors / 2 - np.log(np.diag(root)).sum() - np.log(np.abs(np.diag(r))).sum()
    return mean, np.sqrt(variance), total - (seen.sum() - len(r)) * np.log(2 * np.pi) / 2


def assert_states(found, mean, deviation, tolerance=1e-6):
    np.testing.assert_allclose((found[0] - mean) / deviation, 0, atol=tolerance)
    np.testing.assert_allclose(np.sqrt(found[1]), deviation, rtol=tolerance)


@eqx.filter_jit
def everything(model, y, design, method):
    smoothed = jf.smooth(model, y, method, inputs=design)
    score = jax.grad(jf.log_likelihood)(model, y, method, inputs=design)
    return smoothed, jf.filter(model, y, method, inputs=design), score


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize(
    "method",
    [
        filters.Kalman(),
        *(
            pytest.param(m, marks=pytest.mark.slow)
            for m in (filters.Kalman(parallel=True), filters.UnscentedKalman())
        ),
    ],
    ids=repr,
)
def test_random_designs(seed, method):
    y, design = random_design(seed)
    model = jax.tree.map(jnp.asarray, Drifting())
    smoothed, filtered, score = everything(model, y, design, method)
    mean, deviation, total = least_squares(y, design)
    assert smoothed.status.ok and not smoothed.status.warning
    assert_states((smoothed.mean, smoothed.variance), mean, deviation)
    early = least_squares(y[:225], design[:225])
    assert_states((filtered.mean[224], filtered.variance[224]), early[0][-1], early[1][-1])
    assert filtered.increments[225:].sum() == pytest.approx(total - early[2], abs=1e-7)

    other = everything(jax.tree.map(jnp.asarray, Drifting(1.3, 0.3)), y, design, method)[0].log_likelihood
    assert other - smoothed.log_likelihood == pytest.approx(
        least_squares(y, design, 1.3, 0.3)[2] - total, abs=1e-6
    )
    steps = [
        (least_squares(y, design, 1 + a, 0.1 + b)[2] - least_squares(y, design, 1 - a, 0.1 - b)[2]) / 2e-5
        for a, b in 1e-5 * np.eye(2)
    ]
    np.testing.assert_allclose([score.noise, score.drift], steps, atol=1e-4)


def daily(count, length=730):
    rng, times = np.random.default_rng(5), np.arange(length)
    y = (
        20
        + np.cumsum(0.1 * rng.normal(size=length))
        + rng.normal(size=length)
        + 5 * np.cos(2 * np.pi * times / 365.25)
    )
    model = jf.models.Structural(
        parts.Level(0.1), parts.Seasonal(365.25, None, harmonics=count), parts.Noise(1.0)
    )
    return model, y, np.column_stack([np.ones(length), *harmonics(365.25, count, times)])


@pytest.mark.parametrize(
    "count", [pytest.param(2, marks=pytest.mark.slow), 3, pytest.param(6, marks=pytest.mark.slow)]
)
def test_yearly_harmonics_of_daily_data(count):
    model, y, design = daily(count)
    found = jf.smooth(model, y, num_paths=400, key=keys(1)[0])
    mean, deviation, _ = least_squares(y, design)
    assert_states((found.mean[:, 0], found.variance[:, 0]), mean[:, 0], deviation[:, 0])
    z = ((found.paths[:, :, 0] - mean[None, :, 0]) / deviation[None, :, 0])[:, ::100]
    assert_mean_close(z, 0.0)
    assert_mean_close(z**2, 1.0)


def test_the_first_predictions_and_increments_match_extended_precision():
    model, y, _ = daily(3, 12)
    found, ahead = jf.diagnostics.residuals(model, y), jf.forecast(model, y[:9])
    with mpmath.workdps(120):
        # A prior variance of 1e60 is flat to all the digits that are compared.
        angles = [2 * mpmath.pi * j / mpmath.mpf(365.25) for j in (1, 2, 3)]
        joint = mpmath.matrix(12)
        for s, t in np.ndindex(12, 12):
            flat = 1 + sum(mpmath.cos(angle * (s - t)) for angle in angles)
            joint[s, t] = mpmath.mpf(10) ** 60 * flat + mpmath.mpf(0.01) * min(s, t) + (s == t)
        root = mpmath.cholesky(joint)
        z = np.array(mpmath.lu_solve(root, mpmath.matrix(y)).tolist(), float)[7:, 0]
        deviation = np.array([float(root[t, t]) for t in range(7, 12)])
    assert np.isnan(found.innovations[:7]).all()
    np.testing.assert_allclose(found.innovations[7:], z, atol=1e-4)
    np.testing.assert_allclose(
        found.increments[7:], -(z**2) / 2 - np.log(deviation * np.sqrt(2 * np.pi)), atol=1e-4
    )
    np.testing.assert_allclose(
        [(y[9] - ahead.mean[0]) / deviation[2], ahead.variance[0] / deviation[2] ** 2], [z[2], 1], atol=1e-4
    )


@pytest.mark.parametrize(
    "method", [filters.MixtureKalman(2), filters.GaussianSum(1), filters.RobustKalman()], ids=repr
)
def test_a_filter_that_keeps_plain_covariances_says_when_they_fail(method):
    model, y, _ = daily(2, 60)
    with pytest.warns(jf.FilterWarning, match="shrinks by more digits than float64 holds.*use Kalman"):
        jf.log_likelihood(model, y, method, key=keys(1)[0])


class NarrowlyDrifting(Drifting):
    def initial(self):
        return dist.Normal(jnp.zeros(WIDTH), 100.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [filters.MixtureKalman(2), filters.GaussianSum(1), filters.RobustKalman()], ids=repr
)
def test_a_proper_prior_mends_such_a_filter_as_its_warning_says(method):
    _, y, design = daily(3, LENGTH)
    options = {"inputs": design, "key": keys(1)[0]}
    with pytest.warns(jf.FilterWarning, match="if it is flat make it a proper one"):
        jf.log_likelihood(Drifting(3.0), y, method, **options)
    found = jf.filter(NarrowlyDrifting(3.0), y, method, **options)
    covariance = 1e4 * design @ design.T + 0.01 * np.minimum.outer(TIMES, TIMES) + 9 * np.eye(LENGTH)
    exact = -(y @ np.linalg.solve(covariance, y) + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
    assert not found.status.warning
    if not isinstance(method, filters.RobustKalman):
        assert found.log_likelihood == pytest.approx(exact, abs=1e-6)


def test_exact_observations_of_a_moving_average_that_is_not_invertible():
    """Its loadings on the first shock would grow like 2^t."""
    y = np.random.default_rng(0).normal(size=200)
    model = jf.models.LinearGaussian(np.eye(2, k=-1), np.diag([1.0, 0]), np.array([1.0, 2.0]), 0.0)
    # The first two observations are spent on the two flat shocks, and the rest are an MA(1).
    rest = 5 * np.eye(198) + 2 * np.eye(198, k=1) + 2 * np.eye(198, k=-1)
    exact = -(y[2:] @ np.linalg.solve(rest, y[2:]) + np.linalg.slogdet(2 * np.pi * rest)[1]) / 2
    assert jf.log_likelihood(model, y) == pytest.approx(exact, abs=1e-6)
