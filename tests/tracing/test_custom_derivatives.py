"""The Kalman filter reads slopes by differentiation, so a false derivative must not pass for affine."""

import jax
import jax.numpy as jnp
import pytest

from jaxfilter.tracing import Dependence, dependence


@pytest.mark.parametrize(
    ("value", "change", "expected"),
    [
        (lambda a, x: a * x + 1, lambda a, x, da, dx: a * dx + da * x, Dependence.AFFINE),
        (lambda a, x: a * x, lambda a, x, da, dx: 0.5 * a * dx, Dependence.GENERAL),
        (lambda a, x: x, lambda a, x, da, dx: jnp.where(x < -100, 0, dx), Dependence.GENERAL),
        (lambda a, x: a * jnp.ones(2), lambda a, x, da, dx: dx, Dependence.GENERAL),
        (lambda a, x: x, lambda a, x, da, dx: 1 / 0, Dependence.GENERAL),
    ],
    ids=["true", "damped", "clipped", "constant with a slope", "broken"],
)
def test_only_a_true_derivative_is_affine(value, change, expected):
    function = jax.custom_jvp(value)
    function.defjvp(lambda point, changes: (value(*point), change(*point, *changes)))

    def at_a_traced_parameter(a):
        assert dependence(lambda x: 2 * jax.jit(function)(a, x), jnp.zeros(2)) == expected
        assert dependence(lambda x: function(a, jnp.ones(2)), jnp.zeros(2)) == Dependence.CONSTANT

    jax.eval_shape(at_a_traced_parameter, 0.7)
