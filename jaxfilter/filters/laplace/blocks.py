"""The likelihood from the weights of whole paths, by overlapping blocks of time.

On a long series the weight of a whole path degenerates. Blocks that are not neighbours are nearly
independent, so the mean weight is close to the product of the means over pairs of neighbours, divided by the
means over the blocks that two pairs share. Nothing is resampled, so the estimate is smooth.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

# A pair of blocks is unsound below this effective share of its draws, or with a tail index above the second
# figure, where a mean of weights all but stops converging (Vehtari and others 2024).
_LEAST_SHARE, _HEAVIEST_TAIL = 0.1, 0.7


class Estimate(NamedTuple):
    """A log-likelihood and what is known of its error."""

    value: Float[Array, ""]
    noise: Float[Array, ""]
    """Its Monte Carlo deviation."""
    bias: Float[Array, ""]
    """What doubling the blocks changes, beyond twice the deviation of that change."""
    uneven: Bool[Array, " time"]
    """The times of the blocks whose weights are unsound."""


def _block_sums(log_weights: Float[Array, "time draw"], length: int) -> Float[Array, "block draw"]:
    padded = jnp.pad(log_weights, ((0, -len(log_weights) % length), (0, 0)))
    return jnp.sum(padded.reshape(-1, length, log_weights.shape[1]), axis=1)


def _neighbours(
    sums: Float[Array, "block draw"],
) -> tuple[Float[Array, "block draw"], Float[Array, "block draw"]]:
    """The sums of the blocks before and after each; zero beyond the ends."""
    padded = jnp.pad(sums, ((1, 1), (0, 0)))
    return padded[:-2], padded[2:]


def _chained(sums: Float[Array, "block draw"]) -> tuple[Float[Array, ""], Float[Array, " pair"]]:
    """The estimate, and the first-order effect on it of each antithetic pair."""
    before = _neighbours(sums)[0]
    value = jnp.sum(jax.nn.logsumexp(before + sums, axis=1) - jax.nn.logsumexp(before, axis=1))
    effects = jnp.sum(jax.nn.softmax(before + sums, axis=1) - jax.nn.softmax(before, axis=1), axis=0)
    return value, lax.stop_gradient(jnp.sum(effects.reshape(2, -1), axis=0))


def estimate(log_weights: Float[Array, "time draw"], length: int) -> Estimate:
    """The estimate from blocks of this `length`."""
    sums, count = _block_sums(log_weights, length), log_weights.shape[1]
    value, effects = _chained(sums)
    sums = lax.stop_gradient(sums)
    doubled, other = _chained(_block_sums(sums, 2))
    bias = jnp.maximum(
        jnp.abs(doubled - lax.stop_gradient(value)) - 2 * jnp.linalg.norm(other - effects), 0.0
    )

    pairs = sums + _neighbours(sums)[0]
    share = 1 / (count * jnp.sum(jax.nn.softmax(pairs, axis=1) ** 2, axis=1))
    top = lax.top_k(pairs, int(min(count / 5, 3 * math.sqrt(count))) + 2)[0]
    tail_index = jnp.mean(top[:, :-1] - top[:, -1:], axis=1)  # Hill's
    uneven = jnp.repeat(~((share > _LEAST_SHARE) & (tail_index < _HEAVIEST_TAIL)), length)
    return Estimate(value, jnp.linalg.norm(effects), bias, uneven[: len(log_weights)])


def local_weights(log_weights: Float[Array, "time draw"], length: int) -> Float[Array, "time draw"]:
    """The normalised log weights for each time's state: those of its block and of both neighbours."""
    sums = _block_sums(log_weights, length)
    windows = jax.nn.log_softmax(sums + sum(_neighbours(sums)), axis=1)
    return jnp.repeat(windows, length, axis=0)[: len(log_weights)]
