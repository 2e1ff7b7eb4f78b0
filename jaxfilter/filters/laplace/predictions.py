"""The approximating model filtered forwards: each time's share of the likelihood, and other modes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxfilter.core.datum import Datum
from jaxfilter.filters.laplace.mode import Approximation
from jaxfilter.filters.laplace.proposal import Potentials
from jaxfilter.filters.laplace.signals import seen_rows, standardised
from jaxfilter.filters.laplace.system import System
from jaxfilter.numerics import linalg
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.linalg import matmul, matvec, times

# Where to look for another mode, in deviations of the prediction.
_PROBES = np.linspace(-4, 4, 33)
# It counts if it is within the first of these of the highest, where the approximation is below the second.
_RIVAL_DEPTH, _UNSEEN_DEPTH = 3.0, 8.0


def _potential(seen: Potentials, distance: Float[Array, " n"]) -> Float[Array, ""]:
    return jnp.sum(distance * (seen.slope - matvec(seen.curvature, distance) / 2))


def _solved(matrix: Float[Array, "n n"], right: Float[Array, "n n"]) -> tuple[Array, Float[Array, ""]]:
    """The solution of a linear system, and half the log of the size of its determinant."""
    factors, _, order = lax.linalg.lu(matrix)
    lower = linalg.invert_lower(jnp.tril(factors, -1) + jnp.eye(len(matrix)))
    upper = linalg.invert_lower(jnp.triu(factors).T).T
    return matmul(upper, matmul(lower, right[order])), jnp.sum(jnp.log(jnp.abs(jnp.diagonal(factors)))) / 2


def predictions(
    system: System, found: Approximation, signals: int
) -> tuple[Float[Array, " time"], Bool[Array, " time"]]:
    """The approximate log density of each observation given the earlier ones, and where modes compete."""
    size, path = system.size, found.proposal.path

    def advance(last: PyTree, item: PyTree) -> tuple[PyTree, PyTree]:
        (offset, matrix, root), seen, centre = item
        mean = offset + matvec(matrix, last[0])
        covariance = linalg.sandwich(matrix, last[1]) + matmul(root, root.T)
        solved, volume = _solved(jnp.eye(size) + matmul(covariance, seen.curvature), covariance)
        after, pull = linalg.symmetrise(solved), seen.slope - matvec(seen.curvature, mean - centre)
        peak = _potential(seen, mean - centre) + jnp.sum(pull * matvec(after, pull)) / 2
        return (mean + matvec(after, pull), after), (mean, covariance, peak, volume)

    def examine(
        datum: Datum, seen: Potentials, centre: Array, mean: Array, covariance: Array, peak: Array
    ) -> PyTree:
        density, z = system.density(datum), as_float(_PROBES)
        steps = standardised(seen_rows(*seen, min(signals, 2, size)), lambda rows: times(rows, covariance))[1]

        def along(step: Array) -> Bool[Array, ""]:
            points = mean[None] + z[:, None] * step[None]
            real = jax.vmap(density)(points) - density(centre) - z**2 / 2
            expected = jax.vmap(lambda x: _potential(seen, x - centre))(points) - z**2 / 2
            # A narrow mode may lie between the probes, so each local peak is raised to the top of its
            # parabola.
            left, middle, right = real[:-2], real[1:-1], real[2:]
            top = middle + (right - left) ** 2 / (8 * (2 * middle - left - right))
            apart = jnp.maximum(jnp.maximum(expected[:-2], expected[2:]), expected[1:-1]) < jnp.minimum(
                peak - _UNSEEN_DEPTH, expected.max()
            )
            return jnp.any((middle > left) & (middle > right) & (top > peak - _RIVAL_DEPTH) & apart)

        return density(centre), jax.vmap(along)(steps).any()

    # A flat direction is stood in for by a normal one that is far wider than its posterior.
    moves, first = found.moves, found.proposal.root[0]
    wide = jnp.sqrt(jnp.sum(first**2, axis=1)) * jnp.finfo(first.dtype).eps ** -0.25
    moves = moves._replace(
        offset=moves.offset.at[0].add(system.flat * path.shocks[0]),
        root=moves.root.at[0].multiply(jnp.where(system.flat > 0, wide, 1.0)[None]),
    )
    start = (jnp.zeros(size), jnp.zeros((size, size)))
    means, covariances, peaks, volumes = lax.scan(advance, start, (moves, found.seen, path.states))[1]
    heights, rivals = jax.vmap(examine)(system.data, found.seen, path.states, means, covariances, peaks)
    return heights + jnp.nan_to_num(peaks - volumes, posinf=0.0, neginf=0.0), rivals
