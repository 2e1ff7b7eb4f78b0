import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.tracing import forward_if_few
from tests.reference import NoisyAR


@pytest.mark.parametrize("most", [1, 3])
def test_both_modes_give_the_derivatives_in_what_is_closed_over(most):
    def total(a, b):
        values, count = forward_if_few(lambda: (a**3 * jnp.sin(b), jnp.sum(b > 0)), most)
        return values.sum() * count

    a, b = 2.0, jnp.array([0.5, 1.0])
    slope_a, slope_b = jax.grad(total, (0, 1))(a, b)
    np.testing.assert_allclose([slope_a, *slope_b], [24 * np.sin(b).sum(), *(16 * np.cos(b))])
    assert jax.hessian(total)(a, b) == pytest.approx(24 * np.sin(b).sum())


def test_a_particle_filters_gradient_is_the_same_either_way_and_forwards_it_stores_no_history():
    model, method, key = NoisyAR(), jf.filters.Continuous(2048), jax.random.key(0)
    y = jnp.asarray(model.draw(100))

    def compiled(argnums):
        gradient = jax.grad(lambda model, y: jf.log_likelihood(model, y, method, key=key), argnums)
        return jax.jit(gradient).lower(model, y).compile()

    forward, reverse = compiled((0,)), compiled((0, 1))
    np.testing.assert_allclose(
        jax.tree.leaves(forward(model, y)[0]), jax.tree.leaves(reverse(model, y)[0]), atol=1e-9
    )
    history = 100 * 2048 * 8
    assert (
        forward.memory_analysis().temp_size_in_bytes < history < reverse.memory_analysis().temp_size_in_bytes
    )
