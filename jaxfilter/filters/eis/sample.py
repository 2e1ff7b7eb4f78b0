"""The filter's belief, and the tests of its weights."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfilter.beliefs.particles import Particles
from jaxfilter.engine.codes import Code
from jaxfilter.engine.status import flag
from jaxfilter.filters.eis.normal import Points, Values

INFLATION = 2.0
"""The tail test multiplies the sampler's deviation by this, and so its variance by four."""
# The filter warns when the effective share of its draws is below this...
_LEAST_SHARE = 0.25
# ...and when inflation multiplies the weights' variance by more than this, and it matters: the inflated
# draws find more than the given probability where the weights are over ten times their mean.
_THIN_RATIO, _STARVED_PROBABILITY = 10.0, 0.03
# A term this far below the largest, in logs, counts for nothing.
_NEGLIGIBLE = 1e3


class ImportanceSample(Particles):
    """The weighted draws of `EIS` at one time."""

    weight_spread: Float[Array, ""]
    """The standard deviation of the weights over their mean."""
    tail_ratio: Float[Array, ""]
    """The weights' variance as draws of four times the sampler's variance find it, over that found by its
    own draws (DeJong et al. 2007, section 4.1). Far above one, it shows that the sampler's tails are thin."""


def examine(
    points: Array, log_weights: Values, far_log_weights: Values, far_log_shares: Values
) -> tuple[ImportanceSample, Int[Array, ""]]:
    """The belief and a warning code.

    Args:
        points: The sampler's draws.
        log_weights: Their log weights, which sum to one.
        far_log_weights: The log of the normalised target over the sampler, at the inflated draws.
        far_log_shares: The log of the sampler over the inflated sampler there.
    """
    own, far, shares = lax.stop_gradient((log_weights, far_log_weights, far_log_shares))
    variance = jnp.mean(jnp.expm1(own + math.log(len(own))) ** 2)
    terms = (jnp.exp(jnp.minimum(far + shares / 2, 30.0)) - jnp.exp(shares / 2)) ** 2
    far_variance = jnp.mean(jnp.where(jnp.isnan(terms), 0.0, terms))
    rounding = jnp.finfo(own.dtype).eps
    ratio = (far_variance + rounding) / (variance + rounding)
    starved = jnp.mean(jnp.where(far > math.log(10), jnp.exp(far + shares), 0.0))
    warning = flag((ratio > _THIN_RATIO) & (starved > _STARVED_PROBABILITY), Code.THIN_TAILS)
    warning = flag(1 / (1 + variance) < _LEAST_SHARE, Code.UNEVEN_WEIGHTS, warning)
    return ImportanceSample(log_weights, points, jnp.sqrt(variance), ratio), warning


def add_guarded(base: Values, term: Callable[[Points], Values], points: Points) -> Values:
    """`base + term(points)`, with no gradient through the term where the sum is negligible.

    A search looks at states far out, where a model may overflow: zero times its gradient there is NaN.
    """
    plain = lax.stop_gradient(term(lax.stop_gradient(points)))
    total = lax.stop_gradient(base) + plain
    total = jnp.where(jnp.isfinite(total), total, -jnp.inf)
    matters = total > jnp.max(total) - _NEGLIGIBLE
    safe = jnp.where(matters[:, None], points, points[jnp.argmax(total)][None])
    result = base + jnp.where(matters, term(safe), plain)
    # A NaN is outside the support, unless no point is inside: then it is a failure, to be reported.
    return jnp.where(jnp.isfinite(total) | ~jnp.any(jnp.isfinite(total)), result, -jnp.inf)
