"""The one-step mathematics of Gaussian beliefs, shared by every filter that has them."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, PyTree

from jaxfilter.beliefs.gaussian import GaussianBelief
from jaxfilter.distributions.gaussian import HALF_LOG_TWO_PI, Diffuse, Gaussian, IndependentNormal
from jaxfilter.numerics import linalg
from jaxfilter.numerics.linalg import matmul, matvec, times

# Longer observation vectors are processed in a loop, so that compilation does not grow with their size.
_UNROLLED_COMPONENTS = 4
# The share of a predictive variance that may be rounding.
_MOST_ROUNDING = 2e-3


class Affine(NamedTuple):
    """The conditional distribution N(offset + matrix x, noise), with scalars as vectors of one.

    Args:
        matrix: The coefficients of x.
        offset: The mean where x is zero.
        noise: The covariance.
        independent: Whether `noise` is known to be diagonal.
    """

    matrix: Float[Array, "m n"]
    offset: Float[Array, " m"]
    noise: Float[Array, "m m"]
    independent: bool = False
    """Whether `noise` is known to be diagonal. Only a plain True counts, not one that became an array."""


def affine_form(make: Callable[[Array], Gaussian], shape: tuple[int, ...]) -> Affine:
    """Read the matrices off a linear Gaussian distribution, given as a function of a state of `shape`."""
    zero = jnp.zeros(shape)
    at_zero = make(zero)
    matrix = jax.jacfwd(lambda x: make(x).loc)(zero).reshape(at_zero.loc.size, zero.size)
    return Affine(matrix, at_zero.loc.ravel(), at_zero.covariance(), isinstance(at_zero, IndependentNormal))


def as_belief(distribution: Gaussian | Diffuse) -> GaussianBelief:
    """A Gaussian or flat distribution as a belief."""
    if isinstance(distribution, Diffuse):
        directions = jnp.diag(distribution.flat.astype(float))
        return GaussianBelief(distribution.loc, distribution.proper_covariance, directions)
    return GaussianBelief(distribution.loc, distribution.covariance())


def predict(belief: GaussianBelief, transition: Affine) -> GaussianBelief:
    """The Gaussian `belief` one period later, under the linear `transition` (Kalman 1960).

    Args:
        belief: The `GaussianBelief` about the previous state.
        transition: An `Affine`, as from `tangent`.
    """
    diffuse = None if belief.diffuse is None else matmul(transition.matrix, belief.diffuse)
    return _moved(belief, transition, belief.loc.shape, diffuse)


def image(belief: GaussianBelief, law: Affine, shape: tuple[int, ...]) -> GaussianBelief:
    """The distribution of a draw from `law`, whose components are flat where they see a flat direction."""
    if (directions := belief.diffuse) is None:
        return _moved(belief, law, shape, None)
    sees = jax.vmap(lambda row: identify(directions, row, jnp.array(True))[0])(law.matrix)
    return _moved(belief, law, shape, jnp.diag(sees.astype(float)))


def _moved(belief: GaussianBelief, law: Affine, shape: tuple[int, ...], flat: Array | None) -> GaussianBelief:
    loc = (law.offset + times(law.matrix, belief.loc.ravel())).reshape(shape)
    return belief._mapped(law.matrix, law.noise, loc, flat)


def update(
    belief: GaussianBelief,
    observation: Affine,
    y: Float[Array, "*observation"],
    observed: Bool[Array, "*observation"],
) -> tuple[GaussianBelief, Float[Array, ""]]:
    """The Gaussian `belief` given the `observed` components of `y`, and their log density.

    The components are decorrelated and taken one at a time (Durbin and Koopman 2012, section 6.4),
    so no matrix is inverted and missing ones are simply skipped.

    Args:
        belief: The `GaussianBelief` before the observation.
        observation: An `Affine`, as from `tangent`.
        y: The observation, finite even where it is missing, as in a `Datum`.
        observed: Whether each of its components was observed.
    """
    belief, densities = each_component(_update_one, belief, observation, y, observed)
    return belief, jnp.sum(densities)


def each_component(
    take: Callable[..., PyTree], state: PyTree, observation: Affine, y: Array, observed: Bool[Array, "..."]
) -> tuple[PyTree, PyTree]:
    """Scan `take(state, row, target, variance, observed)` over the decorrelated components of `y`."""
    observed = observed.ravel()
    rows, targets, variances = decorrelate(observation, (y.ravel() - observation.offset)[:, None], observed)
    components = (rows, targets[:, 0], variances, observed)
    if len(rows) > _UNROLLED_COMPONENTS:
        return lax.scan(lambda state, item: take(state, *item), state, components)
    outputs = []
    for component in zip(*components, strict=True):
        state, output = take(state, *component)
        outputs.append(output)
    return state, jax.tree.map(lambda *leaves: jnp.stack(leaves), *outputs)


def loses_digits(
    before: Float[Array, "n n"],
    after: Float[Array, "n n"],
    transition: Affine,
    observation: Affine,
    observed: Array,
) -> Bool[Array, ""]:
    """Whether an update from the covariance `before` to `after` leaves the next prediction to rounding.

    That is so when the update cancels most of a large variance, as that of a wide prior. Each element of
    `before` is off by a rounding unit, which is carried to the variance of an observation like this one.
    """
    if len(before) == 1:
        return jnp.array(False)  # Joseph's form of a scalar cancels nothing.
    before, after, (move, _, shocks, _), (rows, _, noise, _) = lax.stop_gradient(
        (before, after, transition, observation)
    )
    ahead, cross, noise = matmul(rows, move), times(rows, before), jnp.diagonal(noise)
    pull = jnp.sum(ahead * cross, axis=1) / (jnp.sum(rows * cross, axis=1) + noise)
    reach = matvec(jnp.abs(ahead - pull[:, None] * rows), jnp.sqrt(jnp.abs(jnp.diagonal(before))))
    variance = jnp.sum(times(ahead, after) * ahead + times(rows, shocks) * rows, axis=1) + noise
    return jnp.any(observed.ravel() & is_rounding(reach, variance))


def is_rounding(reach: Array, variance: Array) -> Bool[Array, "..."]:
    """Whether too much of a `variance` is the rounding of terms as large as the square of `reach`."""
    return jnp.finfo(reach.dtype).eps * reach**2 > _MOST_ROUNDING * variance


def decorrelate(
    law: Affine, targets: Float[Array, "m k"], observed: Bool[Array, " m"]
) -> tuple[Float[Array, "m n"], Float[Array, "m k"], Float[Array, " m"]]:
    """The matrix and the `targets` in coordinates where the noise is independent, and its variances."""
    if law.independent is True or len(targets) == 1:
        return law.matrix, targets, linalg.diagonal(law.noise)
    lower, variances = linalg.ldl(linalg.restrict(law.noise, observed))
    return linalg.solve_unit_lower(lower, law.matrix), linalg.solve_unit_lower(lower, targets), variances


def joseph(
    covariance: Float[Array, "n n"],
    row: Float[Array, " n"],
    cross: Float[Array, " n"],
    variance: Float[Array, ""],
    gain: Float[Array, " n"],
    product: Callable[[Array, Array], Array] = times,
) -> Float[Array, "n n"]:
    """The covariance (I - k z')P(I - k z')' + h k k' after one scalar observation, where `cross` is P z.

    Joseph's form holds for any gain and stays positive under rounding.
    """
    half = covariance - jnp.outer(gain, cross)
    return linalg.symmetrise(half - jnp.outer(product(half, row) - variance * gain, gain))


@functools.partial(jax.custom_jvp, nondiff_argnums=(7,))
def shrink(
    covariance: Array,
    row: Array,
    cross: Array,
    variance: Array,
    gain: Array,
    spread: Array,
    flat_gain: Array | None,
    product: Callable[[Array, Array], Array] = times,
) -> Array:
    """`joseph`, with a derivative that stores vectors only. `spread` is z'P z + h.

    The gain is `flat_gain` where that is not zero. Otherwise it is zero or the best one, and the covariance
    is stationary in it.
    """
    return joseph(covariance, row, cross, variance, gain, product)


@functools.partial(shrink.defjvp, symbolic_zeros=True)
def _shrink_jvp(
    product: Callable[..., Array], primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    (_, _, cross, _, gain, spread, flat_gain), (d_covariance, _, d_cross, _, _, d_spread, d_flat_gain) = (
        primals,
        tangents,
    )
    d_covariance, d_cross, d_spread = (
        jnp.zeros(d.shape, d.dtype) if isinstance(d, SymbolicZero) else d
        for d in (d_covariance, d_cross, d_spread)
    )
    change = jnp.outer(d_spread * gain - 2 * d_cross, gain)
    if flat_gain is not None and not isinstance(d_flat_gain, SymbolicZero):
        change += jnp.outer(d_flat_gain, 2 * (spread * gain - cross))
    return shrink(*primals, product), linalg.symmetrise(d_covariance + change)


def _update_one(
    belief: GaussianBelief,
    row: Float[Array, " n"],
    target: Float[Array, ""],
    variance: Float[Array, ""],
    observed: Bool[Array, ""],
) -> tuple[GaussianBelief, Float[Array, ""]]:
    loc, covariance, diffuse = belief.loc.ravel(), belief.covariance, belief.diffuse
    error = target - jnp.sum(row * loc)
    cross = times(covariance, row)
    total = jnp.sum(row * cross) + variance
    counts, flat_gain = observed, None
    if diffuse is not None:
        identifies, flat_gain, diffuse = identify(diffuse, row, observed)
        counts = observed & ~identifies
    spread = jnp.where(counts, total, 1.0)
    gain = jnp.where(counts, cross / spread, 0.0 if flat_gain is None else flat_gain)
    covariance = shrink(covariance, row, cross, variance, gain, total, flat_gain)
    density = jnp.where(counts, -0.5 * (error**2 / spread + jnp.log(spread)) - HALF_LOG_TWO_PI, 0.0)
    return GaussianBelief((loc + gain * error).reshape(belief.loc.shape), covariance, diffuse), density


def identify(
    directions: Float[Array, "n n"], row: Float[Array, " n"], observed: Bool[Array, ""]
) -> tuple[Bool[Array, ""], Float[Array, " n"], Float[Array, "n n"]]:
    """Whether an observation sees a flat direction, the gain if it does, and the directions left flat.

    The covariance is P + k A A' as k grows without bound (Koopman 1997). A reflection gathers what the
    observation sees into one column of A, which is then dropped, so the rank falls by exactly one.
    """
    if len(row) == 1:
        identifies = observed & (directions[0, 0] * row[0] != 0)
        gain = jnp.where(identifies, 1 / jnp.where(identifies, row, 1.0), 0.0)
        return identifies, gain, jnp.where(identifies, 0.0, directions)
    idle = (jnp.array(False), jnp.zeros_like(row), directions)
    return lax.cond(observed & jnp.any(directions != 0), lambda: _reflect(directions, row), lambda: idle)


def _reflect(
    directions: Float[Array, "n n"], row: Float[Array, " n"]
) -> tuple[Bool[Array, ""], Float[Array, " n"], Float[Array, "n n"]]:
    tolerance = jnp.finfo(row.dtype).eps ** (2 / 3)
    seen = matvec(directions.T, row)
    # The second term keeps the variance that an identification leaves from overflowing.
    least = tolerance * matvec(jnp.abs(directions.T), jnp.abs(row)) + jnp.finfo(row.dtype).tiny ** (1 / 3)
    seen = jnp.where(jnp.abs(seen) > least, seen, 0.0)
    identifies = jnp.any(seen != 0)
    seen = jnp.where(identifies, seen, 1.0)
    length = jnp.sqrt(jnp.sum(seen**2))
    gain = matvec(directions, seen / length) / length
    pivot = jnp.arange(len(seen)) == jnp.argmax(jnp.abs(seen))
    normal = seen / length + jnp.where(pivot, jnp.sign(seen), 0.0)
    change = jnp.outer(matvec(directions, normal), normal * (2 / jnp.sum(normal**2)))
    rounding = tolerance * (jnp.abs(directions) + jnp.abs(change))
    rest = jnp.where(pivot[None, :] | (jnp.abs(directions - change) < rounding), 0.0, directions - change)
    return identifies, jnp.where(identifies, gain, 0.0), jnp.where(identifies, rest, directions)
