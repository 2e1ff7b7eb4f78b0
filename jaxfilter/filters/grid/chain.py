"""The filter on nodes that stay in place, where the state is a Markov chain with one matrix.

Each row of the matrix sums to one, so no spacing can create probability. Beside each node's probability
travels its exposure: the part that came by way of an end, a leak or an underflow.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfilter.beliefs.grid import GridBelief
from jaxfilter.core.datum import Datum
from jaxfilter.core.jumps import jumps_of
from jaxfilter.core.model import Model, transition_of
from jaxfilter.distributions import operations
from jaxfilter.engine.codes import Code
from jaxfilter.engine.filter import Step
from jaxfilter.engine.status import flag
from jaxfilter.filters.grid.lattice import Lattice
from jaxfilter.filters.grid.state import GridState
from jaxfilter.numerics.arrays import as_float

# Each check has a threshold for a doubt, and one beyond which twice the nodes would not help. They are for
# the error in summing the transition, and for the disagreement between the odd and the even nodes.
_COARSE, _SPIKY = (3e-7, 3e-2), (2e-4, 0.2)
# The leak at each step that is forgiven, and that which is too much even in the middle.
_FORGIVEN, _MOST_LEAK = 1e-9, 1e-6
MOST_EXPOSURE = 3e-6
# Beyond so many times by nodes, the steps are taken one after another, in bounded memory.
MOST_AT_ONCE = 2**22

Pair = Float[Array, "2 n"]
"""The probability and the exposure of each node."""


def _dot(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")


def _floor() -> float:
    """What every node is given at every step, as exposure too, which shows if an underflow matters later."""
    return float(jnp.finfo(jnp.result_type(float)).tiny) ** 0.8


class Chain(NamedTuple):
    """A transition between the nodes, and what is known of its errors."""

    lattice: Lattice
    matrix: Float[Array, "n n"]
    visits: Float[Array, " n"]
    """The exposure that a time spent at each node adds."""
    gauges: Float[Array, "n 4"]
    """Their means are the error in summing the transition, and three gaps between the odd and even nodes."""
    unsuited: Bool[Array, ""]

    @classmethod
    def build(cls, model: Model, u: PyTree, lattice: Lattice) -> "Chain":
        """The chain under the inputs `u`."""
        (matrix, totals), count = transitions(model, u, lattice), len(lattice.points)
        rows, totals = lax.stop_gradient((matrix, totals))

        # For a normal shock these are its deviation over the spacing, and over the gap between two centres.
        own = 1 / (4 * np.pi * jnp.sum(rows**2, axis=1) ** 2)
        overlap = jnp.minimum(jnp.sum(jnp.sqrt(rows[1:] * rows[:-1]), axis=1), 0.999)
        apart = -1 / (8 * jnp.log(jnp.append(overlap, overlap[-1])))
        coarse = 2 * jnp.exp(-2 * np.pi**2 * jnp.minimum(own, apart))
        slack = _FORGIVEN + 2 * coarse + _rounding(lattice)
        leaks = jnp.clip(jnp.abs(jnp.expm1(totals)) - slack, 0, 1)

        # The odd and the even nodes must agree on the next state's moments too, which shows a kink.
        z, signs = np.linspace(-3, 3, count), (-1.0) ** np.arange(count)
        moments = _dot(rows, as_float(np.stack([z**0, z, z**2 / 2], axis=1))) * as_float(signs[:, None])
        gauges = jnp.concatenate([coarse[:, None], moments], axis=1)
        unsuited = (leaks[count // 2] > _MOST_LEAK) | lattice.escapes | bool(jumps_of(model, u).roles)
        return cls(lattice, matrix, jnp.maximum(leaks, as_float(np.abs(z) == 3)), gauges, unsuited)

    def doubt(self, pair: Pair) -> Int[Array, ""]:
        """The status code for a filtered distribution."""
        pair = lax.stop_gradient(pair)
        readings = jnp.abs(_dot(pair[0], self.gauges))
        coarse, spiky = readings[0], jnp.max(readings[1:])
        code = flag(jnp.sum(pair[1]) > MOST_EXPOSURE, Code.GRID_TAIL)
        code = flag((coarse > _COARSE[0]) | (spiky > _SPIKY[0]), Code.GRID_COARSE, code)
        return flag(self.unsuited | (coarse > _COARSE[1]) | (spiky > _SPIKY[1]), Code.GRID_MUST_MOVE, code)

    def state(self, pair: Pair) -> GridState:
        """The filter's state for a filtered distribution."""
        weights = jnp.maximum(pair[0], jnp.finfo(pair.dtype).tiny)
        plain = GridState.of(GridBelief(jnp.log(weights), self.lattice.points))
        return dataclasses.replace(plain, exposure=lax.stop_gradient(pair[1] / weights))


def transitions(model: Model, u: PyTree, lattice: Lattice) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """The chances of moving from each node to each, and the log of what each row summed to."""
    return shares(jax.vmap(lambda x: log_masses(transition_of(model, x, u), lattice))(lattice.points))


def log_masses(law: Any, lattice: Lattice) -> Float[Array, " n"]:
    """The log of the density of `law` at each node times the node's width."""
    return jax.vmap(lambda x: operations.log_density(law, x))(lattice.points) + lattice.log_widths


def _scaled(logs: Float[Array, "... n"]) -> tuple[Float[Array, "... n"], Float[Array, "..."]]:
    """The logarithms less their largest, and that."""
    peak = lax.stop_gradient(jnp.max(logs, axis=-1, keepdims=True))
    peak = jnp.where(peak == -jnp.inf, 0.0, peak)
    return logs - peak, peak[..., 0]


def shares(logs: Float[Array, "... n"]) -> tuple[Float[Array, "... n"], Float[Array, "..."]]:
    """Masses that sum to one, and the log of their former sum."""
    logs, peak = _scaled(logs)
    masses = jnp.exp(logs)
    total = jnp.maximum(jnp.sum(masses, axis=-1, keepdims=True), 0.5)  # if it is not zero it is 1 or more
    return masses / total, peak + jnp.log(total[..., 0])


def _rounding(lattice: Lattice) -> Float[Array, ""]:
    """How far rounding in the nodes can take a sum over them from one."""
    points, log_widths = lax.stop_gradient(lattice[:2])
    return jnp.finfo(points.dtype).eps * (16 + jnp.max(jnp.abs(points.ravel()) * jnp.exp(-log_widths)))


def _opening(chain: Chain, prior: Any) -> Pair:
    masses, total = shares(log_masses(prior, chain.lattice))
    leak = jnp.clip(jnp.abs(jnp.expm1(total)) - _rounding(chain.lattice), 0, 1)
    return jnp.stack([masses, lax.stop_gradient(masses * leak)])


def _weighed(
    predicted: Pair, densities: Float[Array, " n"], visits: Float[Array, " n"]
) -> tuple[Pair, Array]:
    """The filtered pair, and the mean of the observation's `densities`."""
    predicted += _floor()
    joint = (predicted + as_float([[0.0], [1.0]]) * (predicted[0] * visits)[None]) * densities[None]
    total = jnp.sum(joint[0])
    return joint / total, total


def one_step(model: Model, chain: Chain, before: Any, datum: Datum) -> Step:
    """A step from the state `before`, or at the first time from that distribution."""
    known: Any = False
    if isinstance(before, GridBelief):
        weights = jnp.exp(before.log_weights)
        pair = jnp.stack([weights, lax.stop_gradient(weights) * GridState.of(before).exposure])
        predicted, known = _dot(pair, chain.matrix), jnp.sum(pair[1]) > MOST_EXPOSURE
    else:
        predicted = _opening(chain, before)
    logs, peak = _scaled(datum.log_densities(model, chain.lattice.points))
    pair, total = _weighed(predicted, jnp.exp(logs), chain.visits)
    code = chain.doubt(pair)
    return Step(chain.state(pair), peak + jnp.log(total), flag(known & (code == Code.GRID_TAIL), 0, code))


def all_steps(model: Model, chain: Chain, prior: Any, data: Datum) -> Step:
    """Every time's step, stacked."""
    first = _opening(chain, prior)
    pairs, increments = over_series(model, chain.lattice, chain.matrix, first, chain.visits, data)
    return Step(jax.vmap(chain.state)(pairs), increments, jax.vmap(chain.doubt)(pairs))


def over_series(
    model: Model, lattice: Lattice, matrix: Array, first: Pair, visits: Array, data: Datum
) -> tuple[Float[Array, "time 2 n"], Float[Array, " time"]]:
    """Each time's filtered pair and increment. Only a product with the matrix is left inside the loop."""
    logs, peaks = _scaled(jax.vmap(lambda datum: datum.log_densities(model, lattice.points))(data))
    pairs, log_totals = _forward(matrix, first, logs, visits)
    return pairs, peaks + log_totals


@jax.custom_jvp
def _forward(
    matrix: Float[Array, "n n"], first: Pair, logs: Float[Array, "time n"], visits: Float[Array, " n"]
) -> tuple[Float[Array, "time 2 n"], Float[Array, " time"]]:
    def body(predicted: Pair, densities: Array) -> tuple[Pair, tuple[Pair, Array]]:
        pair, total = _weighed(predicted, densities, visits)
        return _dot(pair, matrix), (pair, total)

    pairs, totals = lax.scan(body, first, jnp.exp(logs))[1]
    return pairs, jnp.log(totals)


@_forward.defjvp
def _forward_changes(values: tuple[Array, ...], changes: tuple[Array, ...]) -> Any:
    """The matrix's change acts on all times in one product, where autodiff would add to it at each step."""
    matrix, _, logs, _ = values
    pairs, log_totals = _forward(*values)
    weights, gains = pairs[:, 0], jnp.exp(logs - log_totals[:, None])
    arriving = jnp.concatenate([changes[1][:1], _dot(weights[:-1], changes[0])])

    def body(carried: Array, item: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        gain, weight, direct = item
        joint = gain * carried + direct
        total = jnp.sum(joint)
        change = joint - weight * total
        return _dot(change, matrix), (change, total)

    items = (gains, weights, gains * arriving + weights * changes[2])
    moved, totals = lax.scan(body, jnp.zeros_like(weights[0]), items)[1]
    return (pairs, log_totals), (jnp.pad(moved[:, None], ((0, 0), (0, 1), (0, 0))), totals)
