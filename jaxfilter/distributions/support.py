"""Supports that TensorFlow Probability does not enforce.

Outside them its log densities are NaN or, as for `Exponential` at -1 and `Poisson` at 1.5, finite and wrong.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfilter.distributions.base import Distribution

_NON_NEGATIVE = frozenset({"Chi", "Chi2", "Exponential", "Gamma", "NoncentralChi2", "Weibull"})
_POSITIVE = frozenset({"InverseGamma", "InverseGaussian", "LogLogistic", "LogNormal"})
_UNIT = frozenset({"Beta", "Kumaraswamy", "LogitNormal"})
_COUNTS = frozenset({"Geometric", "NegativeBinomial", "Poisson"})
_BOUNDED_COUNTS = frozenset({"Bernoulli", "BetaBinomial", "Binomial", "Categorical", "ProbitBernoulli"})
_OTHER_DISCRETE = frozenset(
    {"DirichletMultinomial", "Empirical", "FiniteDiscrete", "Multinomial", "OneHotCategorical"}
    | {"OrderedLogistic", "QuantizedDistribution", "Skellam", "ZeroInflatedNegativeBinomial", "Zipf"}
)


def is_discrete(distribution: Any) -> bool:
    """Whether the distribution lives on a countable set."""
    if isinstance(distribution, Distribution):
        return distribution.discrete
    name = type(distribution).__name__
    if name == "MixtureSameFamily":
        return is_discrete(distribution.components_distribution)
    return name in _COUNTS | _BOUNDED_COUNTS | _OTHER_DISCRETE


def confine(distribution: Any, value: Array) -> tuple[Bool[Array, "..."] | None, Float[Array, "..."]]:
    """Where `value` is in the support (None if there is no need to ask), and `value` moved into it."""
    name = type(distribution).__name__
    if name in _NON_NEGATIVE:
        inside, stand_in = value >= 0, 1.0
    elif name in _POSITIVE:
        inside, stand_in = value > 0, 1.0
    elif name in _UNIT:
        inside, stand_in = (value >= 0) & (value <= 1), 0.5
    elif name in _COUNTS | _BOUNDED_COUNTS:
        inside, stand_in = (value >= 0) & (value == jnp.round(value)), 0
        if name in _BOUNDED_COUNTS:
            inside &= value <= _largest_count(distribution)
    else:
        return None, value
    return inside, jnp.where(inside, value, stand_in)


def _largest_count(distribution: Any) -> Any:
    if type(distribution).__name__ == "Categorical":
        return distribution.logits_parameter().shape[-1] - 1
    return getattr(distribution, "total_count", 1)
