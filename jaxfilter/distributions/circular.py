"""Distributions of an angle."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erf
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxfilter.distributions import tfp
from jaxfilter.distributions.base import Distribution, Turn
from jaxfilter.distributions.traits import Traits
from jaxfilter.numerics import noise
from jaxfilter.numerics.arrays import as_float, change_in

_TURN, _STEPS = 2 * math.pi, 6
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)


def turn(law: Any) -> Turn | None:
    """The start and the period of each component's range; None if no component is an angle."""
    if isinstance(law, Distribution):
        return law._turn()
    if tfp.family(law) != "VonMises":
        return None
    return jnp.full(tuple(law.batch_shape), -math.pi), jnp.full(tuple(law.batch_shape), _TURN)


def period(law: Any) -> Float[Array, "..."] | None:
    """The period alone."""
    found = turn(law)
    return None if found is None else found[1]


def whole_turns(gap: Array, period: Array) -> Float[Array, "..."]:
    """The multiple of `period` that is nearest to `gap`; zero where the period is."""
    gap, period = jnp.broadcast_arrays(gap, period)
    return period * jnp.round(gap / jnp.where(period > 0, period, 1.0))


def nearest(angle: Array, target: Array, period: Array) -> Float[Array, "..."]:
    """The same angle, within half a turn of `target`."""
    angle, target = jnp.broadcast_arrays(angle, target)
    return angle + whole_turns(target - angle, period)


def gathered(angles: Array, weights: Array, period: Array) -> Float[Array, "k ..."]:
    """The angles along the first axis, each within half a turn of their weighted mean direction."""
    rate = (_TURN / jnp.where(period > 0, period, 1.0))[None]
    sine, cosine = (jnp.sum(weights * part(angles * rate), axis=0) for part in (jnp.sin, jnp.cos))
    direction = jnp.arctan2(*lax.stop_gradient((sine, cosine)))[None] / rate
    # The branch is that of the heaviest angle.
    heaviest = jnp.argmax(jnp.broadcast_to(weights, angles.shape), axis=0, keepdims=True)
    return nearest(angles, nearest(direction, jnp.take_along_axis(angles, heaviest, axis=0), period), period)


def _average(function: Callable[[Array], Array], reach: Array) -> Float[Array, "..."]:
    """The mean of a smooth function between zero and `reach`."""
    shape = (-1, *[1] * reach.ndim)
    values = function(as_float((_NODES + 1) / 2).reshape(shape) * reach[None])
    return jnp.sum(as_float(_WEIGHTS / 2).reshape(shape) * values, axis=0)


def _reach(concentration: Array) -> Float[Array, "..."]:
    """The error beyond which a von Mises law has no probability to speak of."""
    return 12 / jnp.sqrt(jnp.maximum(concentration, (12 / math.pi) ** 2))


def von_mises_variance(concentration: Array) -> Float[Array, "..."]:
    """The mean squared error in radians. The usual circular variance is about half of it."""
    reach = _reach(concentration)

    def height(error: Array) -> Array:
        return jnp.exp(-2 * concentration[None] * jnp.sin(error / 2) ** 2)

    return _average(lambda error: error**2 * height(error), reach) / _average(height, reach)


def von_mises_quantile(loc: Array, concentration: Array, p: Array) -> Float[Array, "..."]:
    """The quantiles of the angle as measured from -pi to pi."""
    loc, concentration, p = jnp.broadcast_arrays(loc, jnp.maximum(concentration, 1e-6), p)
    reach = _reach(concentration)

    def height(error: Array) -> Array:
        return jnp.exp(-2 * jnp.broadcast_to(concentration, error.shape) * jnp.sin(error / 2) ** 2)

    total = 2 * reach * _average(height, reach)

    def turns(error: Array) -> Array:
        return error * _average(height, error) / total

    edge = -math.pi - loc
    edge -= _TURN * jnp.round(edge / _TURN)
    level = p + turns(jnp.clip(edge, -reach, reach))
    level -= jnp.round(level)

    def improve(error: Array) -> Array:
        return error - (turns(error) - level) * total / height(error)

    # Were 2 sin(error / 2) normal, the error would be a little less. From there Newton's steps only climb.
    root = 2 * jnp.sqrt(concentration)
    z = noise.normal_quantile(0.5 + level * erf(root / math.sqrt(2)))

    def bounded(error: Array) -> Array:
        return lax.stop_gradient(jnp.clip(error, -reach, reach))

    start = bounded(2 * jnp.arcsin(jnp.clip(z / root, -1, 1)))
    error = lax.fori_loop(0, _STEPS, lambda _, error: bounded(improve(error)), start)
    angle = loc + error + change_in(improve(error))
    return angle - _TURN * jnp.round(angle / _TURN)


class WrappedCauchy(Distribution):
    """A Cauchy distribution of `scale` about `direction`, wrapped onto the angles from 0 to 2 pi.

    Its mean resultant length is exp(-scale). The density is periodic, so it accepts any angle. The mean and
    the variance are those of the angle measured within half a turn of `direction`. See Mardia and Jupp
    (2000).

    Args:
        direction: The mode, in radians.
        scale: The scale of the Cauchy law before it is wrapped.

    Example:
        >>> import numpy as np
        >>> from jaxfilter import distributions as dist
        >>> law = dist.WrappedCauchy(0.0, 0.5)
        >>> print(f"{law.prob(-0.1):.3f} {law.prob(2 * np.pi - 0.1):.3f}")
        0.625 0.625
    """

    direction: Float[Array, "..."]
    scale: Float[Array, "..."]

    def __init__(self, direction: ArrayLike, scale: ArrayLike) -> None:
        self.direction, self.scale = jnp.broadcast_arrays(as_float(direction), as_float(scale))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.direction.shape

    def _traits(self) -> Traits:
        return Traits(circular=True)

    def _turn(self) -> Turn:
        return jnp.zeros(self.batch_shape), jnp.full(self.batch_shape, _TURN)

    def _centre_and_spread(self) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        return jnp.mod(self.direction, _TURN), jnp.minimum(self.scale, math.pi / 2)

    def mean(self) -> Float[Array, "..."]:
        return self.direction

    def variance(self) -> Float[Array, "..."]:
        # The Fourier series of the squared error, summed under the integral of its slope in the scale.
        reach = jnp.minimum(self.scale, 36.0)
        return 4 * reach * _average(lambda t: jnp.log1p(jnp.exp(-t)), reach)

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        # The usual 1 + r² - 2 r cos(error) cancels to nothing when r is near one.
        gap = (
            jnp.expm1(-self.scale) ** 2
            + 4 * jnp.exp(-self.scale) * jnp.sin((value - self.direction) / 2) ** 2
        )
        return jnp.log(-jnp.expm1(-2 * self.scale) / _TURN) - jnp.log(gap)

    def _turns(self, angle: ArrayLike) -> Float[Array, "..."]:
        """The integral of the density from `direction` to `angle`."""
        whole = jnp.round((angle - self.direction) / _TURN)
        half = (angle - self.direction - _TURN * whole) / 2
        return whole + jnp.arctan2(jnp.sin(half), jnp.tanh(self.scale / 2) * jnp.cos(half)) / math.pi

    def cdf(self, value: ArrayLike) -> Float[Array, "..."]:
        return self._marginal_cdf(as_float(value), unrolled=False)

    def _marginal_cdf(self, value: Array, unrolled: bool) -> Float[Array, "..."]:
        turns = self._turns(value) - self._turns(0.0)
        return turns if unrolled else jnp.clip(turns, 0.0, 1.0)

    def quantile(self, value: ArrayLike) -> Float[Array, "..."]:
        turns = as_float(value) + self._turns(0.0)
        error = 2 * jnp.arctan(jnp.tanh(self.scale / 2) * jnp.tan(math.pi * (turns - jnp.round(turns))))
        return jnp.clip(self.direction + error + _TURN * jnp.round(turns), 0.0, _TURN)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        direction, scale = (jnp.broadcast_to(part, shape) for part in (self.direction, self.scale))
        return jnp.mod(direction + scale * jnp.tan(math.pi * (noise.uniform(key, shape) - 0.5)), _TURN)
