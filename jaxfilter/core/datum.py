"""One time's data, for a series, a stream, a forecast and a simulation alike.

A model sees a time only through `u`, which every algorithm passes on unread. Whatever else it is to know of a
time, such as earlier observations or the gap since the last, therefore belongs in `data_of` alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from jaxfilter.core.context import Reads, contexts, counted
from jaxfilter.core.model import Model, observation_of
from jaxfilter.core.structure import Structure
from jaxfilter.distributions import operations


class Datum(NamedTuple):
    """All that a filter is given at one time."""

    y: Float[Array, "*observation"]
    """The observation, with a harmless finite number in place of each missing component."""
    observed: Bool[Array, "*observation"]
    """Whether each component of `y` was observed."""
    u: PyTree
    """What to pass to the model's methods, unread: that time's inputs, and anything that it `Reads`."""
    key: PRNGKeyArray | None
    """That time's random key, or None for a deterministic filter."""

    def log_density(self, model: Model, x: Array) -> Float[Array, ""]:
        """The log density of what was observed, given the state; zero if nothing was."""
        return operations.log_density(observation_of(model, x, self.u), self.y, self.observed)

    def log_densities(self, model: Model, points: Array) -> Float[Array, " n"]:
        """`log_density` at each row of `points`."""
        return jax.vmap(lambda x: self.log_density(model, x))(points)


def first_values(y: Float[Array, "time *observation"]) -> Float[Array, "*observation"]:
    """The first finite value of each component; NaN if there is none."""
    first = jnp.take_along_axis(y, jnp.argmax(jnp.isfinite(y), axis=0, keepdims=True), axis=0)[0]
    return lax.stop_gradient(jnp.where(jnp.isfinite(first), first, jnp.nan))


def data_of(
    y: Float[Array, "time *observation"],
    inputs: PyTree,
    key: PRNGKeyArray | None,
    start: ArrayLike = 0,
    stand_in: Float[Array, "*observation"] | None = None,
    *,
    reads: Reads | None = None,
    past: Float[Array, "past *observation"] | None = None,
) -> Datum:
    """The stacked `Datum` of the times from `start` on. The key for time t is `fold_in(key, t)`.

    `past` holds the observations before `y` that the model `reads`, the latest first; by default unknown.
    """
    u, y = contexts(reads, jax.tree.map(jnp.asarray, inputs), y, past), counted(reads, y, past)
    observed = jnp.isfinite(y)
    # A value that was really observed is in the support, so masked densities have finite gradients.
    stand_in = jnp.nan_to_num(first_values(y) if stand_in is None else stand_in, nan=0.5)
    keys = None if key is None else jax.vmap(jax.random.fold_in, (None, 0))(key, start + jnp.arange(len(y)))
    return Datum(jnp.where(observed, y, stand_in[None]), observed, u, keys)


def future_data(
    structure: Structure, length: int, inputs: PyTree, key: PRNGKeyArray, past: Array | None = None
) -> Datum:
    """The same for times that are yet to be observed. `with_observation` passes on their draws."""
    y = jnp.full((length, *structure.observation.shape), jnp.nan)
    return data_of(y, inputs, key, reads=structure._reads, past=past)


def unseen(datum: Datum) -> Datum:
    """The same time with its observation missing."""
    return datum._replace(observed=jnp.zeros_like(datum.observed))
