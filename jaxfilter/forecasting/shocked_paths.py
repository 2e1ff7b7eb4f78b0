"""Pairs of paths that differ by one shock. A linear model needs only one pair, and no noise."""

import contextlib
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxfilter.core.datum import Datum
from jaxfilter.core.model import initial_of, observation_of, transition_of
from jaxfilter.core.structure import example_state
from jaxfilter.distributions import marginals, operations
from jaxfilter.forecasting.outlook import Outlook
from jaxfilter.forecasting.paths import Swarm
from jaxfilter.forecasting.view import users_model
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.linalg import clipped_root
from jaxfilter.numerics.stacks import at
from jaxfilter.tracing import compiled


class Shock(NamedTuple):
    """One element's shock, or a change `direction` of the state."""

    observed: bool
    element: int | None
    direction: Any
    size: Any


def is_linear(outlook: Outlook) -> bool:
    """Whether a response is the same on every path."""
    structure = outlook.structure
    return structure.transition.linear and structure.observation.linear and outlook.past is None


@compiled
def responses(outlook: Outlook, shock: Shock, key: PRNGKeyArray, num_paths: int) -> PyTree:
    """The fields of an `ImpulseResponse`, and whether the element that was named has a shock."""
    model, linear, like = outlook.model, is_linear(outlook), example_state(outlook.model)
    start, onwards = jax.random.split(key)
    data, size = outlook.data(onwards), example_state(users_model(model)).size
    if linear:
        states = jnp.zeros((1, *like.shape))
    elif outlook.belief is None:
        states = jax.vmap(lambda key: operations.draw(initial_of(model), key))(
            jax.random.split(start, num_paths)
        )
    else:
        states = outlook.belief.sample(start, num_paths)
    first = Swarm.of(states.astype(like.dtype), at(data.u, 0), outlook.past is not None)

    def moved(swarm: Swarm, datum: Datum) -> Swarm:
        if not linear:
            return swarm.moved(model, datum)
        law = swarm.each(transition_of, model, datum.u)
        return swarm._replace(states=jax.vmap(lambda one: operations.centre_and_spread(law(one))[0])(swarm))

    def push(law_of: Any, swarm: Swarm, drawn: Array, discrete: bool) -> Array:
        """The shock on each path."""
        if shock.element is None:
            change = jnp.broadcast_to(
                jnp.pad(shock.direction, (0, like.size - size)).reshape(1, *like.shape), drawn.shape
            )
            return shock.size * change
        law = swarm.each(law_of, model, at(data.u, 0))
        change = jax.vmap(lambda one: _root(law(one))[:, shock.element])(swarm).reshape(drawn.shape)
        return jnp.where(
            discrete & jnp.all(drawn == jnp.round(drawn), axis=0, keepdims=True), 0.0, shock.size * change
        )

    datum = at(data, 0)
    plain = moved(first, datum)
    y = plain.observations(model, datum)
    nudges = [jnp.zeros(plain.states.shape), jnp.zeros(y.shape)]
    if shock.observed:
        nudges[1] = push(observation_of, plain, y, outlook.structure.observation.discrete)
    else:
        nudges[0] = push(transition_of, first, plain.states, outlook.structure.discrete_state)
    own = nudges[shock.observed].reshape(len(states), -1)
    moves = shock.element is None or jnp.any(own[:, shock.element] != 0) | (shock.size == 0)

    def step(pair: tuple[Swarm, Swarm], item: PyTree) -> PyTree:
        datum, impact = item
        pair = moved(pair[0], datum), moved(pair[1], datum)
        pair = pair[0], pair[1]._replace(states=(pair[1].states + impact * nudges[0]).astype(like.dtype))
        (mean, variance), (new_mean, new_variance) = (
            jax.vmap(lambda one: _moments(pair[0].each(observation_of, model, datum.u)(one)))(swarm)
            for swarm in pair
        )
        new_mean += impact * nudges[1]
        squares = [(m - m.mean(axis=0, keepdims=True)) ** 2 for m in (mean, new_mean)]
        spread = jnp.where(new_variance == variance, 0.0, new_variance - variance) + squares[1] - squares[0]
        states = as_float(pair[1].states) - as_float(pair[0].states)
        changes = (new_mean - mean, states if size == like.size else states[:, :size], spread)
        errors = [x.std(axis=0) / math.sqrt(max(len(x) - 1, 1)) for x in changes]
        if outlook.past is not None:
            ys = [swarm.observations(model, datum) for swarm in pair]
            pair = pair[0].after(ys[0]), pair[1].after(ys[1] + impact * nudges[1])
        return pair, (*(x.mean(axis=0) for x in changes), *errors)

    fields = lax.scan(step, (first, first), (data, jnp.arange(outlook.horizon) == 0))[1]
    return outlook.masked(fields), moves


def _moments(law: Any) -> tuple[Array, Array]:
    """The mean, or else a centre; and the variance."""
    centre, spread = operations.centre_and_spread(law)
    with contextlib.suppress(NotImplementedError):
        mean, variance = (
            jnp.broadcast_to(f(law), centre.shape) for f in (marginals.mean, marginals.variance)
        )
        return jnp.where(jnp.isfinite(mean), mean, centre), jnp.nan_to_num(
            variance, nan=jnp.inf, posinf=jnp.inf
        )
    return centre, spread**2


def _root(law: Any) -> Float[Array, "n n"]:
    """The Cholesky factor of the covariance. An element with no variance has its scale instead."""
    scales = jnp.diag(operations.centre_and_spread(law)[1].ravel() ** 2)
    with contextlib.suppress(NotImplementedError):
        covariance = marginals.covariance(law)
        return clipped_root(jnp.where(jnp.isfinite(covariance), covariance, scales))
    return jnp.sqrt(scales)
