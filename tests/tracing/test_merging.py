import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfilter.tracing import merging_repeats


def test_equal_calls_are_made_once_and_different_ones_are_kept():
    table = jax.jit(lambda a: jnp.cumsum(jnp.arange(3) * a))

    def function(a):
        return table(a)[1] + table(a)[2] + table(2 * a)[2] + table(3 * a)[2]

    calls = jax.make_jaxpr(merging_repeats(function))(1.0).eqns
    assert sum(call.primitive.name == "jit" for call in calls) == 3
    assert merging_repeats(function)(np.float64(2)) == pytest.approx(38)
