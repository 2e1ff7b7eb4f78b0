"""One time's data."""

from typing import NamedTuple

import jax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxfilter.core.model import Model, observation_of
from jaxfilter.distributions import operations


class Datum(NamedTuple):
    """All that a filter is given at one time."""

    y: Float[Array, "*observation"]
    """The observation, with a harmless finite number in place of each missing component."""
    observed: Bool[Array, "*observation"]
    u: PyTree
    key: PRNGKeyArray | None

    def log_density(self, model: Model, x: Array) -> Float[Array, ""]:
        """The log density of what was observed, given the state; zero if nothing was."""
        return operations.log_density(observation_of(model, x, self.u), self.y, self.observed)

    def log_densities(self, model: Model, points: Array) -> Float[Array, " n"]:
        """`log_density` at each row of `points`."""
        return jax.vmap(lambda x: self.log_density(model, x))(points)
