"""Transitions with no density. Their gradient is right or refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.core.structure import describe
from jaxfilter.inference.selection import choose
from tests.reference import assert_mean_close, keys
from tests.simulator_models import DEATHS, Dying, Opaque, exact

Y = np.array([0.4, 1.0, np.nan, -0.3, 0.2, 0.9])


class Diffusion(jf.Model):
    pull: float = jf.param(default=0.1)
    shock: float = jf.param(jf.positive, default=0.3)

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, u):
        return dist.Simulated(lambda x, key: x - self.pull * x + self.shock * jax.random.normal(key), x, 3)

    def observation(self, x, u):
        return dist.Normal(x, 0.5)


class Summed(Diffusion):
    def transition(self, x, u):
        kept = 1 - self.pull
        return dist.Normal(kept**3 * x, self.shock * jnp.sqrt(1 + kept**2 + kept**4))


def values_and_scores(model, y, count):
    def one(key):
        value, score = jax.value_and_grad(jf.log_likelihood)(model, y, key=key)
        return jnp.stack([value, *score.params.values()])

    return np.asarray(jax.jit(jax.vmap(one))(keys(count)))


def test_smooth_sub_steps_have_the_pathwise_gradient():
    assert type(choose(None, describe(Diffusion()))) is jf.filters.Continuous
    value, score = jax.value_and_grad(jf.log_likelihood)(Summed(), Y)
    draws = values_and_scores(Diffusion(), Y, 24)
    assert_mean_close(draws, [value, *score.params.values()], slack=draws.std(axis=0) / 2)


def test_discrete_draws_add_their_score():
    step, draws = 1e-5, values_and_scores(Dying(), DEATHS, 24)
    slopes = [
        (exact(*(np.array([0.15, 0.8]) + way)) - exact(*(np.array([0.15, 0.8]) - way))) / (2 * step)
        for way in step * np.eye(2)
    ]
    assert np.all(draws.std(axis=0)[1:] < np.abs(slopes) / 2)
    assert_mean_close(draws, [exact(0.15, 0.8), *slopes], slack=draws.std(axis=0) / 2)


class InOwnLoop(Dying):
    def transition(self, x, u):
        def run(key):
            return jax.lax.scan(
                lambda n, key: (n - self.deaths(n, key), None), x + 0.0, jax.random.split(key)
            )[0]

        return dist.Simulated(run)


class Thinned(dist.Distribution):
    alive: jax.Array
    risk: jax.Array

    def log_prob(self, value):
        raise NotImplementedError

    def _sample(self, key, shape):
        return jax.random.binomial(key, self.alive, (1 - self.risk) ** 2, shape)


class Subclassed(Dying):
    def transition(self, x, u):
        return Thinned(jnp.asarray(x, float), self.risk)


@pytest.mark.parametrize(
    "model", [Opaque(), InOwnLoop(), Subclassed()], ids=lambda model: type(model).__name__
)
def test_draws_with_no_known_probability_refuse_the_gradient(model):
    assert type(choose(None, describe(model))) is jf.filters.Bootstrap
    with pytest.raises(ValueError, match=r"has no gradient here.*Simulated\.draw"):
        jax.grad(jf.log_likelihood)(model, DEATHS, key=keys(1)[0])
    with pytest.raises(ValueError, match="has no gradient here"):
        jf.fit_panel(model, [DEATHS, DEATHS], key=keys(1)[0])


class Compartments(jf.Model):
    def initial(self):
        return dist.Simulated(lambda key: {"well": 9, "ill": 1})

    def transition(self, x, u):
        return dist.Simulated(lambda x, key: {"ill": x["ill"] + 1, "well": x["well"] - 1}, x, num_steps=2)

    def observation(self, x, u):
        return dist.Normal(x["ill"], 1.0)


def test_named_parts_keep_the_order_of_the_first_state():
    np.testing.assert_array_equal(jf.simulate(Compartments(), 2, key=keys(1)[0]).states, [[9, 1], [7, 3]])
    ahead = jf.forecast(Compartments(), [1.0, 3.0], jf.filters.Bootstrap(8), key=keys(1)[0])
    assert ahead.mean == pytest.approx(5.0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1.0,), "takes a function of a key"),
        ((lambda key: 0.0, None, 2), "Sub-steps need a start"),
        ((lambda x, key: jnp.zeros(2), 0.0), "the shapes of its start"),
        ((lambda key: jnp.zeros((2, 2)),), "numbers or vectors"),
    ],
)
def test_bad_simulators_are_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dist.Simulated(*arguments)
