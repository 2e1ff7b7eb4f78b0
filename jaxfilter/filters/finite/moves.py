"""Reads a finite model: the chance of each move, and the density of an observation in each state."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model, initial_of, observation_of, transition_of
from jaxfilter.distributions import support
from jaxfilter.distributions.finite import Factor, is_fixed, listing
from jaxfilter.engine.codes import Code
from jaxfilter.engine.status import flag
from jaxfilter.numerics.log_weights import in_support


class Moves(NamedTuple):
    """The moves from each of k states, as `numerics.chains` takes them."""

    origins: Array
    to: Factor
    """The next values."""
    logs: Float[Array, "k m"]
    proper: Bool[Array, " k"]

    def code(self, log_weights: Float[Array, " k"]) -> Int[Array, ""]:
        """A failure, if the probabilities are wrong from a state that the chain can be in."""
        return flag(jnp.any(~self.proper & (log_weights > -jnp.inf)), Code.NOT_PROBABILITIES)


def moves_from(make: Callable[[Array], Any], first: Any, points: Array) -> Moves:
    """The moves from `points` under the transition `make`, in a chain whose first distribution is `first`."""
    start = listing(first).values
    example = listing(make(jnp.asarray(start[0])))
    # Values that never change leave the moves free of the filter's state, so they are worked out only once.
    points = start if is_fixed(start) and is_fixed(example.values) else points
    logs, proper = jax.vmap(lambda x: listing(make(x))[1:3])(points)
    return Moves(points, example._replace(values=example.values.astype(start.dtype)), logs, proper)


def moves_of(model: Model, points: Array, u: Any) -> Moves:
    """The moves of a model's whole state."""
    return moves_from(lambda x: transition_of(model, x, u), initial_of(model), points)


def densities(model: Model, points: Array, datum: Datum) -> Float[Array, " k"]:
    """The log density of the observation in each state, with finite gradients where a state rules it out."""
    points = jnp.asarray(points)
    found = datum.log_densities(model, points)
    if support.traits(observation_of(model, points[0], datum.u)).unbounded:
        return found
    found = lax.stop_gradient(found)
    return jnp.where(found > -jnp.inf, datum.log_densities(model, in_support(points, found)), found)
