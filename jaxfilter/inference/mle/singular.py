"""Maxima at a singular covariance matrix.

Once one coordinate has made the matrix singular, others have no effect. They can then point the wrong way and
hide a rise, which no search along one coordinate finds. So the search starts again at full rank.
"""

import math

import numpy as np
from jaxtyping import Bool, Float

from jaxfilter.core.parameters import as_leaf, substitute
from jaxfilter.inference.mle import boundary
from jaxfilter.inference.mle.maximum import Maximum, first_climb, settle
from jaxfilter.inference.mle.objective import Objective
from jaxfilter.inference.setup import starting_vector
from jaxfilter.inference.space import Block, Space

# The shares of each variance that a new start gives to shocks of its own.
_OWN_SHARES = (0.02, 0.3, 0.002)
_MOST_CLIMBS = 6


def singular_blocks(space: Space, at_end: Bool[np.ndarray, " k"]) -> list[Block]:
    """The covariance matrices of which some coordinate is on its boundary."""
    return [block for block in space.matrices() if at_end[block.places].any()]


def elements_of(block: Block, coordinates: Bool[np.ndarray, " k"]) -> Bool[np.ndarray, "n n"]:
    """The variances and covariances that stand for some of a matrix's coordinates."""
    own, size = coordinates[block.places], block.shape[0]
    found = np.diag(own[:size])
    found[np.tril_indices(size, -1)] = own[size:]
    return found | found.T


def past_singular(objective: Objective, maximum: Maximum, steps: int) -> Maximum:
    """The maximum, or a higher one from starts of full rank nearby. Each climb may take so many `steps`."""
    slack, failures = 5e-3 if objective.rough else 1e-5, 0
    for _ in range(_MOST_CLIMBS):
        stuck = maximum.on_boundary | maximum.flat | (not maximum.converged)
        if failures == len(_OWN_SHARES) or not (blocks := singular_blocks(objective.space, stuck)):
            break
        start = objective(_of_full_rank(objective, maximum, blocks, _OWN_SHARES[failures]))
        point = first_climb(objective, start, None, steps) if np.isfinite(start.value) else start
        higher = point.value > maximum.point.value + slack
        if higher or (not maximum.converged and point.value > maximum.point.value - slack):
            maximum = settle(objective, point, steps)
        failures = 0 if higher else failures + 1
    return maximum


def _of_full_rank(
    objective: Objective, maximum: Maximum, blocks: list[Block], share: float
) -> Float[np.ndarray, " k"]:
    space, vector = objective.space, maximum.point.vector.copy()
    model = space.concrete(objective.problem.model, vector)
    for block in blocks:
        matrix, size = np.asarray(model.params[block.name], np.float64), block.shape[0]
        variances = np.diag(matrix).copy()
        for i in np.flatnonzero((maximum.on_boundary | maximum.flat)[block.places][:size]):
            variances[i] = (
                math.exp(2 * boundary.inside(objective, maximum.point, block.start + int(i))) / share
            )
        moved = substitute(model, {block.name: as_leaf((1 - share) * matrix + share * np.diag(variances))})
        vector[block.places] = starting_vector(space.only([block.name]), moved)
    return vector
