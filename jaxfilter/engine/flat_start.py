"""Starts a filter under a flat prior, from the state's distribution given the first observation."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model, observation_of
from jaxfilter.core.structure import Structure
from jaxfilter.distributions import operations
from jaxfilter.distributions.gaussian import Gaussian, IndependentNormal
from jaxfilter.distributions.shifted import Shifted


def flat_start_obstacle(structure: Structure) -> str | None:
    """Why one observation does not pin down a flat state in closed form; None if it does."""
    if structure.state_shape or structure.observation.shape or not structure.observation.linear:
        return (
            "it can start from a flat prior only when one scalar observation is linear in a scalar state, "
            "with additive noise (or give the model a proper initial distribution)"
        )
    return None


def state_given_observation(model: Model, datum: Datum) -> IndependentNormal | Shifted:
    """If y = slope * x + e and x is flat, then x given y is distributed as (y - e) / slope."""

    def location(x: Float[Array, ""]) -> Float[Array, ""]:
        return observation_of(model, x, datum.u).loc

    slope = jax.grad(location)(jnp.zeros(()))
    error = observation_of(model, jnp.zeros(()), datum.u)
    if isinstance(error, Gaussian):
        centre, spread = operations.centre_and_spread(error)
        return IndependentNormal((datum.y - centre) / slope, spread / jnp.abs(slope))
    return Shifted(error, datum.y / slope, -1 / slope)
