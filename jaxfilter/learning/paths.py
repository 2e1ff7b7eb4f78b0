"""A posterior over time, kept as its moments and a table of quantiles."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfilter.beliefs.particles import Particles
from jaxfilter.engine.results import as_probabilities
from jaxfilter.numerics import noise
from jaxfilter.numerics.arrays import as_float
from jaxfilter.tracing import compiled

_LOWER = np.array([0, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.075, *np.arange(2, 10) / 20])
LEVELS = np.concatenate([_LOWER, [0.5], 1 - _LOWER[::-1]])
# The least and the greatest particle stand at this normal score.
_END_SCORE = 4.5
_MOST_SORTED, _BINS, _PILOT = 2048, 1024, 64


class Path(eqx.Module):
    """The posterior of a parameter or of the state, given the data up to each time: the first axis.

    Each time keeps its moments and 33 quantiles, about 280 bytes a quantity in float64. Other levels are
    interpolated. Above 2,048 particles the quantiles come from a histogram in place of a sort.

    Attributes:
        mean: The posterior mean.
        variance: The posterior variance of each component.

    Example:
        >>> import jax, jaxfilter as jf
        >>> priors, method = {"level_scale": jf.distributions.Uniform(1.0, 100.0)}, jf.learners.SMC2(128)
        >>> model, y, key = jf.models.LocalLevel(123.0, 38.0), jf.data.nile(), jax.random.key(0)
        >>> found = jf.learn(model, y, method, key=key, priors=priors, fixed=["noise_scale"])
        >>> print(found.params["level_scale"].quantile([0.05, 0.95]).shape)
        (100, 2)
    """

    mean: Float[Array, "time *shape"]
    variance: Float[Array, "time *shape"]
    _quantiles: Float[Array, "time *shape level"]
    beliefs: Particles | None
    """Every time's `.points` and `.log_weights`, if `learn` was asked to keep them."""
    _rank: int = eqx.field(static=True)

    def quantile(self, p: ArrayLike) -> Float[Array, "time ..."]:
        """Quantiles of each component, of shape `(T, *shape(p), *shape)`, read from a table of 33 levels."""
        return _interpolate(self, as_probabilities(p))


@compiled
def _interpolate(path: Path, p: Float[Array, "..."]) -> Array:
    def scores(levels: Array) -> Array:
        return jnp.clip(noise.normal_quantile(levels), -_END_SCORE, _END_SCORE)

    def read(table: Array, variance: Array) -> Array:
        found = jnp.interp(scores(p.ravel()), scores(as_float(LEVELS)), table)
        return jnp.where(jnp.isinf(variance) & (p.ravel() != 0.5), jnp.sign(p.ravel() - 0.5) * jnp.inf, found)

    shape, before = path.mean.shape, path.mean.ndim - path._rank
    found = jax.vmap(read)(path._quantiles.reshape(-1, len(LEVELS)), path.variance.ravel())
    found = jnp.moveaxis(found.reshape(*shape, p.size), -1, before)
    return found.reshape(*shape[:before], *p.shape, *shape[before:])


def summarise(belief: Particles, keep: bool) -> Path:
    """One time of a path."""
    shape, weights = belief.points.shape[1:], belief.weights
    columns = belief.points.reshape(len(weights), math.prod(shape))
    if shape:
        table = jax.vmap(lambda column: _quantiles(column, belief.log_weights), 1)(columns)
    else:
        table = _quantiles(belief.points, belief.log_weights)
    kept = Particles(belief.log_weights, belief.points) if keep else None
    return Path(belief.mean(), belief.variance(), table.reshape(*shape, len(LEVELS)), kept, len(shape))


def _quantiles(values: Float[Array, " n"], log_weights: Float[Array, " n"]) -> Float[Array, " level"]:
    levels, low, high = as_float(LEVELS), jnp.min(values), jnp.max(values)
    if len(values) <= _MOST_SORTED or not jnp.issubdtype(values.dtype, jnp.floating):
        return jnp.clip(Particles(log_weights, values).quantile(levels), low, high)
    # Counting in bins costs a tenth of a sort. The bins widen towards the tails, so they cover any value.
    pilot = jnp.sort(values[:: len(values) // _PILOT][:_PILOT])
    centre, spread = pilot[_PILOT // 2], pilot[_PILOT - _PILOT // 8] - pilot[_PILOT // 8]
    spread = jnp.where(spread > 0, spread, jnp.where(high > low, high - low, 1.0))
    place = (1 + (values - centre) / (spread + jnp.abs(values - centre))) * (_BINS / 2)
    bins = jnp.clip(place.astype(jnp.int32), 0, _BINS - 1)
    masses = (
        jnp.zeros(_BINS)
        .at[bins]
        .add(jnp.exp(log_weights), mode="promise_in_bounds", wrap_negative_indices=False)
    )
    totals = jnp.pad(jnp.cumsum(masses), (1, 0))
    bent = jnp.interp(levels * totals[-1], totals, jnp.linspace(-1.0, 1.0, _BINS + 1))
    found = jnp.clip(centre + spread * bent / (1 - jnp.abs(bent)), low, high)
    return found.at[0].set(low).at[-1].set(high)
