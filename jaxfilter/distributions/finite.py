"""Lists the values of a distribution that has finitely many, with their probabilities."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxfilter.distributions import families, operations, support, tfp
from jaxfilter.distributions.base import is_whole_constant
from jaxfilter.distributions.regimes import Regimes
from jaxfilter.distributions.shifted import Shifted
from jaxfilter.distributions.stacked import Stacked
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.log_weights import safe_log
from jaxfilter.tracing import dependence

# Probabilities that were typed with three digits may miss a total of one by this much.
_ROUNDING = 2e-3
# More independent components than this have too many combinations to list.
_MOST_COMPONENTS = 16


class Factor(NamedTuple):
    """An independent part of a value."""

    values: Any
    """A row for each value that it can take; a NumPy array if they depend on nothing."""
    log_chances: Float[Array, " m"]
    proper: Bool[Array, ""]
    """Whether the probabilities were given right. If not, even ones stand in for them."""
    counts: tuple[int, ...]
    """How many values each of its variables has. The first changes most slowly from row to row."""


def factors(law: Any) -> list[Factor] | None:
    """The independent parts of a distribution in canonical form; None unless it is known to be finite."""
    if isinstance(law, Regimes):
        return [Factor(law.every_value(), *_from_chances(law.chances.ravel()), law.counts)]
    if isinstance(law, Stacked):
        parts = [factors(part) for part in law.parts]
        return None if None in parts else [factor for part in parts for factor in part or ()]
    shape = operations.value_shape(law)
    if not support.is_discrete(law) or math.prod(law.batch_shape) > _MOST_COMPONENTS:
        return None
    if isinstance(law, Shifted):
        return _shifted(law, shape)
    if (found := _of_family(law)) is None:
        return None
    values, logs, proper = found
    logs = jnp.broadcast_to(logs, (*law.batch_shape, logs.shape[-1])).reshape(-1, logs.shape[-1])
    return [Factor(values, row, proper, (len(row),)) for row in logs]


def _shifted(law: Shifted, shape: tuple[int, ...]) -> list[Factor] | None:
    if (inner := factors(law._noise)) is None:
        return None
    locs, scales = (jnp.broadcast_to(x, shape).ravel() for x in (law.loc, law.scale))
    each = zip(inner * (len(locs) // len(inner)), locs, scales, strict=True)
    return [factor._replace(values=loc + scale * factor.values) for factor, loc, scale in each]


def _of_family(law: Any) -> tuple[Any, Array, Array] | None:
    """The values, their log probabilities along a last axis, and whether those are proper."""
    name, given = tfp.family(law), getattr(law, "parameters", {})
    probs, logits = given.get("probs"), given.get("logits")
    if name in ("Categorical", "OneHotCategorical", "FiniteDiscrete"):
        logs, proper = _from_logits(as_float(logits)) if probs is None else _from_chances(as_float(probs))
        if name == "FiniteDiscrete":
            return jnp.asarray(law.outcomes)[:, None], logs, proper
        count = logs.shape[-1]
        return np.arange(count)[:, None] if name == "Categorical" else np.eye(count, dtype=int), logs, proper
    if name in families.CLASSES:
        logs, proper = _from_chances(law.categorical_probs())
        return np.arange(logs.shape[-1])[:, None], logs, proper
    if name not in families.BINARY | families.TRIALS or not is_whole_constant(given.get("total_count", 1)):
        return None
    trials = int(given.get("total_count", 1))
    values = np.arange(trials + 1)
    if name == "BetaBinomial":
        logs = jax.vmap(lambda k: operations.log_prob(law, k), out_axes=-1)(as_float(values))
        return values[:, None], *_from_logits(logs)
    if logits is None:
        chance = as_float(law.probs_parameter())
        sides, proper = _from_chances(jnp.stack([1 - chance, chance], axis=-1))
    else:
        sides, proper = jax.nn.log_sigmoid(jnp.stack([-logits, logits], axis=-1)), ~jnp.isnan(logits).any()
    tallies: Any = np.column_stack([trials - values, values])
    sides, tallies = jnp.broadcast_arrays(sides[..., None, :], tallies)
    logs = jnp.sum(tallies * jnp.where(tallies > 0, sides, 0.0), axis=-1)
    ways = as_float([math.log(math.comb(trials, k)) for k in range(trials + 1)])
    return values[:, None], logs + jnp.broadcast_to(ways, logs.shape), proper


def _from_chances(chances: Float[Array, "... m"]) -> tuple[Float[Array, "... m"], Bool[Array, ""]]:
    # What is left of one by subtraction may round to just below zero.
    negative = chances < -4 * jnp.finfo(chances.dtype).eps
    proper = jnp.all(jnp.abs(chances.sum(axis=-1) - 1) <= _ROUNDING) & ~negative.any()
    chances = jnp.where(proper, chances, 1.0)
    return safe_log(chances) - jnp.log(chances.sum(axis=-1, keepdims=True)), proper


def _from_logits(logits: Float[Array, "... m"]) -> tuple[Float[Array, "... m"], Bool[Array, ""]]:
    proper = jnp.isfinite(logits.max(axis=-1)).all()
    return jax.nn.log_softmax(jnp.where(proper, logits, 0.0)), proper


def counts_of(parts: list[Factor]) -> tuple[int, ...]:
    """How many values each variable of a distribution has."""
    return tuple(count for part in parts for count in part.counts)


def listing(law: Any) -> Factor:
    """A finite distribution as one factor, with the shape and the type of its values."""
    parts, shape = factors(law), operations.value_shape(law)
    assert parts is not None
    rows = np.array(list(itertools.product(*(range(len(part.values)) for part in parts)))).T
    xp = np if all(isinstance(part.values, np.ndarray) for part in parts) else jnp
    values = xp.hstack([part.values[row] for part, row in zip(parts, rows, strict=True)])
    logs = parts[0].log_chances
    for part in parts[1:]:
        logs = (logs[:, None] + part.log_chances[None, :]).ravel()
    dtype = jax.dtypes.canonicalize_dtype(getattr(law, "dtype", float))
    proper = jnp.all(jnp.stack([part.proper for part in parts]))
    return Factor(values.reshape(-1, *shape).astype(dtype), logs, proper, counts_of(parts))


def is_fixed(values: ArrayLike) -> bool:
    """Whether listed values depend on nothing."""
    return isinstance(values, np.ndarray)


def chain_counts(first: Any, make: Callable[[Array], Any]) -> tuple[int, ...] | None:
    """How many values each variable of a chain has, if its transition `make(x)` has the same for every x."""
    if (start := factors(first)) is None:
        return None
    x = jnp.zeros(operations.value_shape(first), getattr(first, "dtype", float))
    if (parts := factors(make(x))) is None or counts_of(parts) != counts_of(start):
        return None
    wanders = not all(is_fixed(part.values) for part in parts) and any(
        dependence(lambda x: [jnp.asarray(part.values) for part in factors(make(x)) or ()], x)
    )
    return None if wanders else counts_of(parts)
