"""Pytrees as parameters, and the names that pick their parts."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.inference.space import Space


class Pair(NamedTuple):
    low: float
    high: float


class Bundle(jf.Model):
    net: eqx.nn.MLP = jf.param()
    scales: dict = jf.param(jf.positive)
    rows: jax.Array = jf.param()
    spread: jax.Array = jf.param(jf.covariance)

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, u):
        return dist.Normal(self.net(x), self.scales["state"])

    def observation(self, x, u):
        return dist.Normal(x, self.scales["noise"].low)


def squash(x):
    return x / (1 + abs(x))


def bundle(activation=jnp.tanh, seed=0):
    net = eqx.nn.MLP("scalar", "scalar", 2, 1, activation=activation, key=jax.random.key(seed))
    return Bundle(net, {"state": 1, "noise": Pair(0.5, 2.0)}, [[1, 2], [3, 4]], np.eye(2))


def test_each_real_leaf_is_a_parameter_under_the_fields_constraint():
    layers = [f"net.layers.{n}.{part}" for n in (0, 1) for part in ("weight", "bias")]
    scales = ["scales.noise.low", "scales.noise.high", "scales.state"]
    assert list(bundle().params) == [*layers, *scales, "rows", "spread"]
    with pytest.raises(ValueError, match=r"'scales\.state' of Bundle must be finite and greater than 0"):
        bundle().replace(**{"scales.state": -1.0})


@pytest.mark.parametrize(
    ("fixed", "held"),
    [
        ("net.layers[1]", ("net.layers.1.weight", "net.layers.1.bias")),
        ("scales['noise']", ("scales.noise.low", "scales.noise.high")),
        ("rows[0, -1]", ("rows[0,1]",)),
        ("rows[1]", ("rows[1,0]", "rows[1,1]")),
        (["rows[0]", "rows[1]"], ("rows",)),
    ],
)
def test_subtrees_and_elements_are_held(fixed, held):
    model = bundle()
    space = Space.of(model, fixed)
    assert space.held(model) == held
    moved = space.concrete(model, np.asarray(space.vector(model)) + 0.25)
    changes = np.concatenate([np.ravel(moved.params[name] - old) for name, old in model.params.items()])
    assert np.count_nonzero(changes) == len(space.labels) < len(changes)


def test_a_named_tuple_in_a_field_for_an_array_is_that_array():
    model = Bundle(bundle().net, Pair(1.0, 2.0), Pair(3.0, 4.0), np.eye(2))
    assert (model.scales.low, (2 * model.rows).tolist()) == (1, [6, 8])
    assert model.replace(rows=Pair(5.0, 6.0)).rows.tolist() == [5, 6]


def test_replace_takes_a_subtree_a_row_and_an_element():
    other = bundle(seed=1).net
    found = bundle().replace(net=other, **{"rows[0]": [7, 8], "rows[1,1]": 9, "scales.noise": Pair(3.0, 4.0)})
    assert eqx.tree_equal(found.net, other)
    assert (found.rows.tolist(), found.scales["noise"]) == ([[7, 8], [3, 9]], (3, 4))


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        ("rows[2]", r"There is no rows\[2\]: rows has shape \(2, 2\)"),
        ("net.layer", "Unknown parameter 'net.layer' in fixed"),
        ("spread[0,1]", "elements of spread cannot be taken one by one"),
    ],
)
def test_bad_addresses_are_refused(fixed, message):
    with pytest.raises(ValueError, match=message):
        Space.of(bundle(), fixed)


@pytest.mark.parametrize("activation", [jnp.tanh, jax.nn.relu, squash], ids=lambda each: each.__name__)
def test_a_network_is_saved_by_names_and_numbers(activation, tmp_path):
    jf.save(model := bundle(activation), path := tmp_path / "model.json")
    assert eqx.tree_equal(jf.load(path, classes=[Bundle, Pair, squash]), model)


def test_a_function_is_never_taken_from_the_file(tmp_path):
    jf.save(bundle(squash), path := tmp_path / "model.json")
    with pytest.raises(ValueError, match="your own function squash"):
        jf.load(path, classes=[Bundle, Pair])
    with pytest.raises(TypeError, match=r"Bundle\.net\.activation: it is a function with no name"):
        jf.save(bundle(lambda x: x), path)
