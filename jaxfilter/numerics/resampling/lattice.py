"""Point sets that pair sorted particles with noise quantiles."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfilter.numerics.arrays import as_float


@functools.cache
def lattice_ranks(size: int) -> Int[np.ndarray, " n"]:
    """The permutation j -> j g mod n that spreads (j, j g) most evenly over the square.

    The generator g minimises the sum of the continued fraction of g / n (Zaremba's criterion), as
    neighbouring Fibonacci numbers do.
    """

    def unevenness(generator: int) -> tuple[int, int]:
        a, b, quotients = size, generator, []
        while b:
            quotients.append(a // b)
            a, b = b, a % b
        return sum(quotients), max(quotients)

    golden = round(size * (3 - math.sqrt(5)) / 2)
    candidates = range(max(1, golden - 4096), min(size, golden + 4096))
    generator = min((g for g in candidates if math.gcd(g, size) == 1), key=unevenness)
    return (np.arange(size, dtype=np.int64) * generator % size).astype(np.int32)


def medians(size: int) -> Float[np.ndarray, " n"]:
    """The medians of n equal strata of the unit interval."""
    return (np.arange(size) + 0.5) / size


def tapered_levels(size: int) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """Probability levels crowded towards 0 and 1, and quadrature weights for them that sum to one.

    The change of variable 3 v**2 - 2 v**3 makes an integrand vanish at both ends of the unit interval.
    A lattice rule then converges at a higher order, and the extreme levels lie near 1 / n**2.
    """
    v = medians(size)
    weights = 6 * v * (1 - v) / size
    # The midpoint rule's excess belongs to the ends; spread over all nodes it would bias every step.
    weights[[0, -1]] -= 1 / (4 * size**2)
    return v * v * (3 - 2 * v), weights


def inside_unit(levels: Float[np.ndarray, " n"]) -> Float[Array, " n"]:
    """Probability levels that stay clear of 0 and 1 in the default float type."""
    margin = float(jnp.finfo(jnp.result_type(float)).eps)
    return as_float(np.clip(levels, margin, 1 - margin))
