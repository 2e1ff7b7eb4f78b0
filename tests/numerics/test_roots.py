import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfilter.numerics import roots


def test_bisection_brackets_each_root_from_either_side():
    inside, outside = roots.bisect(lambda x: x * x < 2, jnp.zeros(2), jnp.array([4.0, -4.0]), 20)
    assert np.all((np.square(inside) < 2) & (np.square(outside) >= 2))
    np.testing.assert_array_equal(outside - inside, [2.0**-18, -(2.0**-18)])


def test_full_newton_steps_carry_the_derivative_of_the_root():
    found = jax.value_and_grad(lambda a: roots.newton(lambda x: x**3 - a, jnp.full(1, 3.0), 8)[0])(8.0)
    np.testing.assert_allclose(found, (2, 1 / 12))


def test_damping_finds_a_root_from_which_full_steps_run_away():
    def gap(x):
        return jnp.arctan(x - 1)

    assert not abs(roots.newton(gap, jnp.full(1, 5.0), 4)[0]) < 100
    assert float(roots.damped_newton(gap, jnp.full(1, 5.0))[0]) == pytest.approx(1)
