"""Moves the latent Markov chain of each particle, with a gradient that forgets the distant past."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfilter.distributions import operations
from jaxfilter.distributions.gaussian import Gaussian
from jaxfilter.numerics import linalg
from jaxfilter.numerics.arrays import gradient_only


def move_latent(
    make: Callable[[Array], Any], before: Float[Array, "n *latent"], key: PRNGKeyArray
) -> tuple[Float[Array, "n *latent"], Float[Array, " n"]]:
    """One draw from `make(z)` for each particle, and log weights that are zero but carry gradient.

    The derivative of a random walk in its step size is the sum of all its shocks, which makes the score very
    noisy. So a Gaussian step is seen as a draw from a proposal whose mean follows the parameters in part,
    and the importance weight makes up the rest. That changes neither any value nor the score's expectation.
    The part held back is the step's share of the spread of the particles, as in a Kalman gain.
    """
    after, scores = operations.draw_each(make, before, key)
    if not isinstance(make(before[0]), Gaussian):
        return after.astype(float), scores
    means = jax.vmap(lambda z: make(z).loc.ravel())(before)
    centred = lax.stop_gradient(means - means.mean(axis=0, keepdims=True))
    cloud = linalg.matmul(centred.T, centred) / len(means)

    def hold_back(z: Array, mean: Array, drawn: Array) -> tuple[Array, Float[Array, ""]]:
        step, shock = lax.stop_gradient((make(z).covariance(), drawn.ravel() - mean))
        pull = linalg.matvec(_pseudo_inverse(cloud + step), mean)
        return linalg.matvec(step, pull), jnp.sum(shock * pull)

    held, scores = jax.vmap(hold_back)(before, means, after)
    return after - gradient_only(held).reshape(after.shape), gradient_only(scores)


def _pseudo_inverse(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    lower, pivots = linalg.ldl(matrix)
    usable = pivots > jnp.finfo(pivots.dtype).eps ** 0.5 * jnp.diagonal(matrix)
    inverse = linalg.solve_unit_lower(lower, jnp.eye(len(pivots)))
    return linalg.matmul(
        inverse.T, inverse * jnp.where(usable, 1 / jnp.where(usable, pivots, 1.0), 0.0)[:, None]
    )
