import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxfilter.tracing import LIBRARY_REDUCTION, in_one_kernel, kernels, over_rows

HINT = "xla_cpu_small_call"


def halving(values):
    return lax.scan(lambda total, _: (total / 2 + jnp.sum(values**2), total), 0.0, length=3)


def value(values):
    return in_one_kernel(halving, values)[0]


@pytest.mark.optimised
@pytest.mark.parametrize("size", [LIBRARY_REDUCTION - 1, LIBRARY_REDUCTION])
def test_a_reduction_that_a_kernel_cannot_take_goes_without_the_hint(size):
    lowered = jax.jit(jax.value_and_grad(value)).lower(np.ones(size))
    known = kernels.jaxlib.__version__ in kernels._KNOWN_VERSIONS
    assert (HINT in lowered.as_text()) == (known and size < LIBRARY_REDUCTION)
    total, slopes = lowered.compile()(np.ones(size))
    np.testing.assert_allclose([total, *slopes], [1.75 * size, *[3.5] * size])


@pytest.mark.optimised
def test_a_batch_does_not_enlarge_the_kernel():
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(value)))(np.ones((300, 30))), 3.5)


@pytest.mark.optimised
def test_an_argument_that_only_the_compiler_finds_unused():
    def first(values, spare):
        return halving(jnp.concatenate([values, spare])[:3])

    assert jax.jit(lambda *args: in_one_kernel(first, *args)[0])(np.ones(3), np.ones(2)) == 5.25


@pytest.mark.optimised
def test_a_result_that_is_long_enough_for_several_threads():
    def running(values):
        return lax.scan(lambda total, x: (total + x, total), 0.0, values)

    slopes = jax.jit(jax.grad(lambda values: in_one_kernel(running, values)[0]))(np.ones(500_000))
    np.testing.assert_array_equal(slopes, 1.0)


def test_no_hint_on_an_unknown_version_or_a_gpu(monkeypatch):
    batch = jax.jit(jax.vmap(jax.grad(value)))
    assert HINT not in batch.trace(np.ones((2, 3))).lower(lowering_platforms=("cuda",)).as_text()
    monkeypatch.setattr(kernels, "_KNOWN_VERSIONS", ())
    assert HINT not in jax.jit(value).lower(np.ones(3)).as_text()


def test_results_that_no_row_reaches_are_not_repeated():
    same, stacked = over_rows(lambda row: (jnp.exp(jnp.zeros(2)), 2 * row), jnp.arange(3.0))
    assert same[1] is None and stacked[0] is None
    np.testing.assert_array_equal(np.hstack([same[0], stacked[1]]), [1, 1, 0, 2, 4])
