"""Models whose code JAX can differentiate in only one direction."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter import filters
from jaxfilter.tracing import both_ways

Y, KEY = np.sin(np.arange(12.0)), jax.random.key(0)


@jax.custom_vjp
def backward(x):
    return jnp.tanh(x)


backward.defvjp(lambda x: (backward(x), x), lambda x, g: (g / jnp.cosh(x) ** 2,))


def looped(x):
    """The hyperbolic tangent from that of an eighth, by doubling."""
    start = (0, jnp.tanh(x / 8))
    return lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, 2 * c[1] / (1 + c[1] ** 2)), start)[1]


@jax.custom_vjp
def iterated(x):
    return jnp.tanh(x)


def _iterated_rule(x, g):
    return (lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] / jnp.cosh(x)), (0, g))[1],)


iterated.defvjp(lambda x: (iterated(x), x), _iterated_rule)


@jax.custom_vjp
def clipped(x):
    return jnp.tanh(x)


clipped.defvjp(lambda x: (clipped(x), x), lambda x, g: (jnp.clip(g, -1e3, 1e3) / jnp.cosh(x) ** 2,))


@jax.jit
def mixed(x):
    return (backward(x) + looped(x)) / 2


class Squashed(jf.Model):
    squash: object = eqx.field(static=True)
    a: float = jf.param(default=0.5)

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, u):
        return dist.Normal(self.squash(self.a * x), 0.5)

    def observation(self, x, u):
        return dist.StudentT(8.0, x + self.squash(x) / 4, 1.0)


@pytest.mark.parametrize("function", [backward, looped, iterated, clipped, mixed])
def test_first_and_second_derivatives_in_either_mode(function):
    def turned(x):
        return both_ways(function, x)

    x, slope = jnp.array(0.7), 1 / np.cosh(0.7) ** 2
    modes = (jax.jacfwd, jax.jacrev)

    def derivatives(x):
        return [[inner(turned)(x), *(outer(inner(turned))(x) for outer in modes)] for inner in modes]

    found = jax.jit(derivatives)(x)
    np.testing.assert_allclose(found, [[slope, *[-2 * np.tanh(0.7) * slope] * 2]] * 2)


def test_a_rule_that_clips_is_left_to_clip():
    assert jax.grad(lambda x: 1e6 * both_ways(clipped, x))(0.0) == 1e3
    method = filters.Bootstrap(32)
    slope = jax.grad(lambda model: 1e12 * jf.log_likelihood(model, Y, method, key=KEY))(Squashed(clipped)).a
    assert 0 < abs(slope) < 1e3 * 32 * len(Y) * 10  # No particle is as far out as ten.


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("function", "method"),
    [
        slow(clipped, filters.ExtendedKalman()),
        slow(clipped, filters.Laplace()),
        (mixed, filters.ExtendedKalman()),
        slow(clipped, filters.Continuous(32)),
        slow(clipped, None),
        slow(iterated, None),
        slow(mixed, None),
        *(slow(mixed, make(32)) for make in (filters.Bootstrap, filters.Continuous, filters.Auxiliary)),
        slow(mixed, filters.Laplace()),
        slow(mixed, filters.EIS()),
    ],
)
def test_the_gradient_is_that_of_the_plain_function(function, method):
    both = jax.value_and_grad(lambda model: jf.log_likelihood(model, Y, method, key=KEY))
    found, right = (jax.tree.leaves(both(Squashed(each))) for each in (function, jnp.tanh))
    np.testing.assert_allclose(found, right, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("function", "method"), [(mixed, None), (clipped, filters.Bootstrap(256))])
def test_a_fit_is_that_of_the_plain_function(function, method):
    y = jf.simulate(Squashed(jnp.tanh, 0.9), 60, key=KEY).observations
    found, right = (jf.fit(Squashed(each), y, method, key=KEY, max_steps=60) for each in (function, jnp.tanh))
    assert found.params["a"] == pytest.approx(right.params["a"], abs=0.01 * right.std_errors["a"])
    assert found.std_errors["a"] == pytest.approx(right.std_errors["a"], rel=0.01)
