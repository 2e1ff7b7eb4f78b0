"""Gamma draws and quantiles, and a logarithm, that XLA vectorises on the CPU."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammainc, gammaincc, gammaln
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxfilter.numerics import noise

# The incomplete gamma function takes ever more terms as the concentration grows. Beyond this one, the error
# of the cube-root normal approximation is scaled down from its value here.
_MOST_EXACT = 200.0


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


def log_gamma_quantile(concentration: Float[Array, "..."], p: Float[Array, "..."]) -> Float[Array, "..."]:
    """The log of the quantiles of a gamma law of unit scale, for concentrations of at least 1."""
    concentration, p = jnp.broadcast_arrays(concentration, p)
    z, large = noise.normal_quantile(p), concentration > _MOST_EXACT
    near = jnp.where(large, _MOST_EXACT, concentration)
    found, far = _log_quantile(near, p), jnp.where(large, concentration, _MOST_EXACT)
    error = (found - _log_cubed_normal(jnp.full_like(far, _MOST_EXACT), z)) * (_MOST_EXACT / far) ** 1.5
    return jnp.where(large, _log_cubed_normal(far, z) + error, found)


def _log_cubed_normal(concentration: Array, z: Array) -> Array:
    """The approximation of Wilson and Hilferty (1931)."""
    excess = z / (3 * jnp.sqrt(concentration)) - 1 / (9 * concentration)
    return jnp.log(concentration) + 3 * jnp.log1p(jnp.maximum(excess, -0.999))


@jax.custom_jvp
def _log_quantile(concentration: Array, p: Array) -> Array:
    """Halley's method on the log of the nearer tail, which is concave in log x."""
    lower, log_norm = p < 0.5, gammaln(concentration)
    target, sign = jnp.log(jnp.minimum(p, 1 - p)), jnp.where(lower, 1.0, -1.0)

    def improve(_: int, at: Array) -> Array:
        x = jnp.exp(at)
        log_tail = jnp.log(jnp.where(lower, gammainc(concentration, x), gammaincc(concentration, x)))
        slope = sign * jnp.exp(concentration * at - x - log_norm - log_tail)
        step = (log_tail - target) / slope
        return at - step / jnp.maximum(1 - step * (concentration - x - slope) / 2, 0.5)

    least = (jnp.log(p) + log_norm + jnp.log(concentration)) / concentration
    start = jnp.maximum(_log_cubed_normal(concentration, noise.normal_quantile(p)), least)
    return lax.fori_loop(0, 3 if p.dtype == jnp.float64 else 2, improve, start)


@_log_quantile.defjvp
def _log_quantile_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    at = _log_quantile(*primals)
    concentration, x = primals[0], jnp.exp(at)
    by_level = jnp.exp(gammaln(concentration) + x - concentration * at)
    return at, lax.random_gamma_grad(concentration, x) / x * tangents[0] + by_level * tangents[1]
