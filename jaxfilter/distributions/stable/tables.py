"""Tables of the standard S0 law, built from alpha and beta alone.

Each builder is one compiled call that never sees the argument, so it can be lifted out of a loop over time.
The cells follow the parameters but are held fixed under differentiation: the derivative of a table is the
table of the derivative.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfilter.distributions.stable.contour import log_integral
from jaxfilter.distributions.stable.exponent import Exponent
from jaxfilter.distributions.stable.light import LightTail
from jaxfilter.distributions.stable.mesh import side_edges
from jaxfilter.distributions.stable.piecewise import DEGREE, Piecewise, nodes
from jaxfilter.numerics.roots import bisect
from jaxfilter.numerics.warp import unwarp
from jaxfilter.tracing import own_settings

# The quantile function bends more sharply than the distribution function, and its cells cost no integrals.
_QUANTILE_SPLIT = 3
_BUILT_AT_ONCE = 16


class Table(NamedTuple):
    """A tabulated function, and its continuation along a light tail."""

    curve: Piecewise
    light: LightTail


def _builder(build: Callable[[Array, Array], Table]) -> Callable[[Array, Array], Table]:
    """Compile a builder for scalars so that it serves parameter arrays of equal shape."""

    @functools.wraps(build)
    def batched(alpha: Array, beta: Array) -> Table:
        if not alpha.shape:
            return build(alpha, beta)
        pairs = alpha.ravel(), beta.ravel()
        if alpha.size <= _BUILT_AT_ONCE:
            flat = jax.vmap(build)(*pairs)
        else:
            flat = jax.lax.map(lambda pair: jax.checkpoint(build)(*pair), pairs)
        return jax.tree.map(lambda leaf: leaf.reshape(alpha.shape + leaf.shape[1:]), flat)

    return jax.jit(own_settings()(batched))


def _integrate(alpha: Array, beta: Array, *, density: bool) -> tuple[Exponent, Array, Array]:
    """For each side: its exponent, its edges, and the log density or log tail probability at its nodes."""
    sides = Exponent.of(jnp.stack([alpha, alpha]), jnp.stack([beta, -beta]))
    edges = jax.vmap(side_edges)(jax.lax.stop_gradient(sides))

    def one_side(exponent: Exponent, distances: Array) -> Array:
        return jax.vmap(lambda x: log_integral(exponent, x, density=density))(unwarp(-nodes(distances)))

    return sides, edges, jax.vmap(one_side)(sides, edges)


def _join(left: Array, right: Array) -> Array:
    """Lay two sequences that run outwards from a common first point along one axis."""
    return jnp.concatenate([left[:0:-1], (left[:1] + right[:1]) / 2, right[1:]])


@_builder
def density_table(alpha: Array, beta: Array) -> Table:
    """The log density against the warped argument."""
    sides, edges, values = _integrate(alpha, beta, density=True)
    slopes = jnp.stack([1 + alpha, -1 - alpha])
    curve = Piecewise.through(_join(-edges[0], edges[1]), _join(values[0], values[1]), slopes)
    return Table(curve, LightTail.after(sides, values[:, -1], density=True))


def _log_odds(alpha: Array, beta: Array) -> tuple[Table, Array, Array]:
    """The table of log odds, with its edges and its values there."""
    sides, distances, tails = _integrate(alpha, beta, density=False)
    odds = tails - jnp.log1p(-jnp.exp(tails))
    edges, values = _join(-distances[0], distances[1]), _join(odds[0], -odds[1])
    curve = Piecewise.through(edges, values, jnp.stack([alpha, alpha]))
    return Table(curve, LightTail.after(sides, tails[:, -1], density=False)), edges, values[::DEGREE]


@_builder
def log_odds_table(alpha: Array, beta: Array) -> Table:
    """log(F / (1 - F)) against the warped argument, which keeps the relative accuracy of both tails."""
    return _log_odds(alpha, beta)[0]


@_builder
def quantile_table(alpha: Array, beta: Array) -> Table:
    """The warped quantile against the log odds."""
    table, edges, levels = _log_odds(alpha, beta)
    fixed, levels = jax.lax.stop_gradient((table.curve, levels))
    shares = np.arange(_QUANTILE_SPLIT)[None, :] / _QUANTILE_SPLIT
    inner = fixed((edges[:-1, None] + jnp.diff(edges)[:, None] * shares).ravel())
    odds_edges = jnp.concatenate([inner, levels[-1:]])
    targets = nodes(odds_edges)

    cell = np.minimum(np.arange(len(targets)) // (DEGREE * _QUANTILE_SPLIT), len(edges) - 2)
    roots, _ = bisect(lambda u: fixed(u) < targets, edges[cell], edges[cell + 1], steps=24)
    # A last Newton step polishes the roots and carries their derivatives in alpha and beta.
    slope = jax.jvp(fixed.__call__, (roots,), (jnp.ones_like(roots),))[1]
    roots = roots - (table.curve(roots) - targets) / slope
    return table._replace(curve=Piecewise.through(odds_edges, roots, 1 / jnp.stack([alpha, alpha])))
