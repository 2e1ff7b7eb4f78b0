"""The compiled computations behind a forecast's methods. Values come with the horizon first, then a list."""

from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxfilter.core.datum import Datum, future_data
from jaxfilter.core.model import observation_of, transition_of
from jaxfilter.core.structure import example_state
from jaxfilter.distributions import operations
from jaxfilter.forecasting import quantiles, regions, scores
from jaxfilter.forecasting.law import Predictive, frozen
from jaxfilter.forecasting.outlook import Outlook, each_period
from jaxfilter.numerics import noise
from jaxfilter.tracing import hoist

# More values than this are taken in batches, since each meets thousands of nodes.
_BATCH = 1024


@eqx.filter_jit
def ask(question: Callable[..., PyTree], outlook: Outlook, own: tuple[Any, ...], *shared: Any) -> PyTree:
    """`question(outlook, *own, *shared)`, mapped over any axes that `vmap` gave `outlook` and `own`."""

    def answer(outlook: Outlook, own: tuple[Any, ...]) -> PyTree:
        return question(outlook, *own, *shared)

    for _ in range(outlook.usable.ndim):
        answer = eqx.filter_vmap(answer)
    return answer(outlook, own)


def _over(function: Callable[[Array], Array], values: Array) -> Array:
    return (
        jax.vmap(function)(values) if len(values) <= _BATCH else lax.map(function, values, batch_size=_BATCH)
    )


def _filled(law: Predictive, y: Float[Array, "k *value"]) -> Array:
    """The values with a typical one in place of each that is not finite, which keeps gradients finite."""
    landmarks = frozen(law).landmarks()
    typical = jnp.nan_to_num(landmarks[len(landmarks) // 2])
    return jnp.where(jnp.isfinite(y), y, (jnp.round(typical) if law.whole else typical)[None])


def log_prob_of(law: Predictive, y: Float[Array, "k *value"]) -> Float[Array, " k"]:
    """The joint log density of the components that are not NaN; NaN if all are."""
    observed, rows = ~jnp.isnan(y), y.reshape(len(y), -1)
    found = _over(lambda item: law.log_prob(item[0], item[1] > 0), jnp.stack([_filled(law, y), observed], 1))
    found = jnp.where(jnp.isinf(rows).any(axis=1), -jnp.inf, found)
    return jnp.where(jnp.isnan(rows).all(axis=1), jnp.nan, found)


def cdf_of(law: Predictive, y: Float[Array, "k *value"], key: PRNGKeyArray | None = None) -> Array:
    """The distribution function. With a key, a level drawn evenly within its jump."""
    values = _filled(law, y)
    found = _over(law.cdf, values)
    if key is not None and law.discrete:
        found -= noise.uniform(key, y.shape) * (found - _over(law.cdf_below, values))
    return jnp.where(jnp.isfinite(y), found, jnp.where(jnp.isnan(y), jnp.nan, y > 0))


def scores_of(law: Predictive, y: Float[Array, "k *value"]) -> scores.Scores:
    """The scores, which are NaN where the outcome is not finite."""
    return jax.tree.map(lambda x: jnp.where(jnp.isfinite(y), x, jnp.nan), scores.scores(law, _filled(law, y)))


def log_prob(outlook: Outlook, y: Array) -> Array:
    return each_period(outlook, log_prob_of, y)


def cdf(outlook: Outlook, y: Array, key: PRNGKeyArray | None = None) -> Array:
    return each_period(outlook, cdf_of, y, None if key is None else jax.random.split(key, outlook.horizon))


def score(outlook: Outlook, y: Array) -> scores.Scores:
    return each_period(outlook, scores_of, y)


def quantile(outlook: Outlook, p: Float[Array, " k"]) -> Array:
    return each_period(outlook, lambda law: quantiles.quantiles(law, p))


def region(outlook: Outlook, level: Float[Array, ""], room: int) -> regions.Region:
    return each_period(outlook, lambda law: regions.highest_density(law, level, room))


def paths(outlook: Outlook, mean: Array, key: PRNGKeyArray, count: int) -> Array:
    """Joint draws, simulated from the model itself. A flat direction, which leaves `mean` NaN, gives NaN."""
    model, (start, later) = outlook.model, jax.random.split(key)
    first = outlook.belief.sample(start, count).astype(example_state(model).dtype)

    def move(states: Array, datum: Datum) -> tuple[Array, Array]:
        u, key = datum.u, cast(Array, datum.key)
        states = operations.draw_each(lambda x: transition_of(model, x, u), states, key)[0].astype(
            first.dtype
        )
        if outlook.of_states:
            return states, states
        return states, operations.draw_each(lambda x: observation_of(model, x, u), states, key, stream=1)[0]

    rows = future_data(outlook.structure, outlook.horizon, outlook.inputs, later)
    draws = lax.scan(hoist(move, first, jax.tree.map(lambda x: x[0], rows)), first, rows)[1].astype(float)
    if outlook.structure.diffuse:
        flat = jnp.isinf(outlook.belief.variance()).any() & jnp.isnan(mean)
        draws = jnp.where(flat[:, None], jnp.nan, draws)
    return outlook.masked(draws if outlook.factor is None else jnp.exp(outlook.factor * draws))
