"""The density and distribution function at single points, by integration along a path of descent.

With E as in `exponent` and x <= 0,

    f(x) = -Im int exp(E + z) dz / pi,        F(x) = -Im int exp(E) dz / pi,

along any path from z = -inf on the real axis into the one valley of the strip -pi < Im z < 0. The path used
here follows the real axis, which yields the power-law part of the tail with its weight as a factor, and turns
downhill no later than the saddle point, which yields the light part. Neither leg cancels, so the relative
accuracy holds however small the result is. The integrals do not depend on the path, which is therefore held
fixed under differentiation.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxfilter.distributions.stable.exponent import Exponent
from jaxfilter.numerics.roots import bisect

# Lists, because JAX caches the conversion of a NumPy array across changes of precision.
_REAL_PANELS = [-54, -36, -24, -16, -11.5, -8.5, -6.5, -5, -3.6, -2.4, -1.2, 0]
_DROPS = [2.0, 3, 4, 5, 6, 8, 10, 12, 14, 16]
_DIRECTIONS = np.exp(2j * np.pi * np.arange(8) / 8).tolist()
_NODES, _WEIGHTS = (array.tolist() for array in np.polynomial.legendre.leggauss(8))
_MAX_PHASE = 1.5


def _turning_point(exponent: Exponent, x: Float[Array, ""]) -> Float[Array, ""]:
    """Where the integrand on the real axis stops falling, starts to oscillate or becomes negligible."""
    floor = min(2.4 * np.log(jnp.finfo(x.dtype).eps), -50.0)

    def goes_on(z: Array) -> Array:
        value, slope, _ = exponent.evaluate(z, x)
        return (slope.real < 0) & (value.real > floor) & (value.imag > -_MAX_PHASE)

    start = jnp.log(0.5 / (1 - x))
    return bisect(goes_on, start, start + 14, steps=12)[0]


def _descend(exponent: Exponent, x: Float[Array, ""], start: Float[Array, ""]) -> Complex[Array, " vertex"]:
    """A polygonal path downhill, each side short enough for one Gauss-Legendre rule."""
    longest = jnp.minimum(0.8, 1.2 / exponent.alpha)

    def step(z: Array, drop: Array) -> tuple[Array, Array]:
        _, slope, bend = exponent.evaluate(z, x)
        length = jnp.minimum(longest, drop / (jnp.abs(slope) + jnp.sqrt(drop * jnp.abs(bend) / 2)))
        trials = z + length * jnp.asarray(_DIRECTIONS)
        trials = jax.lax.complex(trials.real, jnp.clip(trials.imag, -jnp.pi, 0))
        lowest = trials[jnp.argmin(exponent.evaluate(trials, x)[0].real)]
        return lowest, lowest

    first = jax.lax.complex(start, jnp.zeros_like(start))
    return jnp.concatenate([first[None], jax.lax.scan(step, first, jnp.asarray(_DROPS))[1]])


def log_integral(exponent: Exponent, x: Float[Array, ""], *, density: bool) -> Float[Array, ""]:
    """The logarithm of the density, or else of the distribution function, at x <= 0."""
    fixed, fixed_x = jax.lax.stop_gradient((exponent, x))
    turn = _turning_point(fixed, fixed_x)
    # The density's factor exp(z) is taken relative to 1 / (1 - x), lest the far tail underflow.
    log_unit = -jnp.log(1 - fixed_x)

    def along(vertices: Array) -> Array:
        half = jnp.diff(vertices)[:, None] / 2
        z = (vertices[:-1, None] + half * (1 + jnp.array([_NODES]))).ravel()
        value = exponent.evaluate(z, x)[0]
        integrand = jnp.exp(value + (z - log_unit) if density else value)
        return -jnp.sum((integrand * (half * jnp.array([_WEIGHTS])).ravel()).imag) / jnp.pi

    total = along(turn + jnp.array(_REAL_PANELS)) + along(_descend(fixed, fixed_x, turn))
    return jnp.log(total) + (log_unit if density else 0)
