"""The disturbance smoother, against statsmodels, dense algebra and repeated samples."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

import jaxfilter as jf
from jaxfilter import components as c
from jaxfilter import distributions as dist
from jaxfilter.diagnostics import auxiliary_residuals

NILE = jf.models.LocalLevel(noise_scale=122.9, level_scale=38.3)


def test_the_nile_has_an_outlier_in_1913_and_a_break_into_1899():
    table = auxiliary_residuals(NILE, jf.data.nile()).to_frame()
    assert [str(table[name].abs().idxmax())[:4] for name in ("observation", "state")] == ["1913", "1899"]
    assert table["state"].isna().tolist() == [True] + [False] * 99


def test_a_structural_model_with_gaps_and_a_regressor_equals_statsmodels():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 1)) * 100
    y = np.cumsum(rng.normal(size=60)) + np.tile([1.0, 0, -2, 1], 15) + x[:, 0] / 50
    y[[20, 21, 58]] = np.nan
    model = jf.models.Structural(
        c.Level(0.7), c.Slope(0.1), c.Seasonal(4, 0.2), c.Regression(1), c.Noise(0.9)
    )
    found = auxiliary_residuals(model, y, inputs=x)
    settings = {"seasonal": 4, "exog": x, "mle_regression": False, "use_exact_diffuse": True}
    peer = sm.tsa.UnobservedComponents(y, "lltrend", **settings).smooth(np.square([0.9, 0.7, 0.1, 0.2]))
    noise, noise_variance = (
        peer.smoothed_measurement_disturbance[0],
        peer.smoothed_measurement_disturbance_cov[0, 0],
    )
    shocks = peer.smoothed_state_disturbance.T[:-1]
    variances = np.diagonal(peer.smoothed_state_disturbance_cov)[:-1]
    close = {"rtol": 1e-6, "atol": 1e-8}
    np.testing.assert_allclose(found.observation_disturbance, noise, **close)
    np.testing.assert_allclose(found.observation_disturbance_variance, noise_variance, **close)
    np.testing.assert_allclose(found.state_disturbance[1:, :3], shocks, **close)
    np.testing.assert_allclose(found.state_disturbance_variance[1:, :3], variances, **close)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found.observation, noise / np.sqrt(0.81 - noise_variance), **close)
        left = np.square([0.7, 0.1, 0.2]) - variances
        expected = np.where(left > 1e-12, shocks / np.sqrt(left), np.nan)
    np.testing.assert_allclose(found.state[1:, :3], expected, **close)
    assert np.isnan(found.state[:, 3:]).all() and "state[slope]" in found.to_frame()


class Coupled(jf.Model):
    """Correlated errors in both equations, and a transition that changes with its input."""

    def initial(self):
        return dist.MultivariateNormal(jnp.array([1.0, -1.0]), jnp.eye(2))

    def transition(self, x, u):
        return dist.MultivariateNormal(u * x[::-1] + 0.3, jnp.array([[1.0, 0.4], [0.4, 0.5]]))

    def observation(self, x, u):
        return dist.MultivariateNormal(
            jnp.array([x[0] + x[1], x[1] - u]), jnp.array([[0.6, -0.3], [-0.3, 0.8]])
        )


def test_a_users_vector_model_equals_dense_conditioning():
    rng, length = np.random.default_rng(1), 6
    u, y = rng.uniform(0.2, 0.9, length), rng.normal(size=(length, 2))
    y[2, 0] = y[4] = np.nan

    def observations(errors):
        x, rows = np.array([1.0, -1.0]), []
        for t, (shock, noise) in enumerate(errors.reshape(length, 2, 2)):
            x = (u[t] * x[::-1] + 0.3 if t else x) + shock
            rows.append(np.array([x[0] + x[1], x[1] - u[t]]) + noise)
        return np.ravel(rows)[~np.isnan(y.ravel())]

    prior = np.kron(np.eye(length), [[1, 0.4, 0, 0], [0.4, 0.5, 0, 0], [0, 0, 0.6, -0.3], [0, 0, -0.3, 0.8]])
    prior[:2, :2] = np.eye(2)
    centre = observations(np.zeros(4 * length))
    design = np.array([observations(row) - centre for row in np.eye(4 * length)]).T
    gain = prior @ design.T @ np.linalg.inv(design @ prior @ design.T)
    mean = (gain @ (y[~np.isnan(y)] - centre)).reshape(length, 2, 2)
    explained = np.diag(gain @ design @ prior).reshape(length, 2, 2)
    found = auxiliary_residuals(Coupled(), y, inputs=u)
    np.testing.assert_allclose(found.observation_disturbance, mean[:, 1], atol=1e-12)
    np.testing.assert_allclose(found.observation_disturbance_variance, [0.6, 0.8] - explained[:, 1])
    np.testing.assert_allclose(found.state[1:], mean[1:, 0] / np.sqrt(explained[1:, 0]))


def test_a_shock_of_nearly_no_variance_gives_the_t_statistic_of_a_break():
    y = np.asarray(jf.data.nile(), float)
    found = auxiliary_residuals(NILE.replace(level_scale=1e-9), y).state
    expected = [(y[t:].mean() - y[:t].mean()) / 122.9 / np.sqrt(1 / t + 1 / (100 - t)) for t in range(1, 100)]
    np.testing.assert_allclose(found[1:], expected, rtol=1e-8)


def test_exact_observations_give_back_the_shocks():
    y = np.cumsum(np.random.default_rng(2).normal(size=12))
    found = auxiliary_residuals(jf.models.Structural(c.Level(2.0)), y)
    np.testing.assert_allclose(found.state[1:, 0], np.diff(y) / 2)
    assert np.isnan(found.observation).all()


@pytest.mark.slow
def test_it_can_be_batched_and_differentiated():
    y = np.asarray(jf.data.nile(), float)[:16]

    def last(scale):
        return auxiliary_residuals(NILE.replace(level_scale=scale), y).state[-1]

    slopes = jax.vmap(jax.grad(last))(jnp.array([30.0, 40.0]))
    np.testing.assert_allclose(slopes[1], (last(40.001) - last(39.999)) / 0.002, rtol=1e-5)


@pytest.mark.slow
def test_paths_agree_with_the_exact_smoother():
    y, count = jf.data.nile(), 1024
    exact, drawn = auxiliary_residuals(NILE, y), auxiliary_residuals(NILE, y, jf.filters.Grid())
    for side, scale in (("observation", 122.9), ("state", 38.3)):
        means, variance = (
            (getattr(r, f"{side}_disturbance") for r in (exact, drawn)),
            getattr(exact, f"{side}_disturbance_variance"),
        )
        assert np.nanmax(np.abs(next(means) - next(means)) / np.sqrt(variance / count)) < 4.5
        error = np.sqrt(variance / (scale**2 - variance) / count)
        # The common scale is that of the middle of the sample, to 5%.
        gaps = np.abs(getattr(drawn, side) - getattr(exact, side)) - 0.05 * np.abs(getattr(exact, side))
        assert np.max((gaps / error)[8:-8]) < 4.5


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    "model",
    [
        jf.models.Structural(c.Level(0.5), c.StudentT(1.0, 4.0)),
        jf.models.Structural(c.AR1(0.8, 0.5), c.Poisson()),
        jf.models.StochasticVolatility(0.9, 0.5, 1.0),
    ],
    ids=["t", "counts", "volatility"],
)
def test_other_models_have_residuals_of_variance_one(model):
    y = jf.simulate(model, 1000, key=jax.random.key(0)).observations
    found = auxiliary_residuals(model, y, num_paths=256)
    for values in (np.ravel(found.observation), np.ravel(found.state)[1:]):
        batches = np.array([np.mean(part**2) for part in np.array_split(values, 20)])
        assert abs(batches.mean() - 1) < 4.5 * batches.std(ddof=1) / np.sqrt(20)


@pytest.mark.slow
def test_residuals_that_would_be_monte_carlo_noise_are_withheld():
    with pytest.warns(jf.FilterWarning, match="Raise num_paths"):
        found = auxiliary_residuals(NILE, jf.data.nile(), jf.filters.Grid(), num_paths=32)
    assert np.isnan(found.state).all() and np.isfinite(found.observation).all()
