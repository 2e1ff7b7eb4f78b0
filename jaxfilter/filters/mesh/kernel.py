"""The convolution of a density on an uneven mesh with a shock of any width, zero included.

The trapezoid rule fails at a node whose neighbours are further off than the shock is wide. Its error is
local, so the node's own weight is set to make the rule exact for a window times the density's Taylor series.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.filters.additive import Shock
from jaxfilter.filters.mesh.layout import Nodes, extended
from jaxfilter.numerics.arrays import as_float, change_in
from jaxfilter.numerics.polynomials import polynomials
from jaxfilter.numerics.primitives import take

# The table has 2**_BITS cells in each octave, and counts a log density below _LEAST as minus infinity.
_BITS, _LEAST = 5, -1000.0
_CUBIC = np.linalg.inv(np.vander(np.arange(4) / 3, increasing=True))
_ORDER = 4
# A window is about this many gaps wide: the nearest of _WINDOWS, which are in units of the shock's width.
_WINDOW_GAPS = 2.8
_WINDOWS = 2.0 ** np.arange(-4, 44, 0.5)
_SIDE = 4
_TAYLOR = np.linalg.inv(np.vander(np.arange(-_SIDE, _SIDE + 1.0), increasing=True))[1:5]


def _octaves() -> int:
    return 96 if jnp.result_type(float) == jnp.float64 else 48


def _tabulate(shock: Shock, scale: Float[Array, ""]) -> list[Float[Array, " cell"]]:
    """The log density as cubics in 1 + |u|, the two signs side by side. It carries the scale's gradient."""
    cells = np.arange(3 * (_octaves() << _BITS) + 1) / (3 << _BITS)
    axis = 2 ** np.floor(cells) * (1 + cells % 1) - 1
    stretch = change_in(jnp.log(jnp.where(scale == 0, 1.0, jnp.abs(scale))))
    values = (
        shock.log_density(as_float(np.stack([axis, -axis], axis=1).ravel()) * jnp.exp(-stretch)) - stretch
    )
    values = jnp.where(values > _LEAST, values, _LEAST).reshape(-1, 2)
    rows = jnp.stack([values[:-1:3], values[1::3], values[2::3], values[3::3]]).reshape(4, -1)
    cubics = jnp.matmul(as_float(_CUBIC), rows - rows[:1], precision="highest").at[0].set(rows[0])
    alive = (jnp.min(rows, axis=0) > _LEAST).at[-2:].set(False)
    return [jnp.where(alive, row, 0.0 if k else 2 * _LEAST) for k, row in enumerate(cubics)]


def _log_density(table: list[Float[Array, " cell"]], u: Array) -> Array:
    """Read the table, which is much cheaper than a law's own formula: the bits of a float name the cell."""
    info, integer = jnp.finfo(u.dtype), np.dtype(f"int{8 * u.dtype.itemsize}")
    one, spare = int(np.ones((), u.dtype).view(integer)), info.nmant - _BITS
    bits = lax.bitcast_convert_type(jnp.minimum(1 + jnp.abs(u), 0.999 * 2.0 ** _octaves()), integer)
    cell = jnp.minimum(((bits - one) >> spare).astype(jnp.uint32) * 2 + (u < 0), len(table[0]) - 1)
    t = lax.bitcast_convert_type(((bits & (2**spare - 1)) << _BITS) | one, u.dtype) - 1
    return polynomials(table, cell, t)


def _window_moments(table: list[Float[Array, " cell"]]) -> Float[Array, "window order"]:
    """The mean of v**k exp(-v**2 / 2), where v is the shock divided by each of the windows."""
    t = np.arange(-304, 305) / 8
    points = np.sinh(t) / 32
    masses = jnp.exp(_log_density(table, as_float(points))) * as_float(np.cosh(t) / 32 / 8)
    ratios = np.clip(points[None, :] / _WINDOWS[:, None], -40, 40)
    window, v = as_float(np.exp(-(ratios**2) / 2)), as_float(ratios)
    return jnp.stack([jnp.matmul(window * v**k, masses, precision="highest") for k in range(_ORDER + 1)], 1)


def _taylor(mesh: Nodes, log_densities: Float[Array, " n"], windows: Float[Array, " n"]) -> list[Array]:
    """At each node, the series in v of the density v windows away, over its own value and the window's."""

    def series(values: Float[Array, " n"]) -> Float[Array, "4 n"]:
        padded = extended(values, _SIDE)
        rows = jnp.stack([padded[k : k + len(values)] - values for k in range(2 * _SIDE + 1)])
        return jnp.matmul(as_float(_TAYLOR), jnp.clip(rows, -100, 100), precision="highest")

    # Both series are in the node's index. The second gives the position, in units of the local gap.
    (a1, a2, a3, a4), (g1, g2, g3, _) = series(log_densities), series(mesh.log_gaps)
    b2, b3, b4 = g1 / 2, (g2 + g1**2 / 2) / 3, (g3 + g1 * g2 + g1**3 / 6) / 4
    l2 = a2 - a1 * b2
    l3 = a3 - a1 * b3 - 2 * l2 * b2
    l4 = a4 - a1 * b4 - l2 * (b2**2 + 2 * b3) - 3 * l3 * b2
    r = windows * jnp.exp(-mesh.log_gaps)
    exponent = [a1 * r, l2 * r**2 + 0.5, l3 * r**3, l4 * r**4]
    terms = [jnp.ones_like(r)]
    for n in range(1, _ORDER + 1):
        terms.append(as_float(sum(k * exponent[k - 1] * terms[n - k] for k in range(1, n + 1))) / n)
    return terms


def convolve(
    mesh: Nodes,
    log_densities: Float[Array, " n"],
    errors: Float[Array, " n"],
    shock: Shock,
    scale: Float[Array, ""],
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The log density of `x + scale * shock` at the nodes and its errors, given those of x."""
    table, gaps = _tabulate(shock, scale), jnp.exp(mesh.log_gaps)
    scale = lax.stop_gradient(scale)
    moves = jnp.abs(scale) > jnp.min(gaps) * 2.0 ** -_octaves()
    scale = jnp.where(moves, scale, jnp.min(gaps))
    log_scale = jnp.log(jnp.abs(scale))

    choice = jnp.round(2 * (mesh.log_gaps + math.log(_WINDOW_GAPS / _WINDOWS[0]) - log_scale) / math.log(2))
    resolved, negligible = choice < 0, choice >= len(_WINDOWS)
    choice = jnp.clip(choice.astype(jnp.int32), 0, len(_WINDOWS) - 1)
    windows = jnp.where(resolved | negligible, _WINDOW_GAPS * gaps, take(as_float(_WINDOWS), choice) * scale)
    terms = jnp.stack(_taylor(mesh, log_densities, -windows), axis=1)

    # Rows are the targets and columns the sources.
    distances = mesh.points[:, None] - mesh.points[None, :]
    kernel = jnp.exp(_log_density(table, distances * (1 / scale)) - log_scale)
    kernel = jnp.where(np.eye(len(gaps), dtype=bool), 0.0, kernel)
    masses = jnp.exp(log_densities + mesh.log_gaps)
    arriving = jnp.matmul(kernel, masses, precision="highest")
    v = jnp.clip(distances * (1 / windows)[:, None], -40, 40)
    windowed, summed = kernel * jnp.exp(-v * v / 2), []
    for _ in range(_ORDER + 1):
        summed.append(jnp.matmul(windowed, gaps, precision="highest"))
        windowed *= v
    parts = (take(_window_moments(table), choice) - jnp.stack(summed, axis=1)) * terms
    missing = jnp.sum(parts, axis=1)

    # The series diverges in a steep tail, where the weight is kept near the shock's mass within one gap.
    rough = jax.nn.sigmoid(mesh.log_gaps - log_scale)
    own = jnp.clip(missing, rough / 8, 8 * rough)
    plain = jnp.exp(jnp.minimum(table[0][0] + mesh.log_gaps - log_scale, 0.0))
    own = jnp.where(resolved, plain, jnp.where(negligible, 1.0, own))

    reached = moves & (arriving > 1e4 * jnp.finfo(arriving.dtype).tiny)
    staying = log_densities + jnp.where(moves, jnp.log(own), 0.0)
    arriving = jnp.where(reached, arriving, 1.0)
    # The second derivative of a plain logarithm would overflow in the tails.
    unit = lax.stop_gradient(arriving)
    log_arriving = jnp.log(unit) + jnp.log(arriving * (1 / unit))
    total = jnp.where(reached, jnp.logaddexp(staying, log_arriving), staying)

    # A node's own weight is in doubt by the last term of its series, and by what was clipped from it.
    kernel, masses, arriving, stays, doubt = lax.stop_gradient(
        (kernel, masses, arriving, jnp.exp(staying - total), (parts[:, -1] + own - missing) / own)
    )
    doubt = jnp.where(moves & ~resolved & ~negligible, jnp.clip(jnp.nan_to_num(doubt), -1, 1), 0.0)
    brought = jnp.where(reached, jnp.matmul(kernel, masses * errors, precision="highest") / arriving, 0.0)
    return total, stays * (errors + doubt) + (1 - stays) * brought
