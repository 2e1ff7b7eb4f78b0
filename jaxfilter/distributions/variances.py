"""The laws of the variances with which a normal is Laplace, Student's t or exponential power."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxfilter.distributions.base import Distribution
from jaxfilter.distributions.stable_mixtures import _short_of_two
from jaxfilter.numerics import noise
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.gamma import fast_log, sample_gamma

_CELLS = 1024


class ExponentialVariance(Distribution):
    """An exponential variance, which makes a normal Laplace (Andrews and Mallows 1974)."""

    rate: Float[Array, ""]

    def __init__(self, rate: ArrayLike) -> None:
        self.rate = as_float(rate)

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        return jnp.where(as_float(value) >= 0, jnp.log(self.rate) - self.rate * as_float(value), -jnp.inf)

    def quantile(self, value: ArrayLike) -> Float[Array, "..."]:
        return -jnp.log1p(-as_float(value)) / self.rate

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        return -fast_log(noise.uniform(key, shape)) / self.rate


class StudentVariance(Distribution):
    """The inverse gamma variance that makes a normal Student's t."""

    df: Float[Array, ""]

    def __init__(self, df: ArrayLike) -> None:
        self.df = as_float(df)

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        half, value = self.df / 2, as_float(value)
        return half * jnp.log(half / value) - half / value - jnp.log(value) - gammaln(half)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        return self.df / 2 / sample_gamma(key, self.df / 2, shape)


def _log_zolotarev(index: Float[Array, ""], rest: Float[Array, "..."]) -> Float[Array, "..."]:
    """log of sin(a u)^a sin((1 - a) u)^(1 - a) / sin(u), for a = `index` and u = pi (1 - `rest`)."""
    angle = jnp.pi * (1 - rest)
    whole = jnp.sin(jnp.pi * jnp.minimum(rest, 1 - rest))
    parts = index * fast_log(jnp.sin(index * angle)) + (1 - index) * fast_log(jnp.sin((1 - index) * angle))
    return parts - fast_log(whole)


@jax.jit
def _angle_table(index: Float[Array, ""]) -> Float[Array, " cells"]:
    """The tilted angle's distance from pi, over pi, at even steps of a power of its probability.

    The power is the one that makes the table linear at its start.
    """
    edges = jnp.linspace(0.0, 1.0, _CELLS + 1)
    masses = jax.nn.softmax(-_log_zolotarev(index, (edges[1:] + edges[:-1]) / 2) / (2 * index))
    levels = jnp.maximum(jnp.cumsum(masses), 1e-30) ** (2 * index / (2 * index + 1))
    return jnp.interp(edges, jnp.pad(levels, (1, 0)), edges)


class PowerVariance(Distribution):
    """The variance with which a normal has a density proportional to exp(-|x|^power) (West 1987).

    It is 1 / (2 A), where A is positive stable of index `power / 2`, tilted by A^(-1/2). A stable draw is
    a function of an exponential variable and an even angle. The tilt turns the first into a gamma variable,
    and gives the second a smooth density, which is inverted numerically.
    """

    power: Float[Array, ""]

    def __init__(self, power: ArrayLike) -> None:
        self.power = as_float(power)

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        raise NotImplementedError("PowerVariance can be sampled but has no log_prob.")

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        index = _short_of_two(self.power) / 2
        table = _angle_table(index)
        place = _CELLS * jnp.exp(fast_log(noise.uniform(key, shape, 1)) * (2 * index / (2 * index + 1)))
        cell = jnp.minimum(place.astype(jnp.int32), _CELLS - 1)
        rest = table[cell] + (place - cell) * (table[cell + 1] - table[cell])
        rest = jnp.clip(rest, jnp.finfo(rest.dtype).eps, 1 - jnp.finfo(rest.dtype).eps)
        gamma = sample_gamma(key, (1 + index) / (2 * index), shape)
        return jnp.exp(((1 - index) * fast_log(gamma) - _log_zolotarev(index, rest)) / index) / 2
