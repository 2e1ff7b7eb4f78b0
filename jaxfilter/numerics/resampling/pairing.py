"""Matches sorted particles with a stratified sample of the noise."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxfilter.numerics import noise
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.primitives import sort_order, take
from jaxfilter.numerics.resampling import lattice
from jaxfilter.numerics.resampling.lattice import inside_unit

_PAIRING_STREAM = 2


def paired(
    points: Array, log_masses: Float[Array, " n"], key: PRNGKeyArray, kind: str, tapered: bool
) -> tuple[Array, Float[Array, " n"], Float[Array, " n"]]:
    """Sorted particles, each matched with a probability level of the noise, and the pairs' log weights.

    The noise stays in place and the particles come to it, so its quantiles are computed only once.
    """
    count = len(points)
    partners = pairing(key, count, kind)
    levels, log_weights = lattice.medians(count), take(log_masses, partners)
    if tapered:
        levels, weights = lattice.tapered_levels(count)
        # Constant masses are exponentiated once, before the loop over time.
        total = jnp.sum(take(jnp.exp(log_masses), partners) * as_float(weights))
        log_weights += as_float(np.log(weights)) - jnp.log(total)
    return take(points, partners), inside_unit(levels), log_weights


def pairing(key: PRNGKeyArray, count: int, kind: str) -> Int[Array, " n"]:
    """A random permutation that gives each noise stratum the rank of its particle."""
    if kind == "stratified":
        return sort_order(noise.uniform(key, (count,), _PAIRING_STREAM))
    rotation = jnp.minimum((noise.uniform(key, (), _PAIRING_STREAM) * count).astype(jnp.int32), count - 1)
    ranks = lattice.lattice_ranks(count) + rotation
    return jnp.where(ranks >= count, ranks - count, ranks)
