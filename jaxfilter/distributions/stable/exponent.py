"""The exponent of the standard stable law's Laplace transform, in a form that is smooth through alpha = 1.

Everything here describes the left side of the S0 law with location 0 and scale 1. The right side is the left
side of the law with the opposite beta. Substituting t = i s in the inverse Fourier integral gives the
integrand exp(E), with z = log s and

    E = s (x - skew * box_cox(z, alpha - 1)) - s^alpha (decay + i weight).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

_SERIES_RADIUS = 0.1


def _horner(coefficients: list[float], x: Array) -> Array:
    total = jnp.zeros_like(x)
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total


def box_cox(z: Inexact[Array, "..."], power: Float[Array, "..."]) -> Inexact[Array, "..."]:
    """(exp(power z) - 1) / power, with accurate values and derivatives as the power passes through 0."""
    w = power * z
    small = w.real**2 + w.imag**2 < _SERIES_RADIUS**2
    series = _horner([1 / math.factorial(k + 1) for k in range(9)], jnp.where(small, w, 0))
    return jnp.where(small, z * series, (jnp.exp(w) - 1) * (1 / jnp.where(small, 1, power)))


def inverse_box_cox(y: Float[Array, "..."], power: Float[Array, "..."]) -> Float[Array, "..."]:
    """log(1 + power y) / power. Past the end of its domain it stays at a large finite value."""
    w = power * y
    small = jnp.abs(w) < _SERIES_RADIUS / 4
    series = _horner([1 / (k + 1) for k in range(9)], jnp.where(small, -w, 0))
    base = jnp.where(w > -1, 1 + w, jnp.finfo(w.dtype).eps ** 2)
    return jnp.where(small, y * series, jnp.log(base) / jnp.where(small, 1, power))


def sinc(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """sin(x) / x for |x| up to pi / 2, by a series whose derivative does not cancel near 0."""
    return _horner([1 / math.factorial(2 * k + 1) for k in range(11)], -x * x)


def skew(alpha: Float[Array, "..."], beta: Float[Array, "..."]) -> Float[Array, "..."]:
    """(alpha - 1) beta tan(pi alpha / 2), which is -2 beta / pi at alpha = 1 and exactly 0 at alpha = 2."""
    return -2 / jnp.pi * beta * jnp.sin(jnp.pi / 2 * (2 - alpha)) / sinc(jnp.pi / 2 * (alpha - 1))


class Saddle(NamedTuple):
    """Where the real part of E is stationary on the real axis, it equals -depth = -curvature s^alpha.

    A light tail falls like exp(-depth). The stationary point is s = 1 when x is `origin`.
    """

    alpha: Float[Array, "..."]
    origin: Float[Array, "..."]
    curvature: Float[Array, "..."]

    def log_depth(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        """The logarithm of the depth at x."""
        z = inverse_box_cox((self.origin - x) / (self.alpha * self.curvature), self.alpha - 1)
        return jnp.log(self.curvature) + self.alpha * z

    def position(self, log_depth: Float[Array, "..."]) -> Float[Array, "..."]:
        """The inverse of `log_depth`."""
        z = (log_depth - jnp.log(self.curvature)) / self.alpha
        return self.origin - self.alpha * self.curvature * box_cox(z, self.alpha - 1)


class Exponent(NamedTuple):
    """The coefficients of E. The left tail is a power law in proportion to `weight`, or light if it is 0."""

    alpha: Float[Array, "..."]
    skew: Float[Array, "..."]
    decay: Float[Array, "..."]
    weight: Float[Array, "..."]

    @classmethod
    def of(cls, alpha: Float[Array, "..."], beta: Float[Array, "..."]) -> "Exponent":
        """The coefficients for parameters of equal shape."""
        sine, cosine = jnp.sin(jnp.pi / 2 * (2 - alpha)), jnp.sin(jnp.pi / 2 * (1 - alpha))
        return cls(alpha, skew(alpha, beta), cosine * (1 - beta * sine / (1 + sine)), sine * (1 - beta))

    @property
    def is_light(self) -> Bool[Array, "..."]:
        """Whether the left tail falls faster than any power."""
        return self.weight == 0

    @property
    def saddle(self) -> Saddle:
        """The minimum of the real part of E on the real axis."""
        # The curvature is at least 2 / pi for a light tail. The floor acts only far from that case.
        curvature = jnp.maximum(-self.skew - (self.alpha - 1) * self.decay, 0.2)
        return Saddle(self.alpha, self.skew + self.alpha * self.decay, curvature)

    def evaluate(self, z: Inexact[Array, "..."], x: Float[Array, "..."]) -> tuple[Array, Array, Array]:
        """E and its first two derivatives in z."""
        excess = self.alpha - 1
        s = jnp.exp(z)
        power = s * jnp.exp(excess * z)
        rate = self.decay + 1j * self.weight
        value = s * (x - self.skew * box_cox(z, excess)) - power * rate
        bend = power * (self.skew + excess * rate)
        return value, value - bend, value - (1 + self.alpha) * bend
