import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.engine import driver
from jaxfilter.tracing import Dependence, dependence, hoist
from tests.reference import NoisyAR, keys


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: jnp.exp(jnp.ones(2)), Dependence.CONSTANT),
        (lambda x: jnp.eye(2) @ x / 3 - jnp.roll(x, 1).at[0].set(1.0), Dependence.AFFINE),
        (lambda x: jnp.where(jnp.array([True, False]), x, jnp.array([x[1], x.mean()])), Dependence.AFFINE),
        (lambda x: x[0] * x[1], Dependence.GENERAL),
        (lambda x: 1 / x, Dependence.GENERAL),
        (lambda x: jnp.where(x > 100, 0, x), Dependence.GENERAL),
        (lambda x: x.astype(int) * 1.0, Dependence.GENERAL),
        (jax.nn.relu, Dependence.GENERAL),
    ],
)
def test_dependence(function, expected):
    assert dependence(function, jnp.zeros(2)) == expected


def test_hoisting_leaves_only_what_varies():
    def lean(a):
        return hoist(lambda x: jnp.sin(x) * jnp.exp(a), 0.0)

    inside = str(jax.make_jaxpr(lean(jnp.array(2.0)))(1.0))
    assert "sin" in inside
    assert "exp" not in inside
    assert jax.grad(lambda a: lean(a)(1.0))(2.0) == pytest.approx(np.sin(1) * np.exp(2))


def test_checkpointing_in_blocks_changes_nothing(monkeypatch):
    from jaxfilter.inference.selection import prepare

    problem = prepare(NoisyAR(), NoisyAR().draw(12), jf.filters.Continuous(64), keys(1)[0], None)

    def evaluate():
        def total(model):
            outcome = driver.run(problem.with_model(model))
            return outcome.log_likelihood, (outcome.increments, outcome.state.points)

        return jax.jit(jax.value_and_grad(total, has_aux=True))(problem.model)

    plain = evaluate()
    monkeypatch.setattr(driver, "_CHECKPOINT_HISTORY_SIZE", 1)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9), plain, evaluate())
