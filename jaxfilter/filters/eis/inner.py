"""The predictive density by an EIS over the previous state (DeJong et al. 2007, sections 4.3 and 4.4)."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxfilter.core.opt_in.degenerate import DegenerateModel, random_size
from jaxfilter.distributions import operations
from jaxfilter.filters.eis.normal import Normal, Points, Values, standard_log_density
from jaxfilter.filters.eis.predictive import Mixture, Predictive, Transition, law_moments
from jaxfilter.filters.eis.regression import design, fit_normal, num_coefficients
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.log_weights import log_sum_rows

_ITERATIONS = 3


def integrate(log_integrand: Callable[[Points], Values], size: int) -> Float[Array, ""]:
    """The log integral of a function of about standard normal extent, by EIS on fixed nodes."""
    plan = design(size, 4 * num_coefficients(size))
    sampler = fit_normal(log_integrand, design(size), _ITERATIONS).sampler
    z = as_float(plan.nodes)
    ratios = log_integrand(sampler.place(z)) - standard_log_density(z)
    ratios = jnp.where(jnp.isnan(ratios), -jnp.inf, ratios)
    return log_sum_rows(ratios[:, None])[0] + sampler.log_volume() - math.log(len(z))


def _frame(transition: Transition, sampler: Normal) -> Normal:
    """About the mean and the covariance of the next state, from points on the axes of the sampler."""
    size = len(sampler.mean)
    points = sampler.place(as_float(math.sqrt(size) * np.concatenate([np.eye(size), -np.eye(size)])))
    laws = jax.vmap(lambda x: law_moments(transition(x)))(points)
    return Normal.from_moments(*Mixture(jnp.full(2 * size, -math.log(2 * size)), *laws).moments())


def inner_eis(transition: Transition, sampler: Normal) -> Predictive:
    """The integral of the transition density over the previous sampler, with a new sampler for each point."""
    frame, shape = _frame(transition, sampler), operations.value_shape(transition(sampler.mean))

    def at(state: Float[Array, " n"]) -> Float[Array, ""]:
        density = jax.vmap(lambda x: operations.log_density(transition(x), state.reshape(shape)))
        return integrate(lambda z: density(sampler.place(z)) + standard_log_density(z), len(state))

    return Predictive(frame, lambda z: jax.vmap(at)(frame.place(z)) + frame.log_volume())


def through_identity(model: DegenerateModel, u: PyTree, sampler: Normal, iterate: bool) -> Predictive:
    """The paper's (39): an integral over the previous p, with the previous q that the identity requires.

    Unless told to `iterate`, it is the integral of one regression: exact if the integrand is Gaussian in p.
    """
    frame, size = _frame(lambda x: model.transition(x, u), sampler), random_size(model, sampler.mean, u)
    # The root is lower triangular, so its leading coordinates move p, and q by its regression on p.
    leading = Normal(sampler.mean, sampler.root[:, :size])

    def log_joint(state: Float[Array, " n"], guess: Float[Array, " n"]) -> Float[Array, ""]:
        def invert(q: Float[Array, " m"]) -> tuple[Array, Array]:
            found = jnp.ravel(model.invert_identity(jnp.concatenate([state[:size], q]), guess, u))
            return found, found

        jacobian, earlier = jax.jacfwd(invert, has_aux=True)(state[size:])
        stretch = jacobian[0, 0] if len(jacobian) == 1 else jnp.linalg.det(jacobian)
        previous = jnp.concatenate([guess[:size], earlier])
        law = operations.canonical(model.random_part(previous, u))
        density = operations.log_density(law, state[:size].reshape(operations.value_shape(law)))
        return density + jnp.log(jnp.abs(stretch)) + sampler.log_density(previous[None])[0]

    def at(state: Float[Array, " n"]) -> Float[Array, ""]:
        def log_integrand(z: Points) -> Values:
            return jax.vmap(log_joint, (None, 0))(state, leading.place(z))

        if iterate:
            return integrate(log_integrand, size)
        return fit_normal(log_integrand, design(size), 1).log_integral

    def log_density(z: Points) -> Values:
        states = frame.place(z)
        # A state that no previous state leads to has no density, and must not spoil the gradient.
        possible = jnp.isfinite(lax.stop_gradient(jax.vmap(log_joint, (0, None))(states, sampler.mean)))
        found = jax.vmap(at)(jnp.where(possible[:, None], states, frame.mean[None]))
        return jnp.where(possible, found, -jnp.inf) + frame.log_volume() + leading.log_volume()

    return Predictive(frame, log_density)
