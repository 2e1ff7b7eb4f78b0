"""Arithmetic on integer inputs gives the float64 answer, or names the precision."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.core.integers import wrapped_times
from jaxfilter.engine.codes import Code

INPUTS, Y = np.array([3, 7, 100_000, 5]), np.array([0.1, -0.3, 1.2, 0.4])
ARITHMETIC = {
    "product": lambda u: u * u,
    "constant": lambda u: 30_000 * u,
    "cube": lambda u: u**3,
    "power": lambda u: jnp.power(u, u // u + 1),
    "dot": lambda u: jnp.stack([u, u]) @ jnp.stack([u, u]),
    "sum": lambda u: jnp.sum(jnp.full(3, 10_000 * u)),
    "shift": lambda u: u << 16,
    "nested": jax.jit(lambda u: jnp.square(u) / 2),
}


class Regressed(jf.Model):
    effect: Callable = eqx.field(static=True)

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, u):
        return dist.Normal(0.8 * x, 0.5)

    def observation(self, x, u):
        return dist.Normal(x + 1e-10 * self.effect(u), 0.3)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "power" else pytest.mark.slow) for name in ARITHMETIC]
)
def test_only_the_row_that_overflows_is_found(name):
    for x64 in (False, True):
        with jax.enable_x64(x64):
            found = jax.jit(lambda inputs: wrapped_times(Regressed(ARITHMETIC[name]), inputs))(INPUTS)
        assert list(found) == [False, False, not x64, False]


def test_a_filter_names_the_precision_and_both_remedies_work():
    model = Regressed(ARITHMETIC["product"])
    exact = jf.log_likelihood(model, Y, inputs=INPUTS)
    with jax.enable_x64(False):
        with pytest.warns(jf.FilterWarning, match="index 2 overflows.*float32.*jax_enable_x64"):
            assert abs(jf.log_likelihood(model, Y, inputs=INPUTS) - float(exact)) > 0.5
        as_floats = float(jf.log_likelihood(model, Y, inputs=INPUTS.astype(float)))
    assert as_floats == pytest.approx(float(exact), abs=1e-4)


@pytest.mark.slow
def test_every_way_in_is_covered_and_an_index_is_no_overflow():
    model, key = Regressed(ARITHMETIC["product"]), jax.random.key(0)
    with jax.enable_x64(False):
        status = jax.jit(lambda inputs: jf.filter(model, Y, inputs=inputs).status)(INPUTS)
        assert (status.warning, status.warning_time) == (Code.WRAPPED_INTEGERS, 2)
        for call in (
            lambda: jf.simulate(model, 4, key=key, inputs=INPUTS),
            lambda: jf.forecast(model, Y[:2], inputs=INPUTS[:2], future_inputs=INPUTS[2:], horizon=2),
            lambda: jf.online(model, Y[:2], inputs=INPUTS[:2]).update(Y[2], inputs=INPUTS[2]),
        ):
            with pytest.warns(jf.FilterWarning, match="overflows"):
                call()
        indexed = Regressed(lambda u: jnp.arange(4.0)[(u - 4) % 4])
        assert not jf.filter(indexed, Y, inputs=INPUTS).status.warning
