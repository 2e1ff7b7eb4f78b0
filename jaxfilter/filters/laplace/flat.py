"""Flat priors under any observation density.

As with Gaussian noise, the likelihood is conditional on the observations that identify the state. Each of
those sees one new flat direction, and its density is integrated along that. An observation whose density has
no such integral, like a count of zero under a flat log rate, identifies nothing. Nor does one that sees two
flat directions at once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxfilter.beliefs.kalman import identify
from jaxfilter.core.datum import Datum
from jaxfilter.filters.laplace.signals import Density, derivatives, pieces, seen_rows
from jaxfilter.filters.laplace.system import System
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.linalg import matmul
from jaxfilter.numerics.roots import descend
from jaxfilter.numerics.stacks import in_any_run, select

# The trapezoid rule in asinh of the standardised distance from the mode reaches far into power tails.
_NODES = np.linspace(-12, 12, 161)
_MOST_AT_ENDS = 1e-4


class Sight(NamedTuple):
    """What one observation alone says about a flat direction."""

    sees: Bool[Array, ""]
    identifies: Bool[Array, ""]
    row: Float[Array, " n"]
    """The signal that it observes."""
    mean: Float[Array, ""]
    variance: Float[Array, ""]
    log_integral: Float[Array, ""]
    """That of its density over the signal."""


def two_rows(density: Density, x: Float[Array, " n"]) -> Float[Array, "2 n"]:
    """Two signals that the observation sees, each at a size of one; zero if it is missing."""
    rows = seen_rows(*derivatives(density, x), 2)
    sizes = lax.stop_gradient(jnp.abs(rows).max(axis=1, keepdims=True))
    return rows / jnp.where(sizes > 0, sizes, 1.0)


def sight(density: Density, x: Array, rows: Float[Array, "2 n"], directions: Float[Array, "n n"]) -> Sight:
    """Integrate the density through `x`, along the one of the flat `directions` that `rows` see, if any."""
    row = rows[0]
    sees, direction, others = identify(directions, row, jnp.array(True))
    alone = ~identify(others, rows[1], sees)[0]
    blind = Sight(sees, jnp.array(False), row, jnp.zeros(()), jnp.ones(()), jnp.zeros(()))

    def integrate() -> Sight:
        def along(s: Array) -> Float[Array, ""]:
            return density(x + s.reshape(()) * direction)

        def propose(s: Float[Array, " 1"]) -> tuple[Array, Array]:
            slope, curvature = derivatives(along, s)
            return -along(s), -slope / (
                jnp.abs(curvature[0]) + jnp.abs(slope) / (1e3 * (1 + jnp.abs(s))) + 1e-30
            )

        mode = descend(propose, jnp.zeros(1))
        width = lax.stop_gradient(lax.rsqrt(jnp.abs(derivatives(along, mode)[1][0])))
        nodes = mode + jnp.where(jnp.isfinite(width), width, 1.0) * as_float(np.sinh(_NODES))
        gaps = jnp.log(nodes[1] - nodes[0]) + as_float(
            np.log(np.cosh(_NODES) * np.diff(_NODES)[0] / np.diff(np.sinh(_NODES))[0])
        )
        probed = lax.stop_gradient(jax.vmap(along)(nodes)) + gaps
        shares = jax.nn.softmax(jnp.where(jnp.isnan(probed), -jnp.inf, probed))
        identifies = sees & alone & jnp.isfinite(width[0]) & (shares[0] + shares[-1] < _MOST_AT_ENDS)
        live = identifies & (shares > jnp.finfo(x.dtype).eps ** 2)
        terms = jnp.where(live, jax.vmap(along)(jnp.where(live, nodes, 0.0)) + gaps, -1e30)
        # A power tail has no variance, so the moments are those of the part within a hundred widths.
        weights = jax.nn.softmax(jnp.where(np.abs(np.sinh(_NODES)) < 100, terms, -1e30))
        offsets = jnp.where(live, nodes - mode, 0.0)
        shift = jnp.sum(weights * offsets)
        # At its mode the density bends along this one signal, whatever else it depends on.
        bend = jax.jvp(jax.grad(density), (x + jnp.where(identifies, mode, 0.0) * direction,), (direction,))[
            1
        ]
        signal = bend / jnp.where(identifies, jnp.sum(bend * direction), 1.0)
        mean = jnp.sum(signal * x) + mode[0] + shift
        found = Sight(
            sees, identifies, signal, mean, jnp.sum(weights * (offsets - shift) ** 2), jax.nn.logsumexp(terms)
        )
        return select(identifies, found, blind)

    return lax.cond(in_any_run(sees), integrate, lambda: blind)


class Conditioning(NamedTuple):
    """What a flat prior means for a whole series."""

    log_density: Float[Array, ""]
    """That of the observations that identify the state, integrated over the flat directions."""
    spent: Bool[Array, " time"]
    unseen: Float[Array, "n n"]
    """Orthonormal directions of the first state that no observation sees."""


def conditioning(
    system: System, states: Float[Array, "time n"], moves: Float[Array, "time n n"]
) -> Conditioning:
    """Find the identifying observations, with the model linearised about a path of `states`."""
    size = system.size

    def take(carry: PyTree, mask: Array, x: Array, datum: Datum) -> tuple[PyTree, PyTree]:
        density = system.density(datum._replace(observed=datum.observed & mask))
        rows = two_rows(density, x)
        found = sight(density, x, rows, carry[0][:size])
        # The lower halves keep each direction as it was at the first time.
        spent, gain, unspent = identify(carry[0], jnp.pad(found.row, (0, size)), found.identifies)
        stretch = jnp.linalg.norm(jnp.where(spent, gain[size:], size**-0.5))
        unseen = carry[1]
        for row in lax.stop_gradient(rows):
            unseen = identify(unseen, jnp.pad(row, (0, size)), jnp.array(True))[2]
        return (unspent, unseen), (jnp.where(spent, found.log_integral + jnp.log(stretch), 0.0), spent)

    def advance(carry: PyTree, item: PyTree) -> tuple[PyTree, PyTree]:
        def work() -> tuple[PyTree, PyTree]:
            moved = tuple(both.at[:size].set(matmul(item[0], both[:size])) for both in carry)
            after, (terms, spent) = lax.scan(
                lambda c, mask: take(c, mask, *item[1:]), moved, pieces(system.structure)
            )
            return after, (jnp.sum(terms), jnp.any(spent))

        left = in_any_run(jnp.any(carry[0] != 0))
        return lax.cond(left, work, lambda: (carry, (jnp.zeros(()), jnp.array(False))))

    flat = jnp.tile(jnp.diag(system.flat), (2, 1))
    items = (moves.at[0].set(jnp.eye(size)), states, system.data._replace(key=None))
    (_, unseen), (terms, spent) = lax.scan(jax.checkpoint(advance, prevent_cse=False), (flat, flat), items)
    return Conditioning(jnp.sum(terms), spent, lax.stop_gradient(unseen[size:]))
