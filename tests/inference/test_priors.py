import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.core.lag_constraints import Loadings, stationary

CASES = [
    (jf.interval(-1, 3), (3,), np.ravel),
    (jf.interval(-np.inf, 3), (2,), np.ravel),
    (jf.positive, (), np.ravel),
    (jf.real, (2,), np.ravel),
    (jf.covariance, (), np.ravel),
    (jf.covariance, (6,), lambda value: value[np.tril_indices(3)]),
    (jf.simplex, (2, 2), lambda value: value[:, :-1].ravel()),
    (stationary, (3,), np.ravel),
    (Loadings(2), (5,), lambda value: value[np.tril_indices(3, 0, 2)]),
]


@pytest.mark.parametrize(("constraint", "shape", "independent"), CASES)
def test_a_jacobian_is_the_volume_that_differences_give(constraint, shape, independent):
    free, constrain = np.random.default_rng(0).normal(size=shape), jax.jit(constraint.constrain)
    steps = 1e-5 * np.eye(free.size).reshape(-1, *shape)
    columns = [independent(np.asarray(constrain(free + h)) - np.asarray(constrain(free - h))) for h in steps]
    expected = np.linalg.slogdet(np.array(columns) / 2e-5)[1]
    assert jax.jit(constraint._log_jacobian)(jnp.asarray(free)) == pytest.approx(expected, abs=1e-7)
