"""One observation's update with a Gaussian or a piecewise sampler."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxfilter.engine.codes import Code
from jaxfilter.engine.status import flag
from jaxfilter.filters.eis import draws
from jaxfilter.filters.eis.normal import Normal, Points, Values, standard_log_density
from jaxfilter.filters.eis.piecewise import Piecewise, first_knots, fit_piecewise
from jaxfilter.filters.eis.predictive import Predictive
from jaxfilter.filters.eis.regression import design, fit_normal, search
from jaxfilter.filters.eis.sample import INFLATION, ImportanceSample, add_guarded, examine
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.log_weights import normalise

# The filter warns when, on average over its draws, one ancestor gives more than this share of the density.
_MOST_RELIANCE = 0.75
_TAIL_DRAWS = 32


class Sizes(NamedTuple):
    """The paper's N, R and S, and the number of steps towards the fixed point."""

    draws: int
    nodes: int
    ancestors: int
    iterations: int


class Posterior(NamedTuple):
    """The filtered distribution, in the forms from which the next prediction is made."""

    sample: ImportanceSample
    ancestors: Points
    log_weights: Values
    """The ancestors' weights."""
    sampler: PyTree


class Update(NamedTuple):
    posterior: Posterior
    increment: Float[Array, ""]
    warning: Int[Array, ""]


def _target(predictive: Predictive, likelihood: Callable[[Points], Values]) -> Callable[[Points], Values]:
    return lambda z: add_guarded(predictive.log_density(z), likelihood, predictive.frame.place(z))


def _flag_reliance(predictive: Predictive, z: Points, log_weights: Values, otherwise: Array) -> Array:
    if predictive.reliance is None:
        return otherwise
    shares, weights = predictive.reliance(z), jnp.exp(log_weights)
    relied = jnp.sum(jnp.where(weights > 0, weights * shares, 0.0))
    return flag(relied > _MOST_RELIANCE, Code.FEW_ANCESTORS, otherwise)


def as_ancestors(points: Points, log_weights: Values, weigh: bool = True) -> tuple[Points, Values]:
    """Normalised or equal weights. Points that count for nothing move to where the model is defined."""
    log_weights = normalise(log_weights if weigh else jnp.where(log_weights > -jnp.inf, 0.0, -jnp.inf))[0]
    used = log_weights > -80
    points = jnp.where(used[:, None], points, points[jnp.argmax(log_weights)][None])
    return points, jnp.where(used, log_weights, -80.0)


def gaussian_update(
    predictive: Predictive,
    likelihood: Callable[[Points], Values],
    sizes: Sizes,
    key: PRNGKeyArray,
    weigh: bool,
) -> Update:
    """The update with a Gaussian sampler. The ancestors keep their weights if told to `weigh` them."""
    log_target, size = _target(predictive, likelihood), len(predictive.frame.mean)
    plan = design(size, sizes.nodes)
    sampler, _, doubt = fit_normal(log_target, plan, sizes.iterations, search(log_target, plan))

    own, far = draws.normals(key, sizes.draws, size, 0), INFLATION * as_float(plan.nodes)
    noise = jnp.concatenate([own, far])
    z = sampler.place(noise)
    ratios = log_target(z) - standard_log_density(noise) + sampler.log_volume()
    log_weights, total, _ = normalise(ratios[: sizes.draws])
    increment = total - math.log(sizes.draws)

    points = predictive.frame.place(z[: sizes.draws])
    shares = standard_log_density(far) - standard_log_density(far / INFLATION) + size * math.log(INFLATION)
    sample, warning = examine(points, log_weights, ratios[sizes.draws :] - increment, shares)
    some = min(sizes.draws, _TAIL_DRAWS)
    warning = _flag_reliance(predictive, z[:some], normalise(log_weights[:some])[0], warning)
    ancestors = as_ancestors(points[: sizes.ancestors], log_weights[: sizes.ancestors], weigh)
    posterior = Posterior(sample, *ancestors, predictive.frame.compose(sampler))
    return Update(posterior, increment, flag(doubt > 0, Code.NO_SAMPLER, warning))


def blank_posterior(sizes: Sizes, shape: tuple[int, ...]) -> Posterior:
    """Zeros in the form that `piecewise_update` gives for a state of this shape."""
    sample = ImportanceSample(
        jnp.zeros(sizes.draws), jnp.zeros((sizes.draws, *shape)), jnp.zeros(()), jnp.zeros(())
    )
    knots = jnp.zeros(sizes.nodes + 1)
    sampler = Piecewise(knots, knots, knots[1:]), Normal.standard(1)
    return Posterior(sample, jnp.zeros((sizes.ancestors, 1)), jnp.zeros(sizes.ancestors), sampler)


def piecewise_update(
    predictive: Predictive,
    likelihood: Callable[[Points], Values],
    sizes: Sizes,
    key: PRNGKeyArray,
    weigh: bool,
) -> Update:
    """The update with a piecewise sampler. The ancestors keep their weights if told to `weigh` them."""
    log_target = _target(predictive, likelihood)
    sampler = fit_piecewise(lambda z: log_target(z[:, None]), first_knots(sizes.nodes), sizes.iterations)

    levels = (jnp.arange(_TAIL_DRAWS) + 0.5) / _TAIL_DRAWS
    found, densities = sampler.quantile(jnp.concatenate([draws.stratified(key, sizes.draws, 0), levels]))
    near, near_densities = lax.stop_gradient((found[sizes.draws :], densities[sizes.draws :]))
    far = near[_TAIL_DRAWS // 2] + INFLATION * (near - near[_TAIL_DRAWS // 2])
    far_densities = lax.stop_gradient(sampler.log_density(far))
    old, log_lengths = sampler.cover(draws.offsets(key, sizes.ancestors, 1))

    z = jnp.concatenate([found[: sizes.draws], old, far])[:, None]
    cuts = [sizes.draws, sizes.draws + sizes.ancestors]
    values, old_values, far_values = jnp.split(log_target(z), cuts)
    points, old_points, _ = jnp.split(predictive.frame.place(z), cuts)
    log_weights, total, _ = normalise(values - densities[: sizes.draws])
    increment = total - math.log(sizes.draws)

    shares = far_densities - near_densities + math.log(INFLATION)
    sample, warning = examine(points, log_weights, far_values - far_densities - increment, shares)
    warning = _flag_reliance(predictive, near[:, None], jnp.full(len(near), -math.log(len(near))), warning)
    if not weigh:
        old_values = jnp.where(old_values > -jnp.inf, sampler.log_density(old), -jnp.inf)
    posterior = Posterior(
        sample, *as_ancestors(old_points, old_values + log_lengths), (sampler, predictive.frame)
    )
    return Update(posterior, increment, warning)
