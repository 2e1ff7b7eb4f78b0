"""Exact binomial and Poisson draws from one uniform, by a search outwards from the mode (Kemp 1986)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfilter.numerics import noise
from jaxfilter.numerics.stacks import in_any_run

Count = Float[Array, "..."]

# The search takes some deviations' worth of steps. Beyond this size JAX's rejection sampler is quicker.
_MOST_VARIANCE = 2500.0
_STEPS_AT_ONCE = 4


def binomial(key: PRNGKeyArray, trials: Count, p: Count) -> Count:
    """A draw for each element; NaN where the arguments are out of range."""
    trials, p = jnp.broadcast_arrays(jnp.floor(trials), p)
    small = jnp.minimum(p, 1 - p)
    mode, odds = jnp.floor((trials + 1) * small), small / (1 - small)
    choices = gammaln(trials + 1) - gammaln(mode + 1) - gammaln(trials - mode + 1)
    peak = choices + binomial_kernel(mode, trials, small)

    def searched() -> Count:
        found = _search(key, mode, peak, lambda k: odds * jnp.maximum(trials - k + 1, 0) / k)
        return jnp.where(p > 0.5, trials - found, found)

    # Log-gammas of many trials have too few digits left for their difference.
    coarse = trials * jnp.log1p(trials) * jnp.finfo(p.dtype).eps > 1e-3
    wide = in_any_run(jnp.any(coarse | (trials * small * (1 - small) > _MOST_VARIANCE)))
    found = lax.cond(wide, lambda: jax.random.binomial(key, trials, p, dtype=p.dtype), searched)
    return jnp.where((trials >= 0) & (small >= 0), found, jnp.nan)


def poisson(key: PRNGKeyArray, rate: Count) -> Count:
    """A draw for each element; NaN where the rate is negative."""
    mode = jnp.floor(rate)
    found = lax.cond(
        in_any_run(jnp.any(rate > _MOST_VARIANCE)),
        lambda: jax.random.poisson(key, rate).astype(rate.dtype),
        lambda: _search(key, mode, poisson_kernel(mode, rate) - gammaln(mode + 1), lambda k: rate / k),
    )
    return jnp.where(rate >= 0, found, jnp.nan)


def binomial_kernel(k: Count, trials: Count, p: Count) -> Count:
    """The part of the log probability that depends on p. Its gradient is finite at 0 and 1."""
    return k * jnp.log(jnp.where(k > 0, p, 1.0)) + (trials - k) * jnp.log1p(-jnp.where(k < trials, p, 0.0))


def poisson_kernel(k: Count, rate: Count) -> Count:
    """The same for a rate."""
    return k * jnp.log(jnp.where(k > 0, rate, 1.0)) - rate


def _search(key: PRNGKeyArray, mode: Count, log_peak: Count, ratio: Callable[[Count], Count]) -> Count:
    """Take probabilities off a uniform, on either side in turn. `ratio(k)` is P(k) / P(k - 1)."""
    peak, tiny = jnp.exp(log_peak), jnp.finfo(mode.dtype).eps ** 2

    def step(carry: tuple[Count, ...]) -> tuple[Count, ...]:
        distance, rest, above, below, found = carry
        for _ in range(_STEPS_AT_ONCE):
            distance += 1
            above *= ratio(mode + distance)
            below = jnp.where(distance <= mode, below / ratio(mode - distance + 1), 0.0)
            found = jnp.where(
                (rest > 0) & (rest <= above + below),
                mode + jnp.where(rest <= above, distance, -distance),
                found,
            )
            rest -= above + below
        return distance, rest, above, below, found

    def going(carry: tuple[Count, ...]) -> Array:
        # What rounding leaves over goes to the mode.
        return in_any_run(jnp.any((carry[1] > 0) & (carry[2] + carry[3] > tiny)))

    start: tuple[Count, ...] = (
        jnp.zeros((), mode.dtype),
        noise.uniform(key, mode.shape) - peak,
        peak,
        peak,
        mode,
    )
    return lax.while_loop(going, step, start)[-1]
