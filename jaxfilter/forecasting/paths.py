"""Joint draws of the future, simulated from the model itself, and resampled at any known observations."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxfilter.core.datum import Datum, first_values
from jaxfilter.core.model import Model, observation_of, transition_of
from jaxfilter.core.structure import example_state
from jaxfilter.distributions import operations
from jaxfilter.distributions.gaussian import Gaussian
from jaxfilter.forecasting.outlook import Outlook
from jaxfilter.numerics import linalg
from jaxfilter.numerics.resampling import discrete
from jaxfilter.numerics.stacks import at
from jaxfilter.tracing import hoist

# A simulated distribution has the first number of paths, or so few as keep all their numbers to the third.
_MOST_PATHS, _LEAST_PATHS, _MOST_NUMBERS = 2**15, 2**12, 2**24


class Swarm(NamedTuple):
    """Paths at one time. `past` holds each one's last observations, if the model reads any."""

    states: Array
    past: Array | None

    @classmethod
    def of(cls, states: Array, u: PyTree, reads_past: bool) -> "Swarm":
        """Paths that share the past in `u`."""
        return cls(states, jnp.repeat(u.past[None], len(states), axis=0) if reads_past else None)

    def each(self, law_of: Callable[..., Any], model: Model, u: PyTree) -> Callable[["Swarm"], Any]:
        """One of the model's distributions, as a function of a single path."""
        return lambda one: law_of(model, one.states, with_past(u, one.past))

    def moved(self, model: Model, datum: Datum) -> "Swarm":
        """The paths with their next states."""
        drawn = operations.draw_each(self.each(transition_of, model, datum.u), self, cast(Array, datum.key))[
            0
        ]
        return self._replace(states=drawn.astype(self.states.dtype))

    def observations(self, model: Model, datum: Datum) -> Array:
        """A draw of each path's observation."""
        return operations.draw_each(
            self.each(observation_of, model, datum.u), self, cast(Array, datum.key), 1
        )[0]

    def after(self, y: Array) -> "Swarm":
        """The paths once these observations have joined their past."""
        return self if self.past is None else self._replace(past=jax.vmap(pushed)(self.past, y))


def with_past(u: PyTree, past: Array | None) -> PyTree:
    """One time's `u` for a path with this past."""
    return u if past is None else u._replace(past=past)


def pushed(past: Array, y: Array) -> Array:
    """The past of the time after `y`."""
    return jnp.concatenate([y[None].astype(past.dtype), past])[:-1]


def num_paths(outlook: Outlook) -> int:
    """How many paths stand for a distribution. It is the same whatever is forecast."""
    size = max(math.prod(outlook.structure.state_shape), math.prod(outlook.structure.observation.shape))
    return min(_MOST_PATHS, max(_LEAST_PATHS, _MOST_NUMBERS // (outlook.horizon * size)))


def simulated(outlook: Outlook, key: PRNGKeyArray, count: int) -> tuple[Array, Float[Array, ""]]:
    """Paths of what is forecast, before any last change of scale; and their effective number."""
    model, (start, later) = outlook.model, jax.random.split(key)
    rows, given = outlook.data(later), outlook.given
    if given is not None:
        filled = jnp.where(jnp.isnan(given), jnp.nan_to_num(first_values(given), nan=0.5)[None], given)
        rows = rows._replace(y=filled, observed=~jnp.isnan(given))
    states = outlook.belief.sample(start, count).astype(example_state(model).dtype)
    first = Swarm.of(states, at(rows.u, 0), outlook.past is not None)

    def move(swarm: Swarm, datum: Datum) -> tuple[Swarm, PyTree]:
        swarm, parents, possible = swarm.moved(model, datum), None, jnp.array(True)
        if given is not None:
            parents, possible = _survivors(swarm, model, datum)
            swarm = at(swarm, parents)
        y = swarm.observations(model, datum)
        if given is not None:
            law = swarm.each(observation_of, model, datum.u)
            y = jax.vmap(lambda one, y: _pinned(law(one), y, datum))(swarm, y)
        terms = jax.vmap(lambda x, y: outlook.term(x, y, datum.u))(swarm.states, y)
        return swarm.after(y), (terms, parents, possible)

    terms, parents, possible = lax.scan(hoist(move, first, at(rows, 0)), first, rows)[1]
    worth = jnp.asarray(count, float)
    if parents is not None:
        founders, lines = lax.scan(
            lambda line, up: (up[line], line), jnp.arange(count, dtype=jnp.int32), parents, reverse=True
        )
        terms = jnp.where(possible.all(), jax.vmap(lambda row, line: row[line])(terms, lines), jnp.nan)
        worth = jnp.where(
            possible.all(), 1 / jnp.sum((jnp.zeros(count).at[founders].add(1 / count)) ** 2), 0.0
        )
    return jnp.cumsum(terms, axis=0) if outlook.cumulative else terms, worth


def _survivors(swarm: Swarm, model: Model, datum: Datum) -> tuple[Int[Array, " n"], Array]:
    """The paths that go on, in proportion to the density of what is known; and whether any can."""
    law = swarm.each(observation_of, model, datum.u)
    logs = jax.vmap(lambda one: operations.log_density(law(one), datum.y, datum.observed))(swarm)
    weights, seen = jax.nn.softmax(logs), datum.observed.any()
    chosen = discrete.systematic(jax.random.fold_in(cast(Array, datum.key), 2), jnp.nan_to_num(weights))
    return jnp.where(seen, chosen, jnp.arange(len(logs), dtype=jnp.int32)), ~seen | jnp.isfinite(
        weights
    ).all()


def _pinned(law: Any, y: Array, datum: Datum) -> Array:
    """The draw `y` with its known components put in, and the others moved as normal errors imply."""
    if isinstance(law, Gaussian) and y.size > 1:
        seen, covariance = datum.observed, law.covariance()
        misses = jnp.linalg.solve(linalg.restrict(covariance, seen), jnp.where(seen, datum.y - y, 0.0))
        y += linalg.matvec(covariance, misses)
    return jnp.where(datum.observed, datum.y, y)
