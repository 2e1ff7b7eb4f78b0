"""BFGS for many series at once, from one start that is near all of their maxima.

It serves an exact and smooth likelihood that costs less than the bookkeeping of the search in `fit`. Whatever
it cannot finish is left to that search.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int

Vectors = Float[np.ndarray, "n k"]
Evaluate = Callable[[Int[np.ndarray, " n"], Vectors], tuple[Float[np.ndarray, " n"], Vectors]]
"""The values and the gradients of the members with these numbers, at these vectors."""

# A step this many standard errors long leaves an error of about its square, so it needs no check.
_LAST_STEP = 0.004
_LONGEST_MOVE, _SUFFICIENT_RISE, _SHORTEST_SHARE = 2.0, 1e-4, 1e-4
# A transformed coordinate that has moved this far may have jumped over a maximum, onto a plateau.
_STRAYED, _PROBES = 3.0, np.arange(-1.0, 4.0)
_MOST_ROUNDS = 100


def climbed(
    evaluate: Evaluate,
    count: int,
    start: Float[np.ndarray, " k"],
    covariance: Float[np.ndarray, "k k"],
    bounded: Bool[np.ndarray, " k"],
) -> tuple[Vectors, Float[np.ndarray, " n"]]:
    """Each member's maximum and its height, which is NaN if it was not found. `covariance` is a guess."""
    vectors, values = _bfgs(evaluate, np.arange(count), np.tile(start, (count, 1)), covariance, bounded)
    best, heights = vectors.copy(), values + 1e-4
    for index in np.flatnonzero(bounded):
        numbers = np.flatnonzero(np.isfinite(values) & (np.abs(vectors[:, index] - start[index]) > _STRAYED))
        for offset in _PROBES if len(numbers) else ():
            trials = vectors[numbers]
            trials[:, index] = start[index] + offset * np.sign(trials[:, index] - start[index])
            higher = (found := evaluate(numbers, trials)[0]) > heights[numbers]
            best[numbers[higher]], heights[numbers[higher]] = trials[higher], found[higher]
    if len(again := np.flatnonzero(np.any(best != vectors, axis=1))):
        vectors[again], values[again] = _bfgs(evaluate, again, best[again], covariance, bounded)
    return vectors, values


def _bfgs(
    evaluate: Evaluate, numbers: np.ndarray, vectors: Vectors, covariance: np.ndarray, bounded: np.ndarray
) -> tuple[Vectors, Float[np.ndarray, " n"]]:
    values, gradients = evaluate(numbers, vectors)
    inverses, shares = np.tile(covariance, (len(numbers), 1, 1)), np.ones(len(numbers))
    heights, live = np.full(len(numbers), np.nan), np.flatnonzero(np.isfinite(values))
    for _ in range(_MOST_ROUNDS):
        moves = np.einsum("nij,nj->ni", inverses[live], gradients[live])
        slopes = np.sum(moves * gradients[live], axis=1)
        done = np.abs(slopes) < _LAST_STEP**2
        longest = np.max(np.abs(moves) * bounded, axis=1, initial=_LONGEST_MOVE)
        moves *= (shares[live] * _LONGEST_MOVE / longest)[:, None]
        vectors[live[done]] += moves[done]
        heights[live[done]] = values[live[done]] + slopes[done] / 2
        going = ~done & (shares[live] > _SHORTEST_SHARE)
        if not len(live := live[going]):
            break
        moves = moves[going]
        new_values, new_gradients = evaluate(numbers[live], vectors[live] + moves)
        taken = new_values >= values[live] + _SUFFICIENT_RISE * np.sum(moves * gradients[live], axis=1)
        shares[live], moved = np.where(taken, 1.0, shares[live] / 3), live[taken]
        inverses[moved] = _updated(inverses[moved], moves[taken], gradients[moved] - new_gradients[taken])
        vectors[moved] += moves[taken]
        values[moved], gradients[moved] = new_values[taken], new_gradients[taken]
    return vectors, heights


def _updated(inverses: Float[np.ndarray, "n k k"], moves: Vectors, bends: Vectors) -> np.ndarray:
    """The inverse curvatures after these moves. Where a move met none, the next is made longer."""
    products = np.sum(moves * bends, axis=1)[:, None, None]
    curved = products > 0
    products = np.where(curved, products, 1.0)
    turns = np.eye(moves.shape[1]) - moves[:, :, None] * bends[:, None, :] / products
    found = turns @ inverses @ turns.swapaxes(1, 2) + moves[:, :, None] * moves[:, None, :] / products
    return np.where(curved, found, 2 * inverses)
