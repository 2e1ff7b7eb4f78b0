"""Draws of independent mixing variables, and the unequal strata of McCulloch (2021, appendix)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxfilter.distributions import operations
from jaxfilter.numerics import noise
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.primitives import sort_order, take
from jaxfilter.numerics.resampling import discrete

# Each variable takes two streams of a step's key, from here on.
_FIRST_STREAM = 8


def _strata(key: PRNGKeyArray, count: int, beta: bool, jitter: bool, stream: int) -> tuple[Array, Array]:
    """A probability level in each stratum, and the log of the stratum's width over the mean width."""
    edges = np.arange(count + 1) / count
    if beta:
        edges = 1 - (1 - edges) ** 2  # the quantiles of Beta(1, 1/2)
    widths = np.diff(edges)
    levels = as_float(edges[:-1]) + as_float(widths) * (
        noise.uniform(key, (count,), stream) if jitter else 0.5
    )
    limits = jnp.finfo(levels.dtype)
    return jnp.clip(levels, limits.tiny, 1 - limits.eps), as_float(np.log(widths * count))


def draw_mixing(
    laws: dict[str, Any], key: PRNGKeyArray, count: int, sampling: str, jitter: bool
) -> tuple[dict[str, Array], Float[Array, " n"]]:
    """`count` draws of each variable, and log importance weights whose exponentials have mean one."""
    draws, log_weights = {}, jnp.zeros(count)
    for index, name in enumerate(sorted(laws)):
        law, stream = operations.canonical(laws[name]), _FIRST_STREAM + 2 * index
        invertible = not operations.value_shape(law) and operations.is_reparameterised(law)
        if sampling != "independent" and invertible and operations.has_quantile(law):
            levels, weights = _strata(key, count, sampling == "beta", jitter, stream)
            # The quantiles are taken before the shuffle, so fixed levels need them only once for all times.
            order = sort_order(noise.uniform(key, (count,), stream + 1))
            draws[name] = take(law.quantile(levels), order)
            log_weights += take(weights, order) if sampling == "beta" else 0.0
        elif operations.is_reparameterised(law):
            draws[name] = law.sample(count, seed=jax.random.fold_in(key, stream))
        else:
            draws[name], scores = operations.draw_each(lambda _, law=law: law, jnp.zeros(count), key, stream)  # type: ignore[misc]
            log_weights += scores
    return draws, log_weights


def beta_resample(
    key: PRNGKeyArray, weights: Float[Array, " n"], variances: Float[Array, " n"], jitter: bool
) -> tuple[Int[Array, " n"], Float[Array, " n"]]:
    """Ancestors that crowd towards large variances, and log weights of mean one that make up for it."""
    order = sort_order(variances)
    totals = jnp.cumsum(take(lax.stop_gradient(weights), order))
    levels, log_weights = _strata(key, len(weights), True, jitter, discrete.STREAM)
    ranks = jnp.searchsorted(totals, levels * totals[-1])
    return take(order, jnp.minimum(ranks, len(weights) - 1)), log_weights
