"""Starts a filter under a flat prior, from the state's distribution given the first observation."""

from collections.abc import Callable
from typing import Any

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
    """The distribution of a flat state, given its observation alone."""
    return state_given(lambda x: observation_of(model, x, datum.u), datum.y)


def state_given(make: Callable[[Array], Any], y: Float[Array, ""]) -> IndependentNormal | Shifted:
    """If `make(x)` is the law of y = slope * x + e, and x is flat, then x given y is (y - e) / slope."""
    slope, error = jax.grad(lambda x: make(x).loc)(jnp.zeros(())), make(jnp.zeros(()))
    if isinstance(error, Gaussian):
        centre, spread = operations.centre_and_spread(error)
        return IndependentNormal((y - centre) / slope, spread / jnp.abs(slope))
    return Shifted(error, y / slope, -1 / slope)
