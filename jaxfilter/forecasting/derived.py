"""The distributions of a forecast that has a `View`: in closed form where that can be, or else from paths."""

import contextlib
import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from jaxfilter.core.model import observation_of
from jaxfilter.core.structure import example_state
from jaxfilter.distributions import marginals
from jaxfilter.forecasting import paths
from jaxfilter.forecasting.chain import Chain, normal_laws
from jaxfilter.forecasting.law import Predictive
from jaxfilter.forecasting.moments import Moments, first_look
from jaxfilter.forecasting.outlook import Outlook
from jaxfilter.forecasting.sampled import SampledPredictive
from jaxfilter.forecasting.view import View
from jaxfilter.numerics.arrays import refusing_gradient
from jaxfilter.numerics.stacks import at


def derived_look(outlook: Outlook) -> tuple[Moments, Predictive]:
    """The mean and the variance at each future time, and the outlook's `laws`."""
    if Chain(outlook, True).is_normal():
        normals = normal_laws(outlook)
        mean, variance = lax.map(
            lambda law: (outlook.scaled(law).mean(), outlook.scaled(law).variance()), normals
        )
        return outlook.masked((mean, jnp.where(jnp.isnan(mean), jnp.inf, variance))), normals
    view, structure, target = outlook.view, outlook.structure, outlook.target
    assert view is not None
    moves = structure.transition.reparameterised and (
        structure.observation.reparameterised or not outlook.needs_observations
    )
    if view.given is not None or not moves:
        outlook = jax.tree.map(lambda x: _not_differentiable(x) if eqx.is_inexact_array(x) else x, outlook)
    draws, worth = paths.simulated(outlook, outlook.key, paths.num_paths(outlook))
    plain_mean, no_mean, no_variance, flat = _from_plain_forecast(outlook, view)
    draws = jnp.where(flat[:, None], jnp.nan, draws)
    scaled = draws if outlook.factor is None else jnp.exp(outlook.factor * draws)
    mean = jnp.where(no_mean, jnp.nan, scaled.mean(axis=1) if plain_mean is None else plain_mean)
    if outlook.factor is not None or view.factor is not None:
        mean = jnp.where(no_variance & ~flat, jnp.inf, mean)
    variance = jnp.where(no_variance | ~jnp.isfinite(mean), jnp.inf, scaled.var(axis=1))
    laws = SampledPredictive(
        jnp.sort(draws, axis=1), jnp.full(len(draws), worth), target.discrete, target._traits.whole
    )
    return outlook.masked((mean, variance)), laws


_not_differentiable = refusing_gradient(
    "This forecast comes from paths that are resampled or discrete, so it has no gradient. A plain "
    "forecast has one, and so has any forecast of a linear Gaussian model."
)


def _from_plain_forecast(outlook: Outlook, view: View) -> tuple[Any, ...]:
    """What draws cannot show: the mean if it follows from the plain forecast's; where there is no mean and
    no variance; and where a flat prior leaves no distribution at all."""
    of_states = outlook.of_states or view.component is not None
    mean, variance = first_look(dataclasses.replace(outlook, view=None, factor=None, of_states=of_states))[0]
    lacks: Any = jnp.isnan(mean), jnp.isinf(variance)
    flat = lacks[0] & jnp.isinf(outlook.belief.variance()).any() & outlook.structure.diffuse
    if view.given is not None:
        lacks = _given(outlook, view.given, lacks, of_states)
        flat |= outlook.structure.diffuse & jnp.isinf(outlook.belief.variance()).any()
    found: Any = (*lacks, flat)
    if view.component is not None:
        found = jax.vmap(lambda u, *rows: _inherited(outlook, u, rows))(outlook.data(outlook.key).u, *found)
    if view.cumulative:
        found = tuple(jnp.cumsum(each, axis=0) > 0 for each in found)
    is_sum = view.given is view.component is view.factor is outlook.factor is None
    return jnp.cumsum(mean, axis=0) if is_sum else None, *found


def _given(outlook: Outlook, given: Array, lacks: PyTree, of_states: bool) -> PyTree:
    """Up to the last time that is wholly known, only an observation's own error can have heavy tails."""
    known = ~jnp.isnan(given)
    pinned = jnp.cumsum(known.reshape(len(known), -1).all(axis=1)[::-1])[::-1] > 0
    own: Any = (False, False)
    if not of_states:
        with contextlib.suppress(NotImplementedError):
            law = observation_of(
                outlook.model,
                outlook.belief.mean().astype(example_state(outlook.model).dtype),
                at(outlook.data(outlook.key).u, 0),
            )
            own = ~jnp.isfinite(marginals.mean(law))[None], ~jnp.isfinite(marginals.variance(law))[None]
    pinned = pinned.reshape(-1, *[1] * (lacks[0].ndim - 1))
    return tuple(jnp.where(pinned, a, b) & (of_states or ~known) for a, b in zip(own, lacks, strict=True))


def _inherited(outlook: Outlook, u: PyTree, rows: tuple[Bool[Array, "*state"], ...]) -> tuple[Array, ...]:
    """For each mask over the state, the elements of the component that depend on a marked one."""
    shape, like = outlook.target.shape, example_state(outlook.model)
    if not eqx.is_inexact_array(like):
        return tuple(jnp.broadcast_to(row.any(), shape) for row in rows)
    # Away from zero, so that a product or a square shows its slope.
    x = jnp.nan_to_num(outlook.belief.mean()).reshape(like.shape) + 0.1
    slopes = jax.jacfwd(lambda x: outlook.term(x, x, u))(x).reshape(math.prod(shape), -1)
    return tuple(jnp.any((slopes != 0) & row.reshape(1, -1), axis=1).reshape(shape) for row in rows)
