"""The disturbance smoother of a linear Gaussian model (Durbin and Koopman 2012, sections 4.5 and 5.7).

The flat part of the first state is carried as unknown coefficients, with a column for each beside the data's.
The variance of a smoothed disturbance then comes directly, and not as the difference of two variances, so it
stays right for a shock whose own variance was estimated at nearly zero.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxfilter.beliefs import kalman
from jaxfilter.beliefs.gaussian import GaussianBelief
from jaxfilter.beliefs.kalman import Affine
from jaxfilter.core.model import initial_of, observation_of, transition_of
from jaxfilter.engine.problem import Problem
from jaxfilter.numerics import linalg
from jaxfilter.numerics.linalg import matmul, sandwich


class Disturbances(NamedTuple):
    """One equation's disturbances given all observations."""

    mean: Float[Array, "time k"]
    variance: Float[Array, "time k"]
    standardised: Float[Array, "time k"]
    """The mean over its own deviation in repeated samples; NaN where the data say nothing."""


def smooth_disturbances(problem: Problem) -> tuple[Disturbances, Disturbances]:
    """Those of the observation, and those of the state. The latter's first row means nothing."""
    model, data, shape = problem.model, problem.data(), problem.structure.state_shape
    prior, length = kalman.as_belief(initial_of(model)), len(problem.y)
    move, see = (
        eqx.filter_vmap(
            lambda u, law=law: kalman.affine_form(lambda x: law(model, x, u), shape), axis_size=length
        )(data.u)
        for law in (transition_of, observation_of)
    )
    y, observed = data.y.reshape(length, -1), data.observed.reshape(length, -1)
    errors, whiteners, gains = _forwards(_start(prior, move, see), move, see, y, observed)
    coefficients = _least_squares(errors.reshape(-1, errors.shape[-1]))
    noise, shocks = _backwards(move.matrix, see, errors, whiteners, gains, observed)
    return _given_all(noise, see.noise, *coefficients), _given_all(shocks, move.noise, *coefficients)


def _start(prior: GaussianBelief, move: Affine, see: Affine) -> tuple[Array, Array]:
    """The first state's mean beside its flat directions, and its covariance.

    A flat direction stays flat if it gets a variance too. That keeps an exact observation from having none.
    """
    loc = prior.loc.reshape(-1, 1)
    if prior.diffuse is None:
        return loc, prior.covariance
    noise = jnp.diagonal(see.noise, axis1=1, axis2=2)
    usual = jnp.max(
        noise + jnp.diagonal(jax.vmap(sandwich)(see.matrix, move.noise), axis1=1, axis2=2), axis=0
    )
    usual = jnp.where(usual > 0, usual, jnp.where(jnp.any(move.noise > 0), jnp.max(move.noise), 1.0))
    sight = jnp.max(see.matrix**2 / usual[None, :, None], axis=(0, 1))
    spare = jnp.where(sight > 0, 1 / jnp.where(sight > 0, sight, 1.0), jnp.max(move.noise)) * jnp.any(
        noise == 0
    )
    covariance = prior.covariance + sandwich(prior.diffuse, jnp.diag(lax.stop_gradient(spare)))
    return jnp.hstack([loc, prior.diffuse]), covariance


def _forwards(
    start: tuple[Array, Array], move: Affine, see: Affine, y: Array, observed: Bool[Array, "time m"]
) -> tuple[Array, Array, Array]:
    """Each time's whitened prediction errors, the matrix that whitens them, and the gain on them."""
    is_data = jnp.eye(start[0].shape[1])[0]

    def step(predicted: PyTree, item: PyTree) -> PyTree:
        (loc, covariance), ((matrix, offset, shocks), (rows, target, noise), seen) = predicted, item
        rows = jnp.where(seen[:, None], rows, 0.0)
        spread = linalg.restrict(sandwich(rows, covariance) + noise, seen)
        whitener = jnp.where(seen[None], linalg.invert_lower(linalg.square_root(spread)), 0.0)
        errors = matmul(whitener, jnp.outer(target, is_data) - matmul(rows, loc))
        gain = matmul(covariance, matmul(whitener, rows).T)
        full = matmul(gain, whitener)
        kept = sandwich(jnp.eye(len(loc)) - matmul(full, rows), covariance) + sandwich(full, noise)
        loc = matmul(matrix, loc + matmul(gain, errors)) + jnp.outer(offset, is_data)
        return (loc, linalg.symmetrise(sandwich(matrix, kept)) + shocks), (errors, whitener, gain)

    onwards = tuple(jnp.roll(x, -1, axis=0) for x in (move.matrix, move.offset, move.noise))
    return lax.scan(step, start, (onwards, (see.matrix, y - see.offset, see.noise), observed))[1]


def _backwards(
    matrices: Array, see: Affine, errors: Array, whiteners: Array, gains: Array, observed: Array
) -> tuple[PyTree, PyTree]:
    """The score and the information of a shift in each observation, and of one in each state."""

    def step(later: PyTree, item: PyTree) -> PyTree:
        (score, information), (matrix, rows, error, whitener, gain) = later, item
        white = matmul(whitener, rows)
        pull = error - matmul(gain.T, score)
        own = (
            matmul(whitener.T, pull),
            sandwich(whitener.T, jnp.eye(len(pull)) + sandwich(gain.T, information)),
        )
        passed = jnp.eye(len(score)) - matmul(gain, white)
        score, information = (
            score + matmul(white.T, pull),
            matmul(white.T, white) + sandwich(passed.T, information),
        )
        return (matmul(matrix.T, score), sandwich(matrix.T, information)), (own, (score, information))

    size, rows = matrices.shape[1], jnp.where(observed[:, :, None], see.matrix, 0.0)
    start = jnp.zeros((size, errors.shape[2])), jnp.zeros((size, size))
    return lax.scan(step, start, (matrices, rows, errors, whiteners, gains), reverse=True)[1]


def _least_squares(errors: Float[Array, "rows 1+n"]) -> tuple[Float[Array, " 1+n"], Float[Array, "n k"]]:
    """The weights of the columns that leave the least error, and a root of the coefficients' covariance."""
    if errors.shape[1] == 1:
        return jnp.ones(1), jnp.zeros((0, 1))
    sizes = lax.stop_gradient(jnp.linalg.norm(errors[:, 1:], axis=0))
    sizes = jnp.where(sizes > 0, sizes, 1.0)
    design = errors[:, 1:] / sizes[None]
    root = jnp.linalg.pinv(design, rtol=jnp.finfo(design.dtype).eps ** 0.75) / sizes[:, None]
    # The pseudo-inverse has a column for each row. Carried to the design's own basis it has few.
    basis = jnp.linalg.qr(lax.stop_gradient(design))[0]
    return jnp.append(1.0, -linalg.matvec(root, errors[:, 0])), matmul(root, basis)


def _given_all(evidence: PyTree, covariances: Array, weights: Array, root: Array) -> Disturbances:
    def one(score: Array, information: Array, covariance: Array) -> Disturbances:
        prior = linalg.diagonal(covariance)
        # Dividing each row by its variance keeps a tiny one from underflowing when it is squared.
        rows = covariance / jnp.where(prior > 0, prior, 1.0)[:, None]
        columns, whole = matmul(rows, score), linalg.diagonal(sandwich(rows, information))
        mean, spread = (
            linalg.matvec(columns, weights),
            whole - jnp.sum(matmul(columns[:, 1:], root) ** 2, axis=1),
        )
        telling = spread > jnp.finfo(spread.dtype).eps ** 0.6 * whole
        standardised = jnp.where(telling, mean / jnp.sqrt(jnp.where(telling, spread, 1.0)), jnp.nan)
        return Disturbances(prior * mean, jnp.maximum(prior - prior * (prior * spread), 0.0), standardised)

    return jax.vmap(one)(evidence[0], evidence[1], covariances)
