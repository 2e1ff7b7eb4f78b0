import jax
import jax.numpy as jnp
import numpy as np

from jaxfilter.tracing import merged_calls

table = jax.jit(lambda a, b: (jnp.cumsum(jnp.exp(a * jnp.arange(3.0) + b)), jnp.sin(a)))


def repetitive(a):
    return table(a, 0.0)[0] * table(a, 0.0)[1] + table(a, 1.0)[0] + table(a + 1, 0.0)[0] * (a + 1)


def test_only_true_repeats_are_merged():
    def lean(a):
        return merged_calls(lambda: repetitive(a))

    assert [str(jax.make_jaxpr(f)(0.3)).count("name=<lambda>") for f in (repetitive, lean)] == [4, 3]
    found, expected = (jax.jit(lambda a, f=f: jax.jvp(f, (a,), (1.0,)))(0.3) for f in (lean, repetitive))
    np.testing.assert_allclose(found, expected, rtol=1e-14)
