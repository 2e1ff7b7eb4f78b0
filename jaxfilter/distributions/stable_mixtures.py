"""Stable laws as mixtures of normals (McCulloch 2021, section 8 and appendix)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxfilter.distributions.base import Distribution
from jaxfilter.distributions.stable import Stable, sample_positive_stable
from jaxfilter.numerics import noise
from jaxfilter.numerics.arrays import as_float, change_in
from jaxfilter.numerics.primitives import keep
from jaxfilter.numerics.roots import newton

_TERMS = 32
_LOG_NODES = np.arange(-160, 49) / 16


def _short_of_two(alpha: Float[Array, ""]) -> Float[Array, ""]:
    """Both mixtures degenerate at alpha = 2, and tend to the normal law there."""
    most = 2 - (1e-7 if alpha.dtype == jnp.float64 else 1e-3)
    return lax.stop_gradient(jnp.minimum(alpha, most)) + change_in(alpha)


class BochnerVariance(Distribution):
    """The variance with which a centred normal is `Stable(alpha, 0)`, for alpha from 1 to 2."""

    alpha: Float[Array, ""]

    def __init__(self, alpha: ArrayLike) -> None:
        self.alpha = as_float(alpha)

    def _law(self) -> Stable:
        index = _short_of_two(self.alpha) / 2
        return Stable(index, 1.0, 0.0, 2 * jnp.sin(jnp.pi * (1 - index) / 2) ** (1 / index))

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        return self._law().log_prob(value)

    def quantile(self, value: ArrayLike) -> Float[Array, "..."]:
        return self._law().quantile(value)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        return 2 * sample_positive_stable(key, self.alpha / 2, shape)


@jax.jit
def _multiplier(alpha: Float[Array, ""], beta: Float[Array, ""]) -> tuple[Array, Array]:
    """The mean and the deviation of the normal multipliers of the series."""
    nodes = as_float(_LOG_NODES)

    def log_moment(mean: Array) -> Array:
        """log E max(W, 0)**alpha, for W normal with this mean and unit variance."""
        terms = (alpha + 1) * nodes - (jnp.exp(nodes) - mean) ** 2 / 2
        return jax.nn.logsumexp(terms) - jnp.log(16 * jnp.sqrt(2 * jnp.pi))

    # At beta = 1 the mean would be infinitely many deviations, so beta stops a rounding error short.
    target = 2 * jnp.arctanh(beta * (1 - 4 * jnp.finfo(beta.dtype).eps))
    (mean,) = newton(lambda m: (log_moment(m[0]) - log_moment(-m[0]) - target)[None], jnp.zeros(1), steps=8)
    log_constant = gammaln(alpha) + jnp.log(2 / jnp.pi * jnp.sin(jnp.pi * (2 - alpha) / 2))
    deviation = jnp.exp((log_constant - jnp.logaddexp(log_moment(mean), log_moment(-mean))) / alpha)
    return mean * deviation, deviation


@jax.custom_jvp
def _power_sums(power: Float[Array, ""], logs: Float[Array, "... term"]) -> tuple[Array, Array]:
    """The sums of this `power`, and of twice it, of the numbers with these `logs`, which are constants."""
    terms = jnp.exp(power * logs)
    return jnp.sum(terms, axis=-1), jnp.sum(terms**2, axis=-1)


@_power_sums.defjvp
def _power_sums_jvp(values: tuple[Array, Array], changes: tuple[Array, Array]) -> Any:
    """A gradient keeps four sums, where it would otherwise draw and transform every term again."""
    power, logs = values
    terms = jnp.exp(power * logs)
    parts = terms, terms**2, terms * logs, 2 * terms**2 * logs
    first, second, *slopes = keep([jnp.sum(part, axis=-1) for part in parts])
    return (first, second), tuple(slope * changes[0] for slope in slopes)


class PoissonSeries(Distribution):
    """The mean and the variance with which a normal is `Stable(alpha, beta)`, for alpha above 1.

    This is the series of Lemke, Riabiz and Godsill (2015), with their normal approximation to its remainder.
    It stops after a fixed number of arrivals, not at a fixed time, so that its arrays have a fixed shape.
    """

    alpha: Float[Array, ""]
    beta: Float[Array, ""]

    def __init__(self, alpha: ArrayLike, beta: ArrayLike) -> None:
        self.alpha, self.beta = as_float(alpha), as_float(beta)

    @property
    def event_shape(self) -> tuple[int, ...]:
        return (2,)

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        raise NotImplementedError("PoissonSeries can be sampled but has no log_prob.")

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "... 2"]:
        alpha = _short_of_two(self.alpha)
        mean, deviation = _multiplier(alpha, self.beta)
        # Neither logarithm meets a zero, so they need no guards.
        waits = -noise.quick_log(noise.uniform(key, (*shape[:-1], _TERMS)))
        times = jnp.matmul(waits, jnp.triu(jnp.ones((_TERMS, _TERMS))), precision="highest")
        log_times = noise.quick_log(times)
        (sums, squares), log_last = _power_sums(-1 / alpha, log_times), keep(log_times[..., -1])

        def remainder(power: int) -> Array:
            """The mean of the later terms' sum of this power; for the first power, less its divergence."""
            return alpha / (power - alpha) * jnp.exp(log_last * (1 - power / alpha))

        first, second = keep(noise.normal(key, (2, *shape[:-1]), 1))
        first, coupling = first * jnp.sqrt(remainder(2)), remainder(3) / remainder(2)
        second = coupling * first + second * jnp.sqrt(remainder(4) - coupling * remainder(3))
        sums += remainder(1) + first
        squares += jnp.maximum(remainder(2) + second, 0.0)
        return jnp.stack([mean * sums, deviation**2 * squares], axis=-1)
