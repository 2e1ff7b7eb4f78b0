"""Particles for the jumps that end near an observation.

Draws of heavy-tailed noise lie far apart in its tails, so hardly any lands near a distant observation, and
the chance that the state has just jumped there is lost. So the moves are split in two by a smooth window.
Long moves that end near the observation are summed by a quadrature rule about it, whose nodes are particles
too. The draws of the noise keep all other moves.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfilter.distributions import operations
from jaxfilter.distributions.gaussian import Gaussian
from jaxfilter.distributions.support import traits
from jaxfilter.filters.additive import Line
from jaxfilter.numerics import noise
from jaxfilter.numerics.log_weights import log_sum_rows
from jaxfilter.numerics.primitives import take

_NODES, _FEWEST_PARTICLES = 24, 128
# The density of a long move hardly depends on where it starts, so this many parents stand for all.
_PARENTS = 8
# In widths of the likelihood: where moves begin to count as long, and as ending too far away; and do fully.
_LONG, _FAR = (1.25, 2.5), (8.0, 24.0)
# Draws are dense within so many spreads of the noise, so a move must be that much longer, up to a limit.
_DENSE = 4.0
_STREAM, _TINY = 4, 1e-30


def leap_count(transition: Any, particles: int) -> int:
    """How many of so many particles to spend on the jumps of this distribution."""
    # A sharp end of a support would pass over the nodes, and make the likelihood jump.
    edgeless = traits(transition).unbounded or traits(transition).fades
    jumps = not isinstance(transition, Gaussian) and edgeless
    return _NODES if jumps and particles >= _FEWEST_PARTICLES else 0


def _ramp(distance: Array, ends: tuple[Any, Any]) -> Array:
    share = jnp.clip((jnp.abs(distance) - ends[0]) / (ends[1] - ends[0]), 0.0, 1.0)
    return share * share * (3 - 2 * share)


def with_leaps(
    make: Callable[[Array], Any],
    parents: tuple[Array, Float[Array, " n"]],
    moves: tuple[Array, Array, Float[Array, " n"]],
    likelihood: Line,
    observed: Array,
    key: PRNGKeyArray,
) -> tuple[Array, Array, Array]:
    """The `moves` with the leaps after them: where each starts, where it ends, and its log mass.

    `parents` are the increasing points and the log masses from which the moves were made by `make`.
    """
    (starts, ends, log_masses), width = moves, jnp.abs(likelihood.scale)
    shape, count = starts.shape[1:], len(starts)

    def window(start: Array, end: Array) -> Float[Array, ""]:
        centre, spread = operations.centre_and_spread(make(start))
        long = _LONG[0], _LONG[1] + _DENSE * jnp.minimum(jnp.sum(spread) / width, 1.0)
        near = 1 - _ramp((jnp.sum(end) - likelihood.shift) / width, _FAR)
        return jnp.where(observed, _ramp(jnp.sum(end - centre) / width, long) * near, 0.0)

    def log_density(start: Array, end: Array) -> Float[Array, ""]:
        return operations.log_density(make(start), end) + jnp.log(jnp.maximum(window(start, end), _TINY))

    # Random offsets leave neither rule a bias of its own.
    offsets, reach = noise.uniform(key, (2,), _STREAM), float(np.arcsinh(_FAR[1]))
    steps = reach * (2 * (jnp.arange(_NODES) + offsets[0]) / _NODES - 1)
    nodes = (likelihood.shift + width * jnp.sinh(steps)).reshape(-1, *shape)
    chosen = jnp.minimum(
        ((jnp.arange(_PARENTS) + offsets[1]) * count / _PARENTS).astype(jnp.int32), count - 1
    )
    some, shares = take(parents[0], chosen), jax.nn.log_softmax(take(parents[1], chosen))
    densities = jax.vmap(jax.vmap(log_density, (None, 0)), (0, None))(some, nodes)
    leaps = log_sum_rows(densities + shares[:, None]) + jnp.log(
        width * jnp.cosh(steps) * (2 * reach / _NODES)
    )
    others = log_masses + jnp.log(jnp.maximum(1 - jax.vmap(window)(starts, ends), _TINY))
    origins = jnp.broadcast_to(some[jnp.argmax(shares)], nodes.shape)
    return (
        jnp.concatenate([starts, origins]),
        jnp.concatenate([ends, nodes]),
        jnp.concatenate([others, leaps]),
    )
