"""Which models jump, and in what."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.core.context import example_context, reads_of
from jaxfilter.core.jumps import Jumps, jumps_of
from jaxfilter.support.labels import without_gaps
from tests.cross.catalogue import SPECIMENS


class Drifting(jf.Model):
    drift: object = eqx.field(static=True)
    c: float = jf.param(default=0.7)
    size: float = jf.param(jf.positive, default=1.5)

    def initial(self):
        return dist.Normal(0.0, 0.5)

    def transition(self, x, u):
        return dist.Normal(0.9 * x + self.size * self.drift(x, self.c, u), 0.2)

    def observation(self, x, u):
        return dist.Normal(x, 0.3)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def found(drift):
    return jumps_of(Drifting(drift), np.float64(1.0))


@pytest.mark.parametrize(
    "drift",
    [
        lambda x, c, u: jnp.where(x > c, 1.0, 0.0),
        slow(lambda x, c, u: jnp.sign(x - c * u)),
        slow(lambda x, c, u: jnp.floor(x / c)),
        slow(lambda x, c, u: jnp.round(x + c)),
        slow(lambda x, c, u: (x + c) % 2.0),
        slow(lambda x, c, u: jnp.heaviside(jnp.abs(x) - c, 0.5)),
        slow(lambda x, c, u: lax.cond(x < c, lambda: x, lambda: 1 - x)),
        slow(lambda x, c, u: jnp.array([0.0, 1.0, 3.0])[jnp.clip((x - c).astype(int), 0, 2)]),
    ],
)
def test_a_threshold_in_the_state(drift):
    assert found(drift) == Jumps({"transition"}, {"c"}, set())


@pytest.mark.parametrize(
    "drift",
    [
        slow(lambda x, c, u: jnp.where(u > c, 1.0, 0.0)),
        slow(lambda x, c, u: jnp.argmax(jnp.stack([x, c]))),
        slow(lambda x, c, u: lax.fori_loop(0, 3, lambda _, z: z + 0.5 * (z > c), x)),
    ],
)
def test_a_threshold_that_a_grid_cannot_place(drift):
    assert found(drift).elusive == {"c"}


@pytest.mark.parametrize(
    "drift",
    [
        lambda x, c, u: jnp.abs(x - c) + jnp.maximum(x, c) + jnp.clip(x, -c, c) + jax.nn.relu(x - c),
        lambda x, c, u: jnp.where(x > c, x - c, 0.0),
        slow(lambda x, c, u: jnp.sign(x - c) * jnp.abs(x - c) ** 1.5 + jax.nn.elu(x - c)),
        slow(lambda x, c, u: jax.scipy.stats.norm.cdf(x - c) + jax.nn.sigmoid(50 * (x - c))),
        lambda x, c, u: jnp.where(c > 0, x, -x),
    ],
)
def test_kinks_and_guards_are_no_jumps(drift):
    assert found(drift) == Jumps()


@pytest.mark.slow
def test_a_fixed_threshold_moves_with_no_parameter():
    assert found(lambda x, c, u: c * (x > 1)) == Jumps({"transition"})


class Stepped(jf.InvertibleModel):
    c: float = jf.param(default=0.7)

    def initial(self):
        return dist.Normal(0.0, 0.5)

    def transition(self, x, u):
        return dist.Normal(0.9 * x, 0.2)

    def error(self, u):
        return dist.Normal(0.0, 1.0)

    def measure(self, x, error, u):
        return x + error * jnp.where(x > self.c, 2.0, 1.0)

    def solve_error(self, y, x, u):
        return (y - x) / jnp.where(x > self.c, 2.0, 1.0)


@pytest.mark.slow
def test_a_threshold_in_a_measurement_equation():
    assert jumps_of(Stepped(), None) == Jumps({"observation"}, {"c"}, set())


@pytest.mark.slow
def test_float32(float32):
    assert found(lambda x, c, u: 0.1 * (x > c)).parameters == {"c"}
    assert found(lambda x, c, u: jnp.where(x > c, x - c, 0.0)) == Jumps()


@pytest.mark.slow
def test_the_catalogue_has_no_switch_to_try(monkeypatch):
    monkeypatch.setattr("jaxfilter.core.jumps._confirmed", lambda role, *_: pytest.fail(f"{role} was tried"))
    unknown = jf.models.ScalarLinear(0.1, 0.7, 0.6, 1.0, noise=jf.errors.UnknownMixture())
    for model, inputs, *_ in [*SPECIMENS.values(), (unknown, None)]:
        row = None if inputs is None else jax.tree.map(lambda rows: rows[0], inputs)
        assert jumps_of(model, example_context(reads_of(model), without_gaps(row))) == Jumps()
