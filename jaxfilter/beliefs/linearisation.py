"""Linear Gaussian stand-ins for a distribution that depends on the state in any way."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfilter.beliefs.gaussian import GaussianBelief
from jaxfilter.beliefs.kalman import Affine, as_belief
from jaxfilter.distributions import circular, marginals, operations
from jaxfilter.distributions.gaussian import Diffuse, Gaussian, IndependentNormal
from jaxfilter.numerics import linalg
from jaxfilter.numerics.linalg import clipped_ldl, matmul, matvec

# An angle that keeps within this share of a turn of its tangent counts as following it.
_STRAIGHT = 1e-3


def moments(distribution: Any) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    """The mean and the covariance matrix, with a scalar as a vector of one."""
    if isinstance(distribution, Gaussian):
        return distribution.loc.ravel(), distribution.covariance()
    try:
        return marginals.mean(distribution).ravel(), marginals.covariance(distribution)
    except NotImplementedError:
        raise ValueError(
            f"This filter needs a mean and a variance, which {operations.name_of(distribution)} does not "
            "give. Use Grid or a particle filter."
        ) from None


def as_gaussian(distribution: Any) -> GaussianBelief:
    """The Gaussian belief with a distribution's mean and covariance. A flat prior stays flat.

    Args:
        distribution: One with a mean and a variance, such as the prior that `init` is given.
    """
    if isinstance(distribution, Gaussian | Diffuse):
        return as_belief(distribution)
    mean, covariance = moments(distribution)
    return GaussianBelief(mean.reshape(operations.value_shape(distribution)), covariance)


def tangent(make: Callable[[Array], Any], belief: GaussianBelief) -> Affine:
    """The tangent to the mean of the law `make(x)` at the belief's mean, with its covariance there.

    Args:
        make: A function from a state to a distribution with a mean and a variance.
        belief: A `GaussianBelief` about that state.
    """
    centre, there = belief.loc.ravel(), make(belief.loc)
    mean, covariance = moments(there)
    matrix = jax.jacfwd(lambda x: moments(make(x.reshape(belief.loc.shape)))[0])(centre)
    independent = isinstance(there, IndependentNormal) or not tuple(there.event_shape)
    return Affine(matrix, mean - matvec(matrix, centre), covariance, independent)


def regression(
    make: Callable[[Array], Any],
    belief: GaussianBelief,
    alpha: float = 1.0,
    beta: float = 0.0,
    kappa: float | None = None,
) -> Affine:
    """The regression on the state over sigma points, which has the moments of the unscented transform.

    Its noise is the mean conditional covariance plus the spread of the conditional means about the line.
    """
    centre, size = belief.loc.ravel(), belief.loc.size
    reach = alpha**2 * (size + (max(3 - size, 0) if kappa is None else kappa))
    lower, scales = clipped_ldl(belief.covariance)
    lengths = reach**0.5 * scales
    steps = lower.T * lengths[:, None]

    def at(x: Float[Array, " n"]) -> tuple[Array, Array]:
        return moments(make(x.reshape(belief.loc.shape)))

    middle, middle_noise = at(centre)
    (above, noise_above), (below, noise_below) = (jax.vmap(at)(centre[None] + s) for s in (steps, -steps))
    tangents = jax.vmap(lambda v: jax.jvp(lambda x: at(x)[0], (centre,), (v,))[1])(lower.T)
    if (period := circular.period(make(belief.loc))) is not None:
        rises, period = tangents * lengths[:, None], period.reshape(1, -1)
        above = middle[None] + _unbroken(above - middle[None], rises, period)
        below = middle[None] + _unbroken(below - middle[None], -rises, period)
    bends = (above + below) / 2 - middle[None]
    shift = jnp.sum(bends, axis=0) / reach
    noise = middle_noise + jnp.sum((noise_above + noise_below) / 2 - middle_noise[None], axis=0) / reach
    # The usual weighted sum of squares, rearranged so that the large weight of the centre cancels exactly.
    noise += matmul(bends.T, bends) / reach + (beta - alpha**2) * jnp.outer(shift, shift)

    # Where a step is lost in rounding, as along a known or a flat direction, the slope is the tangent's.
    resolved = lengths > jnp.finfo(centre.dtype).eps ** 0.5 * jnp.abs(centre)
    secants = (above - below) / (2 * jnp.where(resolved, lengths, 1.0))[:, None]
    slopes = jnp.where(resolved[:, None], secants, tangents)
    matrix = matmul(slopes.T, linalg.solve_unit_lower(lower, jnp.eye(size)))
    return Affine(matrix, middle + shift - matvec(matrix, centre), linalg.symmetrise(noise))


def _unbroken(change: Array, tangent: Array, period: Array) -> Float[Array, "n m"]:
    """The change of a mean over a step, less the turns that an angle gains where its formula has a cut.

    The shorter way round is right, unless the tangent shows that the angle really turned further.
    """
    along = circular.nearest(change, tangent, period)
    trusted = (along == change) | (jnp.abs(along - tangent) < _STRAIGHT * period)
    return jnp.where(trusted, along, change - circular.whole_turns(change, period))


def facing(stand_in: Affine, law: Any, belief: GaussianBelief, y: Array) -> Affine:
    """The stand-in for `law`, moved by whole turns to predict each angle within half a turn of y."""
    if (period := circular.period(law)) is None:
        return stand_in
    errors = y.ravel() - stand_in.offset - matvec(stand_in.matrix, belief.loc.ravel())
    return stand_in._replace(offset=stand_in.offset + circular.whole_turns(errors, period.ravel()))


def rough_angles(stand_in: Affine, law: Any, belief: GaussianBelief) -> Bool[Array, " m"]:
    """The angles whose predicted deviation exceeds a quarter turn, or whose variance lies in far tails."""
    noise = jnp.diagonal(stand_in.noise)
    if (period := circular.period(law)) is None:
        return jnp.zeros(noise.shape, bool)
    period, spread = period.ravel(), operations.centre_and_spread(law)[1].ravel()
    signal = jnp.sum(matmul(stand_in.matrix, belief.covariance) * stand_in.matrix, axis=1)
    heavy = marginals.variance(law).ravel() > (3 * spread) ** 2
    return (period > 0) & (heavy | (signal + noise > (period / 4) ** 2))
