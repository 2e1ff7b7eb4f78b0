"""The compiled computations behind a forecast's methods. Values come with the horizon first, then a list."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxfilter.core.datum import future_data
from jaxfilter.core.model import transition_of
from jaxfilter.core.opt_in.conditionally_gaussian import LatentMarkov
from jaxfilter.core.structure import example_state
from jaxfilter.distributions import operations
from jaxfilter.forecasting import quantiles, regions, scores
from jaxfilter.forecasting.chain import Chain, normal_paths
from jaxfilter.forecasting.law import Predictive, frozen
from jaxfilter.forecasting.outlook import Outlook, each_period, sweep
from jaxfilter.forecasting.paths import num_paths, simulated
from jaxfilter.numerics import noise
from jaxfilter.numerics.stacks import at
from jaxfilter.tracing import compiled, dependence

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
    if outlook.given is not None:
        raise ValueError("Given future observations, count the values of a finite state in states.sample.")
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
    """Joint draws. A flat direction, which leaves `mean` NaN, gives NaN."""
    if outlook.given is None:
        draws = simulated(outlook, key, count)[0]
    elif Chain(outlook, False).is_normal():
        draws = normal_paths(outlook, key, count)
    else:
        draws = simulated(outlook, key, max(count, num_paths(outlook)))[0]
        # Resampling leaves kin side by side.
        draws = draws[:, jax.random.permutation(jax.random.fold_in(key, 1), draws.shape[1])[:count]]
    if outlook.structure.diffuse:
        flat = jnp.isinf(outlook.belief.variance()).any() & jnp.isnan(mean)
        draws = jnp.where(flat[:, None], jnp.nan, draws)
    return outlook.masked(draws if outlook.factor is None else jnp.exp(outlook.factor * draws))
