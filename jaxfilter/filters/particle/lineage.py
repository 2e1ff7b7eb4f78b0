"""What the ancestry of resampled particles says of their error, which no single step's weights show.

The particles are dealt into clans, which their descendants inherit. The chance that two particles are of
different clans then falls by a factor whose logarithm estimates the variance of the log-likelihood (Chan and
Lai 2013; Lee and Whiteley 2018). Once a few clans hold all the weight they are dealt anew and the estimates
add up, as with the lag of Olsson and Douc (2019). That is sound only if the state has forgotten its clan by
then. If it has not, the particles are near copies of a handful of ancestors, which is reported as such.

No such estimate sees a tail that holds no particle. But that tail is about as probable as the outermost
particles, and later data favour it as much. So those are marked, and if their descendants soon hold much of
the weight, as much again is missing.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.engine.codes import Code
from jaxfilter.engine.status import flag
from jaxfilter.numerics.primitives import take

# Ancestors that share a clan cannot be told apart, so there are many: one for eight particles, within limits.
_CLANS = (32, 256)
# The clans are dealt anew when the squares of their weights add up to this: there are four in effect.
_FEW = 0.25
# The clans are compared once their concentration has risen by this, and then after each further rise.
_HANDFUL, _RISE = 0.05, 0.02
# So many particles are ranked to see whether the clans are apart, if there are twice as many to choose from.
_WITNESSES = 32
# Ranks differ by a third of their range on average. Between clans that do not overlap, they differ by about
# 0.35 more than within them; and between clans that are alike, by 0 more, give or take 0.03.
_APART = 0.25
# The marks are wiped once those handed out add up to this share, so that long series stay quiet.
_MARKS_IN_USE = 0.04
# Clans are passed on at every step, but weighed only once in so many.
_PERIOD = 3
# One run may put a deviation of 1 as low as the root of this.
_LARGEST_VARIANCE = 0.4
MOST_FROM_EDGES = 0.3
"""The largest share of the weight that may descend from the outermost particles."""


class Lineage(NamedTuple):
    """The clan of each particle, and what the clans have shown so far."""

    clans: Int[Array, " n"]
    """Twice the number of the clan, plus one for a descendant of an outermost particle."""
    age: Int[Array, ""]
    """The number of steps, modulo the period of the weighing."""
    marks: Float[Array, ""]
    """The share of the particles that have been marked as outermost since the marks were wiped."""
    concentration: Float[Array, ""]
    """The sum of the squares of the clans' weights."""
    next_test: Float[Array, ""]
    """The concentration at which the clans are next compared."""
    variance: Float[Array, ""]
    """The estimated variance of the log-likelihood."""

    def error(self) -> Float[Array, ""]:
        """The estimated error of the log-likelihood."""
        return jnp.sqrt(jnp.maximum(self.variance, 0.0))


def _dealt(count: int) -> tuple[Int[np.ndarray, " n"], float]:
    """Clans of neighbours, whose shares stratified resampling keeps; and their concentration."""
    clans = (np.arange(count) * min(np.clip(count // 8, *_CLANS), count) // count).astype(np.int32)
    return 2 * clans, float(np.sum((np.bincount(clans) / count) ** 2))


def founded(count: int) -> Lineage:
    """The lineage of so many particles of the first generation."""
    clans, concentration = _dealt(count)
    zero = jnp.zeros((), float)
    return Lineage(
        jnp.asarray(clans), jnp.int32(0), zero, zero + concentration, zero + concentration + _HANDFUL, zero
    )


def descended(
    lineage: Lineage,
    ancestors: Int[Array, " n"],
    log_weights: Float[Array, " n"] | None,
    values: list[Array],
    drift: Float[Array, ""] | float = 0.0,
) -> tuple[Lineage, Int[Array, ""]]:
    """The lineage one generation on, and a status code.

    Args:
        lineage: That of the generation before.
        ancestors: Each new particle's parent.
        log_weights: The new normalised weights; None if they are equal.
        values: Arrays with a row for each new particle, which hold all that it passes on.
        drift: The chance that resampling gave two particles one parent, had the weights been equal.
    """
    lineage = lineage._replace(
        clans=take(lineage.clans, ancestors),
        age=(lineage.age + 1) % _PERIOD,
        variance=lineage.variance - drift,
    )
    operands = lax.stop_gradient((lineage, log_weights, values))
    return lax.cond(lineage.age == 1, _assessed, lambda same, *_: (same, jnp.int32(0)), *operands)


def _assessed(
    lineage: Lineage, log_weights: Float[Array, " n"] | None, values: list[Array]
) -> tuple[Lineage, Int[Array, ""]]:
    count = len(lineage.clans)
    dealt, even = _dealt(count)
    due, tests = lineage.concentration > _FEW, lineage.concentration > lineage.next_test
    next_test = jnp.where(
        due, even + _HANDFUL, jnp.where(tests, lineage.concentration + _RISE, lineage.next_test)
    )
    clans, wipes = jnp.where(due, dealt + (lineage.clans & 1), lineage.clans), lineage.marks > _MARKS_IN_USE
    clans, marks = jnp.where(wipes, clans & ~1, clans), jnp.where(wipes, 0.0, lineage.marks)

    apart = jnp.array(False)
    if count >= 2 * _WITNESSES:
        columns = jnp.hstack([rows.reshape(count, -1).astype(float) for rows in values])
        chosen = ((np.arange(_WITNESSES) + 0.5) * count / _WITNESSES).astype(np.int32)
        apart = tests & _apart(lineage.clans[chosen] >> 1, columns[chosen])
        low, high = (_at_end(columns, end(columns, axis=0), count // 32) for end in (jnp.min, jnp.max))
        outermost = jnp.any(low | high, axis=1)
        marks += jnp.sum(outermost & (clans & 1 == 0)) / count
        clans |= outermost

    weights = jnp.full(count, 1 / count) if log_weights is None else jnp.exp(log_weights)
    shares = (
        jnp.zeros(dealt[-1] + 2).at[clans].add(weights, mode="promise_in_bounds", wrap_negative_indices=False)
    )
    shares = shares.reshape(-1, 2) / jnp.sum(shares)
    concentration = jnp.minimum(jnp.sum(jnp.sum(shares, axis=1) ** 2), 1 - 1e-6)
    before = jnp.where(due, even, lineage.concentration)
    variance = lineage.variance + jnp.log((1 - before) / (1 - concentration))

    # A large state has many outermost particles, which are entitled to their own share.
    adrift = jnp.sum(shares[:, 1]) > jnp.maximum(MOST_FROM_EDGES, 3 * marks)
    code = flag(
        apart, Code.FEW_LINEAGES, flag(adrift, Code.BEYOND_PARTICLES, crossing(lineage.variance, variance))
    )
    return Lineage(
        clans, lineage.age, jnp.where(adrift, 1.0, marks), concentration, next_test, variance
    ), code


def _at_end(values: Float[Array, "n *k"], end: Float[Array, "*k"], most: int) -> Bool[Array, "n *k"]:
    """Which values equal the `end` of their column. A whole number, or more than `most` ties, is an atom."""
    there = values == end[None]
    few = jnp.sum(there, axis=0, dtype=jnp.int32) <= most
    return there & (few & (end != jnp.round(end)))[None]


def _apart(clans: Int[Array, " m"], values: Float[Array, "m k"]) -> Bool[Array, ""]:
    """Whether some component still tells a particle's clan."""
    size = len(clans)
    ranks = jnp.mean(jnp.sign(values[:, None] - values[None, :]), axis=1) / 2
    gaps, kin = jnp.abs(ranks[:, None] - ranks[None, :]), clans[:, None] == clans[None, :]
    within = jnp.sum(gaps * kin[:, :, None], axis=(0, 1)) / jnp.maximum(jnp.sum(kin) - size, 1)
    between = jnp.sum(gaps * ~kin[:, :, None], axis=(0, 1)) / jnp.maximum(jnp.sum(~kin), 1)
    return jnp.any(between - within > _APART) & (jnp.sum(kin) >= 2 * size)


def crossing(before: Float[Array, ""], after: Float[Array, ""]) -> Int[Array, ""]:
    """The code for a variance that has just grown too large, so that a stream is not told at every step."""
    return flag((before <= _LARGEST_VARIANCE) & (after > _LARGEST_VARIANCE), Code.NOISY_LIKELIHOOD)
