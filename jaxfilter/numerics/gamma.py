"""Gamma draws, and a logarithm, that XLA vectorises on the CPU."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxfilter.numerics import noise


@jax.custom_jvp
def fast_log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`jnp.log`, several times faster in float64."""
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), noise.quick_log(x), edge)


fast_log.defjvp(lambda primals, tangents: (fast_log(primals[0]), tangents[0] / primals[0]))


def until_accepted(
    trial: Callable[[PRNGKeyArray], tuple[PyTree, Bool[Array, "..."]]], key: PRNGKeyArray, rounds: int = 64
) -> tuple[PyTree, Bool[Array, "..."]]:
    """Rejection sampling of a whole array: the first accepted value in each place, and if there is one."""

    def again(carry: tuple[Array, PyTree, Array]) -> tuple[Array, PyTree, Array]:
        count, kept, done = carry
        values, accepted = trial(jax.random.fold_in(key, count))

        def choose(old: Array, new: Array) -> Array:
            return jnp.where(done.reshape(done.shape + (1,) * (old.ndim - done.ndim)), old, new)

        return count + 1, jax.tree.map(choose, kept, values), done | accepted

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(trial, key))
    return lax.while_loop(lambda c: (c[0] < rounds) & ~jnp.all(c[2]), again, (jnp.uint32(0), *blank))[1:]


def gamma_trial(key: PRNGKeyArray, concentration: Float[Array, "..."]) -> tuple[Array, Array]:
    """One try of Marsaglia and Tsang (2000) for each concentration of at least 1, and whether it counts."""
    d, z = concentration - 1 / 3, noise.normal(key, concentration.shape)
    cube = (1 + z * lax.rsqrt(9 * d)) ** 3
    bound = z * z / 2 + d * (1 - cube + fast_log(cube))
    return d * cube, noise.uniform(key, concentration.shape, 1) < jnp.exp(bound)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def sample_gamma(key: PRNGKeyArray, concentration: Float[Array, "..."], shape: tuple[int, ...]) -> Array:
    """Gamma draws of unit scale, differentiable in the concentration."""
    concentration = jnp.broadcast_to(concentration, shape)
    small = concentration < 1
    draws, _ = until_accepted(lambda key: gamma_trial(key, concentration + small), key)
    draws *= jnp.exp(jnp.where(small, fast_log(noise.uniform(key, shape)) / concentration, 0.0))
    return jnp.maximum(draws, jnp.finfo(draws.dtype).tiny)


@sample_gamma.defjvp
def _sample_gamma_jvp(shape: tuple[int, ...], primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    draws = sample_gamma(*primals, shape)
    slope = lax.random_gamma_grad(jnp.broadcast_to(primals[1], shape), draws)
    return draws, slope * jnp.broadcast_to(tangents[1], shape)
