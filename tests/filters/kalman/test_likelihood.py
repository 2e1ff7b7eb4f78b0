"""The loop that gives the likelihood alone, against the filter's own steps."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.engine.driver import likelihood
from jaxfilter.inference.selection import prepare
from tests.linear_reference import HARD_CASES, hard_case

quick = eqx.filter_jit(likelihood)


@pytest.mark.parametrize("name", HARD_CASES)
def test_each_increment_is_the_filters_and_padding_adds_nothing(name):
    model, y, design = hard_case(name)
    problem = dataclasses.replace(prepare(model, y, None, None, design), length=jnp.asarray(33))
    increments, status = quick(problem)
    assert status.ok and not status.warning
    np.testing.assert_allclose(increments[:33], jf.filter(model, y, inputs=design).increments[:33], atol=1e-9)
    assert not increments[33:].any()


def chain(size, values):
    """A flat level beside a chain of lags."""
    matrix = jnp.diag(jnp.ones(size).at[1:].set(values[2])) + 0.9 * jnp.eye(size, k=1).at[0].set(0)
    row = np.arange(size) < 2
    return jf.models.LinearGaussian(matrix, values[0] * jnp.eye(size), 1.0 * row, values[1])


def both_ways(size):
    y = np.random.default_rng(size).normal(size=size + 12)
    return (
        lambda values: jf.log_likelihood(chain(size, values), y),
        lambda values: jf.filter(chain(size, values), y).log_likelihood,
    )


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("size", [15, 16, 24, 25])
def test_sizes_at_which_the_products_change(size):
    at = np.array([0.5, 1.2, 0.1])
    found, expected = (jax.jit(jax.value_and_grad(way))(at) for way in both_ways(size))
    np.testing.assert_allclose(np.hstack(found), np.hstack(expected), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "transform",
    [
        jax.jacfwd,
        jax.hessian,
        lambda f: jax.jacrev(jax.grad(f)),
        lambda f: (
            lambda at: jax.vmap(jax.vmap(jax.grad(f)))(
                at[None, None] * np.linspace(0.8, 1.2, 12).reshape(2, 2, 3)
            )
        ),
        lambda f: jax.grad(lambda at: jax.vmap(f)(jnp.stack([at, at / 2])).prod()),
        lambda f: jax.hessian(lambda at: jax.vmap(f)(jnp.stack([at, at / 2])).prod()),
    ],
    ids=[
        "forward",
        "hessian",
        "twice backwards",
        "batch of batches",
        "gradient of a batch",
        "hessian of a batch",
    ],
)
def test_transformations(transform):
    found, expected = (jax.jit(transform(way))(np.array([0.5, 1.2, 0.3])) for way in both_ways(3))
    np.testing.assert_allclose(found, expected, rtol=1e-7)


class Panel(jf.Model):
    loadings: jax.Array = jf.param()

    def initial(self):
        return dist.Normal(jnp.zeros(2), 1.0)

    def transition(self, x, u):
        return dist.Normal(x / 2, 1.0)

    def observation(self, x, u):
        return dist.Normal(self.loadings @ x, 1.0)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("verb", [jax.grad(jf.log_likelihood), lambda *args: jf.smooth(*args).mean])
def test_memory_is_linear_in_the_number_of_independent_series(verb):
    def memory(count):
        program = jax.jit(verb).lower(Panel(np.ones((count, 2))), np.ones((200, count))).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert memory(200) < 4.5 * memory(50)
