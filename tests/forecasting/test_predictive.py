import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter.beliefs.gaussian import GaussianBelief
from jaxfilter.forecasting.predictive import observe
from jaxfilter.forecasting.propagation import predict as predict_belief
from tests.reference import NoisyAR, keys


@pytest.mark.parametrize("model", [NoisyAR(), jf.models.StochasticVolatility(0.8, 0.6, 1.0)], ids=repr)
def test_three_periods_ahead(model):
    @jax.jit
    def predict(keys):
        belief = GaussianBelief(jnp.array(1.0), jnp.array([[0.25]]))
        for key in keys[:3]:
            belief = predict_belief(model, belief, None, key)
        law, y = observe(model, belief, None, keys[3]), jnp.array(0.7)
        return law.cdf(y), law.log_prob(y, jnp.array(True)), law.variance()

    state = stats.norm(0.8**3, np.sqrt(1 - 0.75 * 0.8**6))
    x = np.linspace(-10, 10, 2001)
    weights = state.pdf(x) * (x[1] - x[0])
    given = stats.norm(x, 0.9) if isinstance(model, NoisyAR) else stats.norm(0, np.exp(x / 2))
    variance = weights @ given.moment(2) - (weights @ given.mean()) ** 2
    found = predict(keys(4))
    np.testing.assert_allclose(
        found, [weights @ given.cdf(0.7), np.log(weights @ given.pdf(0.7)), variance], 1e-9
    )
