"""The recursions of a finite Markov chain, in logarithms so that nothing underflows.

`moves[i, a]` is the log probability that state i is followed by choice a, of m. State i then becomes state
`a * (k // m) + i // m`, of k. With m = k that is state a, and `moves` is the log transition matrix. With
fewer choices a state is the latest few of them, the newest as its first digit, and the oldest drops out.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfilter.numerics.log_weights import log_sum_rows, normalise
from jaxfilter.numerics.stacks import prepend


def by_destination(values: Array) -> Array:
    """Values for each state and choice, rearranged for each of the m ways into each of the k next states."""
    count, choices = values.shape[:2]
    digits = values.reshape(count // choices, choices, choices, *values.shape[2:])
    return jnp.moveaxis(digits, 0, 2).reshape(choices, count, *values.shape[2:])


def by_origin(values: Array) -> Array:
    """The inverse of `by_destination`."""
    choices, count = values.shape[:2]
    digits = values.reshape(choices, choices, count // choices, *values.shape[2:])
    return jnp.moveaxis(digits, 2, 0).reshape(count, choices, *values.shape[2:])


def origin(state: Int[Array, "..."], way: Int[Array, "..."], count: int, choices: int) -> Int[Array, "..."]:
    """The state from which `way` leads into `state`."""
    return (state % (count // choices) * choices + way).astype(jnp.int32)


def arrivals(log_weights: Float[Array, " k"], moves: Float[Array, "k m"]) -> Float[Array, "m k"]:
    """The log probability of each way into each next state."""
    return by_destination(log_weights[:, None] + moves)


def shares(ways: Float[Array, "m k"]) -> tuple[Float[Array, " k"], Float[Array, "m k"]]:
    """The log probability of each state, and of each way given it; even for a state that is impossible."""
    totals = log_sum_rows(ways)
    possible = (totals != -jnp.inf)[None, :]
    return totals, jnp.where(possible, ways - jnp.where(possible, totals[None, :], 0.0), -jnp.log(len(ways)))


def joint(log_weights: Float[Array, "..."], densities: Float[Array, "..."]) -> Float[Array, "..."]:
    """The log probability of each state with an observation. An impossible state may have any density."""
    return jnp.where(log_weights == -jnp.inf, -jnp.inf, log_weights + densities)


@jax.custom_jvp
def predictions(
    first: Float[Array, " k"], moves: Float[Array, "steps k m"], densities: Float[Array, "time k"]
) -> Float[Array, "time k"]:
    """The log probability of each state, given the log `densities` of the observations before it.

    Its loop and that of its derivative hold so little that for a few states each compiles as one kernel.
    """

    def step(before: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        weights = joint(before, item[1])
        ways = arrivals(weights - weights.max(), item[0])
        peak = jnp.maximum(ways.max(axis=0), jnp.finfo(ways.dtype).min)
        return (peak + jnp.log(jnp.exp(ways - peak[None]).sum(axis=0)),) * 2

    return jax.vmap(normalise)(prepend(first, lax.scan(step, first, (moves, densities[:-1]))[1]))[0]


@predictions.defjvp
def _predictions_jvp(values: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
    (_, moves, densities), (d_first, d_moves, d_densities) = values, changes
    found = predictions(*values)
    filtered = jax.vmap(normalise)(joint(found, densities)[:-1])[0]
    totals = jnp.where(found == -jnp.inf, 0.0, found)[1:, None]
    parts = jnp.exp(jax.vmap(arrivals)(filtered, moves) - totals)
    pushes = jnp.sum(parts * jnp.where(parts > 0, jax.vmap(arrivals)(d_densities[:-1], d_moves), 0.0), axis=1)

    def step(before: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        ways = by_destination(jnp.broadcast_to(before[:, None], moves.shape[1:]))
        return (jnp.sum(item[0] * ways, axis=0) + item[1],) * 2

    start = jnp.where(found[0] == -jnp.inf, 0.0, d_first)
    slopes = prepend(start, lax.scan(step, start, (parts, pushes))[1])
    return found, slopes - jnp.sum(jnp.exp(found) * slopes, axis=1, keepdims=True)
