"""The compiled computations behind a forecast's methods. Values come with the horizon first, then a list."""

import dataclasses
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxfilter.core.context import with_observation
from jaxfilter.core.datum import Datum, future_data
from jaxfilter.core.model import observation_of, transition_of
from jaxfilter.core.opt_in.conditionally_gaussian import LatentMarkov
from jaxfilter.core.structure import example_state
from jaxfilter.distributions import operations
from jaxfilter.forecasting import quantiles, regions, scores
from jaxfilter.forecasting.law import Predictive, frozen
from jaxfilter.forecasting.outlook import Outlook, each_period, sweep
from jaxfilter.numerics import noise
from jaxfilter.numerics.stacks import at
from jaxfilter.tracing import compiled, dependence, hoist

# More values than this are taken in batches, since each meets thousands of nodes.
_BATCH = 1024


@compiled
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


def probabilities(outlook: Outlook) -> tuple[Array, ...]:
    """Those of the finite variables. Later observations are not needed unless their chain reads them."""
    if outlook.feeds_back:
        if _chain_reads_past(outlook):
            raise ValueError(
                "The regimes of this model depend on observations that are yet to be made, so their "
                "probabilities are exact only for horizon=1. Further on, count them in states.sample."
            )
        outlook = dataclasses.replace(outlook, past=None)
    return sweep(outlook, lambda period, *_: (None, period.after._probabilities()))


def _chain_reads_past(outlook: Outlook) -> bool:
    model, x = outlook.model, example_state(outlook.model)
    u = at(future_data(outlook.structure, outlook.horizon, outlook.inputs, outlook.key).u, 0)

    def move(past: Array) -> list[Array]:
        own = u._replace(past=past)
        if isinstance(model, LatentMarkov) and (z := model.split(x)[1]) is not None:
            return operations.arrays_in(model._latent_law(z, own))
        return operations.arrays_in(transition_of(model, x, own))

    return any(dependence(move, u.past))


def paths(outlook: Outlook, mean: Array, key: PRNGKeyArray, count: int) -> Array:
    """Joint draws, simulated from the model itself. A flat direction, which leaves `mean` NaN, gives NaN."""
    model, (start, later) = outlook.model, jax.random.split(key)
    first = outlook.belief.sample(start, count).astype(example_state(model).dtype)

    rows = future_data(outlook.structure, outlook.horizon, outlook.inputs, later, outlook.past)
    head = at(rows, 0)

    def move(carry: PyTree, datum: Datum) -> tuple[PyTree, Array]:
        """`past` holds each path's own last observations, if the model reads any."""
        (states, past), key = carry, cast(Array, datum.key)

        def own(past: PyTree) -> PyTree:
            return datum.u if past is None else datum.u._replace(past=past[0], known=past[1])

        def draw(law_of: Callable[..., Any], states: Array, stream: int) -> Array:
            return operations.draw_each(
                lambda a: law_of(model, a[0], own(a[1])), (states, past), key, stream
            )[0]

        states = draw(transition_of, states, 0).astype(first.dtype)
        y = draw(observation_of, states, 1)
        if past is not None:
            past = jax.vmap(lambda past, y: with_observation(own(past), y, datum.u)[1:3])(past, y)
        return (states, past), states if outlook.of_states else y

    copies = None if outlook.past is None else tuple(jnp.repeat(x[None], count, axis=0) for x in head.u[1:3])
    draws = lax.scan(hoist(move, (first, copies), head), (first, copies), rows)[1].astype(float)
    if outlook.structure.diffuse:
        flat = jnp.isinf(outlook.belief.variance()).any() & jnp.isnan(mean)
        draws = jnp.where(flat[:, None], jnp.nan, draws)
    return outlook.masked(draws if outlook.factor is None else jnp.exp(outlook.factor * draws))
