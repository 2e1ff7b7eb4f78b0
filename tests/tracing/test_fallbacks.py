"""An optimisation that fails leaves the answer as it was, and does not hide the user's own errors."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter import tracing
from jaxfilter.tracing import programs

reverse_only = jax.custom_vjp(lambda x: jnp.tanh(x))
reverse_only.defvjp(lambda x: (jnp.tanh(x), x), lambda x, g: (g / jnp.cosh(x) ** 2,))


class Squashed(jf.Model):
    squash: object = eqx.field(static=True)
    a: float = jf.param(default=0.5)

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, u):
        return dist.Normal(self.squash(self.a * x), 0.5)

    def observation(self, x, u):
        return dist.Normal(x, 1.0)


def test_a_model_with_only_a_reverse_rule_has_the_gradient_of_its_plain_twin():
    y, method, key = np.sin(np.arange(6.0)), jf.filters.Bootstrap(8), jax.random.key(0)
    slope = jax.jit(jax.grad(lambda model: jf.log_likelihood(model, y, method, key=key)))
    assert slope(Squashed(reverse_only)).a == pytest.approx(float(slope(Squashed(jnp.tanh)).a), rel=1e-10)


def through_every_optimisation(step, a):
    def path():
        lean = tracing.hoist(lambda x, _: (step(a, x),) * 2, 1.0, None)
        return jax.lax.scan(lean, 1.0, length=3)[1], ()

    return tracing.forward_if_few(path, 1)[0][-1]


def broken(*args, **kwargs):
    raise AttributeError("JAX has changed.")


@pytest.mark.parametrize("part", ["variables", "Jaxpr"], ids=["reading", "running"])
def test_a_failure_to_rewrite_leaves_values_and_gradients_as_they_were(monkeypatch, caplog, part):
    monkeypatch.setattr(programs, part, broken)
    with caplog.at_level("DEBUG", "jaxfilter"):
        found = jax.jit(jax.value_and_grad(lambda a: through_every_optimisation(jnp.multiply, a)))(2.0)
    assert found == (8, 12)
    assert "JAX has changed" in caplog.text


def test_nothing_falls_back_on_this_version_of_jax(caplog):
    with caplog.at_level("DEBUG", "jaxfilter"):
        found = jax.jit(jax.value_and_grad(lambda a: through_every_optimisation(jnp.multiply, a)))(2.0)
    assert found == (8, 12)
    assert not caplog.records


def test_a_mistake_in_the_model_is_raised_once_and_unchanged():
    with pytest.raises(ZeroDivisionError) as caught:
        through_every_optimisation(lambda a, x: x * (1 / 0), 2.0)
    assert caught.value.__context__ is None


def test_a_warning_that_was_made_an_error_is_not_swallowed(monkeypatch):
    monkeypatch.setattr(
        programs, "variables", lambda _: warnings.warn("old", DeprecationWarning, stacklevel=1)
    )
    with warnings.catch_warnings(action="error"), pytest.raises(DeprecationWarning):
        tracing.hoist(jnp.sin, 0.0)


def test_members_run_one_at_a_time_if_their_size_cannot_be_read(monkeypatch):
    def looped(x):
        return jax.lax.fori_loop(0, 2, lambda _, x: x + jnp.ones((7, 5)).sum(), x) + jnp.ones(99).sum()

    assert tracing.largest_in_loops(looped, 0.0) == 35
    monkeypatch.setattr(programs, "jaxprs_in_params", broken)
    assert tracing.largest_in_loops(looped, 0.0) > 2**40
