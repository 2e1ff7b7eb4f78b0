"""The grid filter's state, which remembers how much of each node's probability came along an edge.

What a grid cuts off is negligible at the time, but later data can magnify it a little at every step. The
paths through the end nodes are magnified with those just beyond, so their share measures the loss.
"""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter.beliefs.grid import GridBelief
from jaxfilter.filters.grid.cuts import UNCUT
from jaxfilter.filters.grid.strays import NO_STRAYS, Strays

# The expected visits to end nodes that draw a warning, and those forgiven at each step: power tails are
# always cut, at a cost that is steady and small.
_MOST_EXPOSURE, _FORGIVEN = 1e-4, 1e-5


class GridState(GridBelief):
    """A belief on an even grid, with what the next step needs to know of its past."""

    exposure: Float[Array, " n"]
    """The expected number of earlier times spent on an end node, given that the state is at each node."""
    cuts: Float[Array, " n-1"]
    """Where in each gap the density jumps. The weights allow for it."""
    strays: Strays

    @classmethod
    def of(cls, belief: GridBelief) -> Self:
        """The belief as a state: itself if it is one, and otherwise with no past."""
        if isinstance(belief, cls):
            return belief
        zeros = jnp.zeros_like(belief.log_weights)
        return cls(belief.log_weights, belief.points, zeros, zeros[1:] + UNCUT, jnp.asarray(NO_STRAYS, float))

    @staticmethod
    def completed(arrays: dict[str, Any]) -> dict[str, Any]:
        """A stored state's arrays, with no past if it holds only a belief."""
        if "log_weights" not in arrays:
            return arrays
        zeros = np.zeros_like(arrays["log_weights"])
        strays = np.broadcast_to(NO_STRAYS, (*zeros.shape[:-1], *NO_STRAYS.shape))
        return {"exposure": zeros, "cuts": zeros[..., 1:] + UNCUT, "strays": strays} | arrays


def carried_exposure(
    exposure: Float[Array, " n"],
    joint: Float[Array, "n k"],
    predicted: Float[Array, " k"],
    log_weights: Float[Array, " k"],
) -> tuple[Float[Array, " k"], Bool[Array, ""]]:
    """The exposure of the new nodes, and whether it is too much under their `log_weights`.

    `joint` is the log density of each old and new node, and `predicted` its sum over the old. The count
    starts again once it has been reported.
    """
    joint, predicted, log_weights = lax.stop_gradient((joint, predicted, log_weights))
    visits = exposure.at[0].add(1.0).at[-1].add(1.0)
    origins = jnp.exp(joint - jnp.where(predicted > -jnp.inf, predicted, 0.0)[None, :])
    carried = jnp.sum(origins * visits[:, None], axis=0)
    exposed = jnp.sum(jnp.exp(log_weights) * carried) > _MOST_EXPOSURE
    return jnp.where(exposed, 0.0, jnp.maximum(carried - _FORGIVEN, 0.0)), exposed
