"""Impulse responses, against statsmodels and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

import jaxfilter as jf
from jaxfilter import components as c
from jaxfilter import distributions as dist
from jaxfilter import impulse_response

EXACT = {"rtol": 1e-6, "atol": 1e-12}


def test_an_arima_equals_statsmodels():
    model = jf.models.Structural(c.ARIMA(ar=[0.5, -0.2], ma=[0.4], d=1, scale=2.0))
    peer = sm.tsa.SARIMAX(np.zeros(9), order=(2, 1, 1))
    expected = peer.impulse_responses([0.5, -0.2, 0.4, 4.0], 19, orthogonalized=True)
    found = impulse_response(model)
    np.testing.assert_allclose(np.ravel(found.observation), expected, **EXACT)
    assert not found.observation_error.any() and len(found.to_frame()) == 20


def test_a_var_equals_statsmodels():
    matrix, root = np.array([[0.5, 0.2], [-0.3, 0.6]]), np.array([[1.0, 0.0], [0.7, 0.5]])
    model = jf.models.Structural(c.VAR(coefficients=matrix[None], covariance=root @ root.T))
    peer, values = sm.tsa.VARMAX(np.zeros((9, 2)), trend="n"), [*matrix.ravel(), 1.0, 0.7, 0.5]
    for shock in range(2):
        expected = peer.impulse_responses(values, 5, impulse=shock, orthogonalized=True)
        np.testing.assert_allclose(
            impulse_response(model, horizon=6, shock=shock).observation, expected, **EXACT
        )
    unit = impulse_response(model, horizon=6, shock=[1.0, 0.0], size=-2.0).observation
    np.testing.assert_allclose(unit, -2 * peer.impulse_responses(values, 5, impulse=0), **EXACT)


def test_a_shock_to_volatility_moves_the_variance_as_theory_says():
    phi, sigma, start, steps = 0.9, 0.3, 1.0, np.arange(6)
    found = impulse_response(jf.models.StochasticVolatility(phi, sigma, 1.0), horizon=6, state=start, size=2)
    plain = np.exp(start * phi ** (steps + 1) + sigma**2 * np.cumsum(phi ** (2 * steps)) / 2)
    expected = plain * np.expm1(2 * sigma * phi**steps)
    assert np.all(np.abs(found.variance - expected) < 4.5 * found.variance_error)
    assert np.all(found.variance_error < 0.01 * expected) and not found.observation.any()
    np.testing.assert_allclose(found.state, 2 * sigma * phi**steps)


class Squared(jf.Model):
    """The square of a named autoregression, plus half of the last observation."""

    phi: float = jf.param(default=0.8)
    reads = jf.Reads(past=1)

    def initial(self):
        return {"x": dist.Normal(1.0, 0.5)}

    def transition(self, x, u):
        return {"x": dist.Normal(self.phi * x["x"], 0.5)}

    def observation(self, x, u):
        return dist.Normal(x["x"] ** 2 + 0.5 * u.past[0], 2.0)


def test_a_users_model_responds_by_the_sign_of_its_shock_and_through_its_past():
    steps = np.arange(4)
    carried = np.tril(0.5 ** (steps[:, None] - steps[None]))
    for size in (1.0, -1.0):
        found, push = impulse_response(Squared(), horizon=4, shock="x", size=size), size * 0.5 * 0.8**steps
        expected = carried @ (2 * 0.8 ** (steps + 1) * push + push**2)
        assert np.all(np.abs(found.observation - expected) < 4.5 * found.observation_error)
    np.testing.assert_allclose(
        impulse_response(Squared(), horizon=4, shock="observation").observation, 2 * 0.5**steps
    )


@pytest.mark.slow
def test_it_starts_after_the_data_and_has_a_gradient():
    y = [0.3, 4.0, 6.0]
    found = impulse_response(Squared(), y, horizon=1)
    expected = 2 * 0.8 * jf.filter(Squared(), y).mean[-1, 0] * 0.5 + 0.25
    assert abs(found.observation[0] - expected) < 4.5 * found.observation_error[0]
    slope = jax.grad(lambda phi: impulse_response(Squared(phi), horizon=3).state[2, 0])(0.8)
    assert slope == pytest.approx(0.5 * 2 * 0.8)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"shock": "trend"}, "one of level, slope, observation"),
        ({"shock": "slope"}, "no continuous shock"),
        ({"shock": [1.0]}, "the state's shape"),
        ({"size": jnp.nan}, "one finite number"),
        ({"y": [1.0], "state": [0.0, 0.0]}, "not both"),
        ({"inputs": np.ones(20)}, "as future_inputs"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        impulse_response(jf.models.Structural(c.Level(), c.Slope(None), c.Noise()), **settings)


@pytest.mark.slow
def test_a_regime_takes_no_shock_but_its_observation_does():
    model = jf.models.MarkovRegression(
        np.array([[0.9, 0.1], [0.2, 0.8]]), np.array([0.0, 3.0]), 2.0, ar=[0.5]
    )
    np.testing.assert_allclose(
        impulse_response(model, horizon=3, shock="observation").observation, [2, 1, 0.5]
    )
    with pytest.raises(ValueError, match="A regime cannot"):
        impulse_response(model, shock=[1.0])
    with pytest.raises(ValueError, match="no continuous shock"):
        impulse_response(model, horizon=3)
