"""Bootstrap and Auxiliary: unbiased in every setting, with consistent gradients."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.filters import Auxiliary, Bootstrap
from tests.reference import NoisyAR, assert_mean_close, central_score, keys


@eqx.filter_jit
def likelihoods(model, y, method, count):
    return jax.vmap(lambda key: jf.log_likelihood(model, y, method, key=key))(keys(count))


@eqx.filter_jit
def scores(model, y, method, count):
    def one(key):
        value, score = jax.value_and_grad(jf.log_likelihood)(model, y, method, key=key)
        return value, jnp.stack(list(score.params.values()))

    return jax.vmap(one)(keys(count))


@pytest.mark.parametrize(
    "method",
    [
        Bootstrap(8, resampling="multinomial"),
        Bootstrap(8, resampling="stratified", ess_threshold=0.5),
        Bootstrap(8, resampling="residual", ess_threshold=0.8),
        Bootstrap(8, ess_threshold=0),
        Auxiliary(8, adaptation="generic"),
        Auxiliary(8, adaptation="first-order"),
        Auxiliary(8, adaptation="full"),
    ],
    ids=repr,
)
def test_the_likelihood_is_unbiased_with_few_particles(method):
    model, y = NoisyAR(), np.array([0.5, -0.3, np.nan, 1.2, 0.4])
    assert_mean_close(np.exp(likelihoods(model, y, method, 20_000) - model.exact(y).log_likelihood), 1)


@pytest.mark.parametrize(
    "method",
    [Bootstrap(16, score="path"), Bootstrap(16, ess_threshold=0.6), Auxiliary(16, adaptation="first-order")],
    ids=repr,
)
def test_the_gradient_of_the_likelihood_is_unbiased(method):
    model, y = NoisyAR(), np.array([1.5, 1.3, np.nan, 2.2, 0.4])
    values, found = map(np.asarray, scores(model, y, method, 10_000))
    ratios = np.exp(values - model.exact(y).log_likelihood)
    assert_mean_close(ratios[:, None] * found, central_score(lambda m: m.exact(y).log_likelihood, model))


@pytest.mark.slow
def test_the_backward_score_has_a_variance_linear_in_time():
    model, count = NoisyAR(), 96
    y = np.tile(model.draw(25), 16)
    whole, part = (np.var(scores(model, z, Bootstrap(64), count)[1], axis=0) for z in (y, y[:50]))
    # Eight times the length multiplies a linear variance by 8 and a quadratic one by 64.
    assert np.all(whole / part < 8 * stats.f.isf(1e-5, count - 1, count - 1))


def test_a_degenerate_transition_falls_back_on_paths():
    class Still(NoisyAR):
        def transition(self, x, u):
            return dist.Normal(self.phi * x, 0.0)

    y = np.array([0.5, 0.2, 0.6])
    values, found = map(np.asarray, scores(Still(), y, Bootstrap(16), 4000))
    exact, score = scores(Still(), y, jf.filters.Kalman(), 1)
    assert_mean_close(np.exp(values - np.asarray(exact))[:, None] * found, score[0])


class TwoRegimes(jf.Model):
    stay: float = jf.param(jf.interval(0, 1))

    def initial(self):
        return dist.Bernoulli(probs=0.5)

    def transition(self, x, u):
        return dist.Bernoulli(probs=jnp.where(x == 1, self.stay, 1 - self.stay))

    def observation(self, x, u):
        return dist.Normal(2.0 * x, 1.0)

    def exact(self, y):
        mass, chain = np.full(2, 0.5), np.array([[self.stay, 1 - self.stay], [1 - self.stay, self.stay]])
        for value in y:
            mass = (chain @ mass) * stats.norm.pdf(value, [0, 2])
        return np.log(mass.sum())


@pytest.mark.parametrize(
    ("method", "count"), [(Bootstrap(), 100), (Bootstrap(16, score="path"), 1000)], ids=repr
)
def test_a_discrete_state_matches_the_forward_algorithm(method, count):
    model, y = TwoRegimes(0.8), np.array([0.1, -0.4, 2.5, 1.7, 0.9])
    values, found = map(np.asarray, scores(model, y, method, count))
    ratios = np.exp(values - model.exact(y))
    assert_mean_close(ratios, 1)
    assert_mean_close(ratios[:, None] * found, central_score(lambda m: m.exact(y), model))


def test_full_adaptation_is_refused_where_the_model_does_not_allow_it():
    with pytest.raises(ValueError, match="needs a linear Gaussian observation"):
        jf.filter(
            jf.models.StochasticVolatility(0.9, 0.2, 1.0), [1.0], Auxiliary(adaptation="full"), key=keys(1)[0]
        )
