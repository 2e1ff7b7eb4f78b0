"""The moments and the distribution function of each component, for a distribution in canonical form.

An angle's moments are taken within half a turn of its direction. Whatever is not known raises
NotImplementedError.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from jaxfilter.distributions import circular, families, operations, support, tfp
from jaxfilter.distributions.base import Distribution, is_zero_constant
from jaxfilter.distributions.gaussian import IndependentNormal
from jaxfilter.numerics.arrays import as_float

Moments = tuple[Float[Array, "..."], Float[Array, "..."]]
_NUM_SCORES = 257
# A moment counts as infinite if the ends of the rule, or dropping every other node, move it by this share.
_MOST_DOUBT = 1e-2


def is_centred(law: Any) -> bool:
    """Whether the code proves that a distribution is even about zero."""
    if isinstance(law, Distribution):
        return isinstance(law, IndependentNormal) and is_zero_constant(law.loc)
    return type(law).__name__ in families.SYMMETRIC and is_zero_constant(law.parameters["loc"])


def mean(law: Any) -> Float[Array, "..."]:
    """The mean of each component."""
    name = tfp.family(law)
    if name in families.SYMMETRIC or name == "VonMises":
        # Unlike the family's own formula, this shows that the mean does not depend on the scale.
        exists = law.df > 1 if name == "StudentT" else True
        return jnp.where(exists, jnp.broadcast_to(law.loc, operations.value_shape(law)), jnp.nan)
    return _moment(law, 0)


def variance(law: Any) -> Float[Array, "..."]:
    """The variance of each component."""
    if tfp.family(law) == "VonMises":
        return jnp.broadcast_to(circular.von_mises_variance(law.concentration), operations.value_shape(law))
    if tfp.family(law) == "GammaGamma":
        # The family's own formula leaves out the spread about the mixed mean.
        shape, mixing = jnp.broadcast_arrays(law.concentration, law.mixing_concentration)
        exists = mixing > 2
        ratio = (shape + mixing - 1) / (shape * jnp.where(exists, mixing - 2, 1.0))
        return jnp.where(exists, mean(law) ** 2 * ratio, jnp.inf)
    return _moment(law, 1)


def _moment(law: Any, order: int) -> Float[Array, "..."]:
    if (listed := support.outcomes(law)) is not None:
        values, chances = jnp.broadcast_arrays(*listed)
        centre = jnp.sum(chances * values, axis=-1, keepdims=True)
        return jnp.sum(chances * (values - centre) ** 2, axis=-1) if order else centre[..., 0]
    try:
        with families.evaluating(law):
            found = law.variance() if order else law.mean()
    except NotImplementedError:
        if isinstance(law, Distribution) or tuple(law.event_shape):
            raise
        found = by_quadrature(law)[order]
    return jnp.broadcast_to(as_float(found), operations.value_shape(law))


def covariance(law: Any) -> Float[Array, "n n"]:
    """The covariance matrix, with a scalar as a vector of one."""
    if not tuple(law.event_shape):
        return jnp.diag(variance(law).ravel())
    if not hasattr(law, "covariance"):
        raise NotImplementedError(f"{type(law).__name__} has no covariance.")
    with families.evaluating(law):
        return as_float(law.covariance())


def by_quadrature(law: Any, function: Callable[[Array], Array] = as_float) -> Moments:
    """The mean and the variance of a function of each scalar component, from evenly spaced normal scores."""
    shape, normal = operations.value_shape(law), isinstance(law, IndependentNormal)
    if support.is_discrete(law):
        raise NotImplementedError("The moments of a function of a discrete distribution are not known.")
    # A probability nearer to one than these scores give would be rounded to it.
    reach = 12.0 if normal else 7.5 if jnp.result_type(float) == jnp.float64 else 5.0
    scores = as_float(np.linspace(-reach, reach, _NUM_SCORES))

    def at(score: Array) -> Array:
        z = jnp.full(shape, score)
        return function(law.from_standard(z) if normal else law.quantile(ndtr(z)))

    values = jax.vmap(at)(scores)
    weights = jax.nn.softmax(-(scores**2) / 2).reshape(-1, *[1] * (values.ndim - 1))

    def total(terms: Array, otherwise: float) -> Array:
        found = jnp.sum(terms, axis=0)
        doubt = jnp.abs(2 * jnp.sum(terms[::2], axis=0) - found) + 8 * (
            jnp.abs(terms[0]) + jnp.abs(terms[-1])
        )
        return jnp.where(doubt <= _MOST_DOUBT * jnp.sum(jnp.abs(terms), axis=0), found, otherwise)

    centre = jnp.sum(weights * values, axis=0)
    return total(weights * values, jnp.nan), total(weights * (values - centre[None]) ** 2, jnp.inf)


def cdf(law: Any, value: Array, unrolled: bool = False) -> Float[Array, "..."]:
    """The chance that each component is at most its entry. An angle's gains one a turn if `unrolled`."""
    if isinstance(law, Distribution):
        return law._marginal_cdf(value, unrolled)
    if tuple(law.event_shape):
        raise NotImplementedError(f"The components of {type(law).__name__} have no cdf.")
    if (listed := support.outcomes(law)) is not None:
        values, chances, value = jnp.broadcast_arrays(*listed, value[..., None])
        return jnp.sum(chances * (values <= value), axis=-1)
    if tfp.family(law) == "VonMises":
        return law.cdf(value) if unrolled else jnp.clip(law.cdf(value), 0.0, 1.0)
    return _tail(law, value, upper=False)


def survival(law: Any, value: Array) -> Float[Array, "..."]:
    """One minus `cdf` for scalar components, with the family's own accuracy in the upper tail."""
    if isinstance(law, Distribution):
        return law.survival_function(value)
    if support.is_discrete(law) or support.traits(law).circular:
        return 1 - cdf(law, value)
    return _tail(law, value, upper=True)


def _tail(law: Any, value: Array, upper: bool) -> Float[Array, "..."]:
    value = jnp.floor(value) if support.traits(law).whole else value
    inside, confined = support.confine(law, value)
    found = law.survival_function(confined) if upper else law.cdf(confined)
    if inside is None:
        return found
    beyond = jnp.greater(*jnp.broadcast_arrays(value, confined))
    return jnp.where(inside, found, beyond != upper)


def cdf_below(law: Any, value: Array) -> Float[Array, "..."]:
    """The chance that each component is less than its entry."""
    if tuple(law.event_shape):
        # The components have no masses to ask for, so this steps just past what counts as rounding.
        return cdf(law, value - 64 * jnp.finfo(value.dtype).eps * (jnp.abs(value) + 1))
    return cdf(law, value) - jnp.exp(operations.log_mass(law, value))
