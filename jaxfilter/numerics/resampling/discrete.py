"""Discrete resampling: each scheme returns ancestors whose expected counts are n times the weights."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxfilter.numerics import noise
from jaxfilter.numerics.primitives import cumulative_sum, take

# Propagation uses stream 0 of a step's key.
STREAM = 1


def _cumulative_shares(weights: Float[Array, " n"]) -> Float[Array, " n"]:
    """Running shares of weights that sum to one. A zero weight repeats the share before it exactly.

    A parallel running sum of floats rounds differently at each position, which would give a particle of
    zero weight a sliver of probability. Whole numbers add up exactly in any order.
    """
    if weights.dtype == jnp.float64:
        totals = cumulative_sum(jnp.round(weights * 2.0**51))
    else:
        totals = jnp.cumsum(jnp.round(weights * 2.0**30).astype(jnp.int32)).astype(weights.dtype)
    return jnp.where(totals == totals[-1], 1.0, jnp.minimum(totals * (1 / totals[-1]), 1.0))


def _ancestors(offspring_so_far: Int[Array, " n"]) -> Int[Array, " n"]:
    """Turn running offspring counts into ancestors: child j descends from the number of counts up to j."""
    size = offspring_so_far.shape[0]
    marks = jnp.zeros(size, jnp.float32 if size <= 2**24 else jnp.int32)
    marks = marks.at[offspring_so_far].add(1, mode="drop", wrap_negative_indices=False)
    return cumulative_sum(marks).astype(jnp.int32)


def _one_from_each_stratum(
    weights: Float[Array, " n"], offset: Callable[[Int[Array, " n"]], Float[Array, "..."]]
) -> Int[Array, " n"]:
    position = _cumulative_shares(weights) * weights.shape[0]
    stratum = position.astype(jnp.int32)
    return _ancestors(stratum + (offset(stratum) < position - stratum))


def systematic(key: PRNGKeyArray, weights: Float[Array, " n"]) -> Int[Array, " n"]:
    """One draw from each of n equal strata, all at the same offset."""
    return _one_from_each_stratum(weights, lambda _: noise.uniform(key, (), STREAM))


def stratified(key: PRNGKeyArray, weights: Float[Array, " n"]) -> Int[Array, " n"]:
    """One independent draw from each of n equal strata."""
    offsets = noise.uniform(key, (weights.shape[0] + 1,), STREAM)
    return _one_from_each_stratum(weights, lambda stratum: take(offsets, stratum))


def multinomial(key: PRNGKeyArray, weights: Float[Array, " n"], count: int | None = None) -> Int[Array, " m"]:
    """Independent draws: `count` of them, or as many as there are weights."""
    uniforms = noise.uniform(key, (weights.shape[0] if count is None else count,), STREAM)
    return jnp.searchsorted(_cumulative_shares(weights), uniforms, side="right").astype(jnp.int32)


def residual(key: PRNGKeyArray, weights: Float[Array, " n"]) -> Int[Array, " n"]:
    """The whole part of each expected count, then independent draws from the remainders."""
    size = weights.shape[0]
    whole = jnp.floor(weights * size)
    remainders = weights * size - whole
    total = jnp.sum(remainders)
    drawn = multinomial(key, jnp.where(total > 0, remainders / total, weights))
    certain = jnp.cumsum(whole.astype(jnp.int32))
    return jnp.where(jnp.arange(size) < certain[-1], _ancestors(certain), drawn)


SCATTER = {"systematic": 0.0, "stratified": 0.0, "multinomial": 1.0, "residual": 0.5}
"""The share of the offspring that a scheme draws independently, when the weights are nearly even."""
SCHEMES: dict[str, Callable[[PRNGKeyArray, Float[Array, " n"]], Int[Array, " n"]]] = {
    "systematic": systematic,
    "stratified": stratified,
    "multinomial": multinomial,
    "residual": residual,
}
