"""Supports that TensorFlow Probability does not enforce.

Outside them its log densities are NaN or, as for `Exponential` at -1 and `Poisson` at 1.5, finite and wrong.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxfilter.distributions import families, tfp
from jaxfilter.distributions.base import Distribution
from jaxfilter.distributions.traits import Traits
from jaxfilter.numerics.arrays import as_float

# Shares and directions are recorded to a few digits, so their sums and lengths miss one by up to this.
_ROUNDING = 0.05


class Range(NamedTuple):
    """The ends of a scalar's support; None where it has none."""

    low: Any = None
    high: Any = None
    closed: bool = True


def traits(distribution: Any) -> Traits:
    """What is known of a distribution in canonical form."""
    if isinstance(distribution, Distribution):
        return distribution._traits()
    return families.traits_of(distribution, [traits(law) for law in families.members(distribution)])


def is_discrete(distribution: Any) -> bool:
    """Whether some values have a probability of their own."""
    return distribution.discrete if isinstance(distribution, Distribution) else traits(distribution).atoms


def range_of(law: Any) -> Range | None:
    """The ends of one of TensorFlow Probability's scalar families; None if no value needs a check."""
    name = tfp.family(law)
    if name in families.NON_NEGATIVE | families.COUNTS | families.POSITIVE:
        return Range(0, closed=name not in families.POSITIVE)
    if name in families.UNIT | families.BINARY | families.OPEN_UNIT:
        return Range(0, 1, closed=name not in families.OPEN_UNIT)
    if name in families.INTERVAL or name == "QuantizedDistribution":
        return Range(law.low, law.high)
    if name in families.TRIALS:
        return Range(0, law.total_count)
    if name in families.CLASSES and (listed := outcomes(law)) is not None:
        return Range(0, len(listed[0]) - 1)
    if name in ("GeneralizedExtremeValue", "GeneralizedPareto"):
        shape = law.concentration
        end = law.loc - law.scale / jnp.where(shape == 0, 1.0, shape)
        high = jnp.where(shape < 0, end, jnp.inf)
        if name == "GeneralizedPareto":
            return Range(law.loc, high)
        return Range(jnp.where(shape > 0, end, -jnp.inf), high, closed=False)
    if name in ("HalfCauchy", "HalfStudentT", "Pareto"):
        return Range(law.scale if name == "Pareto" else law.loc)
    return {"Skellam": Range(), "Zipf": Range(1)}.get(name)


def confine(distribution: Any, value: Array) -> tuple[Bool[Array, "..."] | None, Float[Array, "..."]]:
    """Where `value` is in the support (None if there is no need to ask), and `value` moved into it."""
    if isinstance(distribution, Distribution):
        return None, value
    if (ends := range_of(distribution)) is None:
        return _confine_vector(distribution, value)
    whole = traits(distribution).whole
    inside = value == jnp.round(value) if whole else jnp.ones(jnp.shape(value), bool)
    if ends.low is not None:
        inside &= _precedes(ends.low, value, ends.closed)
    if ends.high is not None:
        inside &= _precedes(value, ends.high, ends.closed)
    return inside, jnp.where(inside, value, _interior(ends, whole))


def _precedes(first: ArrayLike, second: ArrayLike, or_equals: bool) -> Bool[Array, "..."]:
    first, second = jnp.broadcast_arrays(first, second)
    return first <= second if or_equals else first < second


def _interior(ends: Range, whole: bool) -> Any:
    """A value at which the log density and its gradient are finite."""
    if whole:
        return next((end for end in ends[:2] if end is not None), 0)
    low, high = ends.low, math.inf if ends.high is None else ends.high
    if isinstance(low, int) and isinstance(high, int | float):
        return min(low + 1.0, (low + high) / 2)
    low, high = jnp.broadcast_arrays(low, high)
    above = jnp.where(high < jnp.inf, (low + high) / 2, low + jnp.maximum(jnp.abs(low), 1.0))
    return jnp.where(low > -jnp.inf, above, jnp.where(high < jnp.inf, high - 1.0, 0.0))


def _confine_vector(law: Any, value: Array) -> tuple[Bool[Array, "..."] | None, Float[Array, "..."]]:
    name = tfp.family(law)
    if len(inner := families.members(law)) == 1 and traits(inner[0]).fixed_support:
        return _confine_members(law, inner[0], value)
    if len(law.event_shape) != 1:
        return None, value
    size = law.event_shape[0]
    places, total = jnp.broadcast_to(jnp.arange(size), value.shape), jnp.sum(value, axis=-1, keepdims=True)
    stand_in: Any
    if name in families.TALLIES:
        count = jnp.broadcast_to(getattr(law, "total_count", 1), value.shape[:-1])[..., None]
        fits, stand_in = (value >= 0) & (value == jnp.round(value)) & (total == count), count * (places == 0)
    elif name in families.SIMPLEX:
        fits, stand_in = (value >= 0) & (jnp.abs(total - 1) <= _ROUNDING), 1 / size
    elif name in families.SPHERE:
        fits, stand_in = jnp.abs(jnp.linalg.norm(value, axis=-1, keepdims=True) - 1) <= _ROUNDING, size**-0.5
    elif name == "ExpRelaxedOneHotCategorical":
        fits, stand_in = jnp.abs(jnp.exp(value).sum(axis=-1, keepdims=True) - 1) <= _ROUNDING, -math.log(size)
    elif name == "PlackettLuce":
        fits, stand_in = jnp.sort(value, axis=-1) == places, places
    elif name == "DeterminantalPointProcess":
        fits, stand_in = (value == 0) | (value == 1), 0
    else:
        return None, value
    inside = jnp.all(fits, axis=-1)
    return inside, jnp.where(inside[..., None], value, stand_in)


def _confine_members(law: Any, member: Any, value: Array) -> tuple[Array | None, Float[Array, "..."]]:
    inside, moved = confine(member, value)
    if inside is None:
        return None, value
    if tfp.family(law) == "Masked":
        return inside | ~jnp.broadcast_to(law.validity_mask, inside.shape), moved
    return jnp.all(inside, axis=tuple(range(len(member.event_shape) - len(law.event_shape), 0))), moved


def outcomes(law: Any) -> tuple[Array, Array] | None:
    """The values of a scalar family that lists them, and their probabilities, along a last axis."""
    name = tfp.family(law)
    if name in families.CLASSES:
        chances = law.probs_parameter() if name == "Categorical" else law.categorical_probs()
        return as_float(jnp.arange(chances.shape[-1])), chances / chances.sum(axis=-1, keepdims=True)
    if name == "Empirical" and not tuple(law.event_shape):
        return as_float(law.samples), jnp.full(law.samples.shape, 1 / law.samples.shape[-1])
    return (as_float(law.outcomes), law.probs_parameter()) if name == "FiniteDiscrete" else None


def snap(law: Any, value: Float[Array, "..."], size: Float[Array, "..."]) -> Float[Array, "..."]:
    """The nearest value of a discrete law, where only rounding in numbers of this `size` separates them."""
    nearest = jnp.round(value)
    if (listed := outcomes(law)) is not None:
        values, given = jnp.broadcast_arrays(listed[0], value[..., None])
        best = jnp.argmin(jnp.abs(values - given), axis=-1, keepdims=True)
        nearest = jnp.take_along_axis(values, best, axis=-1)[..., 0]
    return jnp.where(jnp.abs(value - nearest) <= 8 * jnp.finfo(value.dtype).eps * size, nearest, value)
