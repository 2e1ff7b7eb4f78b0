"""When a grid of errors cannot be trusted."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.engine.codes import Code
from jaxfilter.engine.status import flag
from jaxfilter.filters.error_grid.prediction import Moments
from jaxfilter.filters.error_grid.roots import Roots
from jaxfilter.filters.error_grid.rule import Rule, indices

# Normal densities this many spacings wide add up to a curve with a ripple of 1.4%.
_RESOLVED_SPACINGS = 0.5
# The thresholds of the warnings: the probability of nodes with a narrower transition than that, of the rim,
# and of errors with missed roots; and the disagreement between even and odd nodes, about the fourth root of
# the error.
_UNRESOLVED_MASS, _RIM_MASS, _MISSED_MASS, _ODD_EVEN_GAP = 0.05, 1e-3, 1e-3, 0.2
# Where two roots merge their weights have a pole, and the error is about the probability of the last nodes.
_MERGING_MASS = 0.02


def _side(count: int, size: int) -> int:
    return round(count ** (1 / size))


def unresolved(log_weights: Float[Array, " kn"], moves: Moments, count: int) -> Bool[Array, ""]:
    """Whether the transitions that leave neighbouring nodes, in grids of `count`, fail to overlap."""
    size = moves.centre.shape[1]
    shape = (-1, *[_side(count, size)] * size)
    centres, spreads = moves.centre.reshape(*shape, size), moves.spread.reshape(*shape, size)
    used, narrow = (log_weights > -jnp.inf).reshape(shape), jnp.zeros((), bool)
    for axis in range(1, size + 1):
        here, width, alive = (jnp.moveaxis(part, axis, 0) for part in (centres, spreads, used))
        apart = jnp.any(_RESOLVED_SPACINGS * jnp.abs(here[1:] - here[:-1]) > width[1:], axis=-1)
        apart &= alive[1:] & alive[:-1]
        # Both neighbours must be far, so that a jump between regimes does not count.
        apart = jnp.concatenate([apart[:1], apart[1:] & apart[:-1], apart[-1:]])
        narrow = jnp.moveaxis(apart, 0, axis) | jnp.broadcast_to(narrow, used.shape)
    return jnp.sum(jnp.exp(log_weights) * narrow.ravel()) > _UNRESOLVED_MASS


def after_update(
    log_weights: Float[Array, " kn"], rule: Rule, roots: Roots, rooted: Bool[Array, ""]
) -> Int[Array, ""]:
    """The warning for new weights, which are those of roots if `rooted`, and else of a grid of states."""
    count, size = rule.errors.shape
    warning = flag(jnp.sum(jnp.exp(rule.log_masses) * roots.missed) > _MISSED_MASS, Code.MISSED_ROOTS)
    if rule.rim is None:
        return jnp.where(rooted, warning, 0)
    weights = jnp.sum(jnp.exp(log_weights).reshape(-1, count), axis=0)
    if size == 1 and len(roots.log_stretch) > 1:
        warning = flag((warning == 0) & _merging(log_weights, roots), Code.MERGING_ROOTS, warning)
    signs = np.where(indices(_side(count, size), size) % 2, -1, 1)
    lopsided = jnp.max(jnp.abs(jnp.sum(weights[:, None] * signs, axis=0))) > _ODD_EVEN_GAP
    warning = jnp.where(warning == 0, flag(lopsided, Code.ERROR_GRID_COARSE), warning)
    warning = flag(jnp.sum(weights * rule.rim) > _RIM_MASS, Code.ERROR_GRID_EDGE, warning)
    return jnp.where(rooted, warning, 0)


def _merging(log_weights: Float[Array, " kn"], roots: Roots) -> Bool[Array, ""]:
    """Whether much probability lies on errors next to one that has two roots fewer."""
    counts = jnp.sum(roots.log_stretch > -jnp.inf, axis=0)
    around = jnp.pad(counts, 1, mode="edge")
    last = counts - jnp.minimum(around[:-2], around[2:]) >= 2
    return jnp.sum(jnp.exp(log_weights).reshape(-1, len(counts)) * last[None, :]) > _MERGING_MASS
