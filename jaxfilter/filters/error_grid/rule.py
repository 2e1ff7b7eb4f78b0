"""Rules for integrating over the measurement error: a grid, or draws."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxfilter.distributions import operations
from jaxfilter.distributions.gaussian import HALF_LOG_TWO_PI, Gaussian
from jaxfilter.distributions.masses import point_masses
from jaxfilter.numerics import noise
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.log_weights import normalise
from jaxfilter.numerics.roots import bisect

_PROBES, _HALVINGS, _SUBDIVISIONS = 129, 24, 8


class Rule(NamedTuple):
    """Values of the error and their masses."""

    errors: Float[Array, "n d"]
    log_masses: Float[Array, " n"]
    rim: Bool[Array, " n"] | None = None
    """The nodes beyond which a grid leaves probability out; None if the rule is no approximating grid."""


def normal_reach(count: int) -> float:
    """How many deviations a grid should reach, to balance its two errors under a normal density."""
    return 1.6 * math.log(count)


def wide_reach(count: int) -> float:
    """The reach for tails that may be heavy. It grows without bound, while the spacing still shrinks."""
    return max(normal_reach(count), min(count ** (2 / 3), 2 * math.sqrt(count)))


def indices(count: int, size: int) -> Int[np.ndarray, "n size"]:
    """The positions along each of `size` axes of the nodes of a product grid."""
    return np.indices((count,) * size).reshape(size, -1).T


def own_grid(law: Any) -> Rule | None:
    """The exact rule for a distribution of point masses; None for any other."""
    if (found := point_masses(law)) is None:
        return None
    values, masses = found
    where = indices(*values.shape)
    log_masses = jnp.where(masses > 0, jnp.log(jnp.where(masses > 0, masses, 1.0)), -jnp.inf)
    return Rule(values[where, np.arange(values.shape[1])[None]], jnp.sum(log_masses[where], axis=1))


def even_grid(law: Any, count: int, span: tuple[float, float] | None) -> Rule:
    """The rectangle rule with `count` nodes on each axis, over `span` in units of the law's spread."""
    shape = operations.value_shape(law)
    size = math.prod(shape)
    where = indices(count, size)
    ends = (where == 0) | (where == count - 1)
    if isinstance(law, Gaussian):
        line = np.linspace(*(span or (-normal_reach(count), normal_reach(count))), count)
        z = as_float(line[where])
        errors = jax.vmap(lambda row: law.from_standard(row.reshape(shape)).ravel())(z)
        log_masses = jnp.sum(math.log(line[1] - line[0]) - HALF_LOG_TWO_PI - z**2 / 2, axis=1)
        return Rule(errors, _at_most_one(log_masses), jnp.asarray(ends.any(axis=1)))

    centre, spread = (part.reshape(1, size) for part in operations.centre_and_spread(law))

    def log_density(z: Float[Array, "n d"]) -> Float[Array, " n"]:
        return jax.vmap(lambda row: operations.log_density(law, row.reshape(shape)))(centre + spread * z)

    if span is None and size == 1:
        low, high = _trimmed(lambda z: lax.stop_gradient(log_density(z[:, None])), count)
        spacing = (high - low) / count
        first = low + spacing / 2
    else:
        first, last = span or (-wide_reach(count), wide_reach(count))
        spacing = (last - first) / (count - 1)
    z = first + spacing * as_float(where)
    log_masses = log_density(z) + jnp.sum(jnp.log(spacing * spread))
    if size == 1:
        # A kink or a narrow peak misleads the sum by nearly the same factor at every time. This takes it out.
        fine = first + spacing * ((jnp.arange(_SUBDIVISIONS * count) + 0.5) / _SUBDIVISIONS - 0.5)
        total = normalise(log_density(fine[:, None]))[1] + jnp.sum(jnp.log(spacing * spread / _SUBDIVISIONS))
        log_masses = normalise(log_masses)[0] + total
    beyond = z + spacing * as_float(ends * np.where(where == 0, -1, 1))
    rim = ends.any(axis=1) & (log_density(beyond) > -jnp.inf)
    return Rule(centre + spread * z, _at_most_one(log_masses), rim)


def _at_most_one(log_masses: Float[Array, " n"]) -> Float[Array, " n"]:
    """A spike on a node must not add probability, or an optimiser would seek it out."""
    return log_masses - jnp.maximum(normalise(log_masses)[1], 0.0)


def _trimmed(log_density: Any, count: int) -> Float[Array, " 2"]:
    """The ends, within the wide reach, beyond which the density is below its peak over count ** 4."""
    probes = jnp.linspace(-wide_reach(count), wide_reach(count), _PROBES)
    values = log_density(probes)
    least = jnp.max(jnp.where(jnp.isfinite(values), values, -jnp.inf)) - 4 * math.log(count)
    inner = jnp.stack([jnp.argmax(values >= least), _PROBES - 1 - jnp.argmax(values[::-1] >= least)])
    outer = jnp.clip(inner + jnp.array([-1, 1]), 0, _PROBES - 1)
    return bisect(lambda z: log_density(z) >= least, probes[inner], probes[outer], _HALVINGS)[0]


def draws(law: Any, count: int, key: PRNGKeyArray) -> Rule:
    """Equally weighted draws (section 6.6), one from each stratum if the law is a scalar with quantiles."""
    shape = operations.value_shape(law)
    stratify = not shape and operations.is_reparameterised(law) and operations.has_quantile(law)
    if stratify:
        levels = (jnp.arange(count) + noise.uniform(key, (count,), 1)) / count
        levels = jnp.minimum(levels, 1 - jnp.finfo(levels.dtype).epsneg)
        errors, scores = jax.vmap(law.quantile)(levels), jnp.zeros(count)
    else:
        errors, scores = operations.draw_each(lambda _: law, jnp.zeros(count), key, 1, smooth=True)
    return Rule(as_float(errors).reshape(count, -1), scores - math.log(count))
