"""Exact stable draws, as smooth functions of the parameters and of two uniforms."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxfilter.distributions.stable.checks import require
from jaxfilter.distributions.stable.exponent import box_cox, sinc, skew
from jaxfilter.numerics.arrays import as_float


def _uniform_and_exponential(key: PRNGKeyArray, shape: tuple[int, ...]) -> tuple[Array, Array]:
    # JAX's uniforms are multiples of eps from 0 up. Moving them half a step keeps them off both ends.
    first, second = jax.random.uniform(key, (2, *shape), dtype=float) + jnp.finfo(as_float(0).dtype).eps / 2
    return first, -jnp.log(second)


@functools.partial(jax.jit, static_argnames="shape")
def sample_s0(
    key: PRNGKeyArray, alpha: Float[Array, "..."], beta: Float[Array, "..."], shape: tuple[int, ...]
) -> Float[Array, "..."]:
    """Draw from the standard S0 law.

    This is the transform of Chambers, Mallows and Stuck, rearranged to be smooth through alpha = 1.
    """
    uniform, exponential = _uniform_and_exponential(key, shape)
    alpha, lean = jnp.broadcast_to(alpha, shape), jnp.broadcast_to(skew(alpha, beta), shape)
    excess, angle = alpha - 1, jnp.pi * (uniform - 0.5)
    cosine = jnp.sin(jnp.pi * jnp.minimum(uniform, 1 - uniform))
    half = excess * angle / 2
    half_sinc, half_cosine = sinc(half), jnp.cos(half)
    half_sine = half * half_sinc
    # The ratio is at least 2 / pi. The floor only catches rounding at the end of a light tail.
    ratio = jnp.maximum((1 - 2 * half_sine**2 - lean * angle * half_sinc * half_cosine) / cosine, 0.5)
    core = ratio * jnp.sin(angle) + half_sine * (2 * half_cosine - lean * angle * half_sinc)
    stretch = jnp.log(exponential / ratio) / alpha
    return core * jnp.exp(excess * stretch) + lean * box_cox(stretch, excess)


def sample_positive_stable(
    key: PRNGKeyArray, index: ArrayLike, shape: tuple[int, ...] | None = None
) -> Float[Array, "..."]:
    """Draw A > 0 with Laplace transform E exp(-s A) = exp(-s^index), for 0 < index <= 1.

    With `index = alpha / 2` and Z standard normal, sqrt(2 A) Z is `Stable(alpha, 0)`: the Bochner mixture
    (McCulloch 2021, appendix). At index 1 every draw is 1. `shape` defaults to that of `index`.
    """
    require("The index of a positive stable law", index, lambda a: (a > 0) & (a <= 1), "in (0, 1]")
    shape = jnp.shape(index) if shape is None else shape
    power = jnp.broadcast_to(as_float(index), shape)
    uniform, exponential = _uniform_and_exponential(key, shape)

    def log_sine(share: Array, rest: Array) -> Array:
        """log sin(pi share uniform) for share + rest = 1, accurate at both ends of the half turn."""
        near, far = share * uniform, 1 - uniform + rest * uniform
        return jnp.log(jnp.sin(jnp.pi * jnp.where(near < far, near, far)))

    # The derivative diverges logarithmically at index 1, so it is taken one rounding error short of there.
    deficit = 1 - power
    floored = jnp.where(deficit == 0, jnp.finfo(power.dtype).eps, deficit)
    log_spread = deficit * (log_sine(floored, power) - jnp.log(exponential))
    log_base = log_sine(jnp.ones_like(power), jnp.zeros_like(power))
    return jnp.exp(log_sine(power, deficit) + (log_spread - log_base) / power)
