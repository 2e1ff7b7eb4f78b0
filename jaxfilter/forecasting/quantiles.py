"""Quantiles of a predictive distribution, by a safeguarded Newton search with implicit gradients."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxfilter.distributions.gaussian import HALF_LOG_TWO_PI
from jaxfilter.forecasting.exponentiated import Exponentiated
from jaxfilter.forecasting.law import LANDMARK_SCORES, Axis, Predictive, each_component, frozen
from jaxfilter.forecasting.predictive import NormalPredictive
from jaxfilter.forecasting.sampled import SampledPredictive
from jaxfilter.numerics import noise
from jaxfilter.numerics.arrays import as_float, gradient_only
from jaxfilter.tracing import hoist

_MOST_STEPS, _NEWTON_STEPS, _REACH = 120, 20, 60.0


def single_normal(law: Predictive) -> tuple[Array, Array] | None:
    """The mean and the deviation of a normal distribution; None for any other."""
    if isinstance(law, NormalPredictive) and len(law.mixture.log_weights) == 1:
        _, locs, deviations = law.parts()
        return locs[0], deviations[0]
    return None


def quantiles(law: Predictive, p: Float[Array, " k"]) -> Float[Array, "k *value"]:
    """The least value of each component at which its distribution function reaches each of `p`."""
    if isinstance(law, Exponentiated):
        return jnp.exp(law.factor * quantiles(law.base, p))
    inner = (p > 0) & (p < 1)
    found = each_component(lambda marginal: _scalar(marginal, jnp.where(inner, p, 0.5)), law)
    ends = jnp.where(p == 0, -jnp.inf, jnp.where(p == 1, jnp.inf, jnp.nan))
    inner, ends = (jnp.broadcast_to(x, found.shape) for x in (inner, ends))
    return jnp.where(inner | jnp.isnan(found), found, ends).T


def _scalar(law: Predictive, p: Float[Array, " k"]) -> Float[Array, " k"]:
    if isinstance(law, SampledPredictive):
        return law.quantiles(p)
    if (normal := single_normal(law)) is not None:
        return normal[0] + normal[1] * noise.normal_quantile(p)
    roots, densities = _search(frozen(law), lax.stop_gradient(p))
    if law.discrete:
        return roots
    usable = densities > 0
    excess = gradient_only(jax.vmap(law.cdf)(roots) - p)
    return roots - jnp.where(usable, excess, 0.0) / jnp.where(usable, densities, 1.0)


def _search(law: Predictive, p: Float[Array, " k"]) -> tuple[Array, Array]:
    """The roots, and the density at each. With no density, the search is a bisection."""
    landmarks = law.landmarks()
    axis, eps = Axis.through(landmarks), float(jnp.finfo(p.dtype).eps)
    smooth, whole = law.has_marginals and not law.discrete, law.whole

    def evaluate(y: Array) -> tuple[Array, Array]:
        return jax.vmap(law.cdf)(y), jnp.exp(law.log_densities(y)) if smooth else jnp.zeros_like(y)

    lean, target = hoist(evaluate, p), noise.normal_quantile(p)

    def improve(state: PyTree) -> PyTree:
        count, done, (t, low, high, _, _) = state
        y = axis.value(t)
        level, density = lean(y)
        low, high = jnp.where(level < p, t, low), jnp.where(level < p, high, t)
        # Newton's step is for the normal score of the level, which is close to linear.
        score = noise.normal_quantile(level)
        step = (target - score) * jnp.exp(-(score**2) / 2 - HALF_LOG_TWO_PI) / (density * axis.slope(t))
        good = (t + step > low) & (t + step < high) & (count < _NEWTON_STEPS)
        stride = jnp.maximum(jnp.abs(t), 1.0)
        following = t + jnp.clip(jnp.where(good, step, (low + high) / 2 - t), -stride, stride)
        top = axis.value(high)
        hit = (density > 0) & ((jnp.abs(step) < 8 * eps * stride) | (jnp.abs(level - p) <= 4 * eps * p))
        closed = top - axis.value(low) < (1.0 if whole else 4 * eps * (jnp.abs(top) + axis.spread))
        root = jnp.where(jnp.isnan(level), jnp.nan, jnp.where(hit, y, top))
        new = (following, low, high, root, density)
        kept = tuple(jnp.where(done, old, x) for old, x in zip(state[2], new, strict=True))
        return count + 1, done | hit | closed | jnp.isnan(level), kept

    guess = jnp.interp(target, as_float(LANDMARK_SCORES), axis.position(landmarks))
    reach = jnp.full_like(p, _REACH)
    start = (0, jnp.zeros(p.shape, bool), (guess, -reach, reach, jnp.zeros_like(p), jnp.zeros_like(p)))
    *_, roots, densities = lax.while_loop(lambda s: (s[0] < _MOST_STEPS) & ~jnp.all(s[1]), improve, start)[2]
    return jnp.floor(roots) if whole else roots, densities
