"""A location-scale change of any distribution of independent components."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxfilter.distributions import circular, marginals, operations, support, tfp
from jaxfilter.distributions.base import Distribution, Turn, as_constant, is_whole_constant, is_zero_constant
from jaxfilter.distributions.gaussian import Diffuse, IndependentNormal
from jaxfilter.distributions.traits import Traits
from jaxfilter.numerics.arrays import as_float


class Shifted(Distribution):
    """The distribution of `loc + scale * noise`, for any scalar `noise` and a non-zero `scale`.

    It tells the filters that noise is additive when the distribution has no `loc` of its own.

    Args:
        noise: A scalar distribution. A discrete one keeps its probabilities.
        loc: The shift.
        scale: The factor, which may be negative.

    Example:
        >>> from jaxfilter import distributions as dist
        >>> print(f"{dist.Shifted(dist.Exponential(1.0), loc=3.0, scale=2.0).mean():.1f}")
        5.0
    """

    noise: Any
    loc: Float[Array, "..."]
    scale: Float[Array, "..."]

    def __init__(self, noise: Any, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        read = operations.canonical(noise)
        if shape := tuple(read.event_shape):
            raise ValueError(f"Shifted needs scalar noise, not events of shape {shape}.")
        # A wrapper stays as it was written, since a file cannot hold its canonical form.
        if isinstance(read, IndependentNormal):
            noise = read
        self.noise = noise if isinstance(noise, Distribution) else tfp.recast(noise)
        self.loc, self.scale = as_constant(loc), as_constant(scale)

    @property
    def _noise(self) -> Any:
        return operations.canonical(self.noise)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(operations.value_shape(self._noise), self.loc.shape, self.scale.shape)

    @property
    def discrete(self) -> bool:
        return support.is_discrete(self._noise)

    @property
    def reparameterised(self) -> bool:
        return operations.is_reparameterised(self._noise)

    def _canonical(self) -> Distribution:
        noise = self._noise
        if isinstance(noise, IndependentNormal):
            loc = self.loc if marginals.is_centred(self.noise) else self._image(noise.loc)
            return IndependentNormal(loc, jnp.abs(self._stretch(noise.scale)))
        if isinstance(noise, Diffuse):
            return Diffuse(self._image(noise.loc), self.scale**2 * noise.proper_covariance, noise.flat)
        if isinstance(noise, Shifted):
            return Shifted(noise.noise, self._image(noise.loc), self._stretch(noise.scale))
        if _has_own_location(noise):
            return Shifted(operations.without_location(noise), self._image(noise.loc), self.scale)
        return self if noise is self.noise else Shifted(noise, self.loc, self.scale)

    def _name(self) -> str:
        return operations.name_of(self._noise)

    def _traits(self) -> Traits:
        inner = support.traits(self._noise)
        return inner._replace(
            whole=inner.whole and is_whole_constant(self.loc) and is_whole_constant(self.scale),
            non_negative=False,
            fixed_support=inner.unbounded,
        )

    def _turn(self) -> Turn | None:
        if (inner := circular.turn(self._noise)) is None:
            return None
        ends = self._image(inner[0]), self._image(inner[0] + inner[1])
        return jnp.minimum(*ends), jnp.broadcast_to(jnp.abs(self._stretch(inner[1])), self.batch_shape)

    def _centre_and_spread(self) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        centre, spread = operations.centre_and_spread(self._noise)
        return self._image(centre), jnp.abs(self._stretch(spread))

    def _stretch(self, z: Array) -> Float[Array, "..."]:
        if is_whole_constant(self.scale) and float(self.scale) == 1:
            return z
        return jnp.multiply(*jnp.broadcast_arrays(self.scale, z))

    def _image(self, z: Array) -> Float[Array, "..."]:
        return jnp.add(*jnp.broadcast_arrays(self.loc, self._stretch(z)))

    def _standardise(self, value: ArrayLike) -> Float[Array, "..."]:
        value, loc, scale = jnp.broadcast_arrays(as_float(value), self.loc, self.scale)
        z = (value - loc) / scale
        return (
            support.snap(self._noise, z, (jnp.abs(value) + jnp.abs(loc)) / jnp.abs(scale))
            if self.discrete
            else z
        )

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        return operations.stretched_log_prob(
            self._noise, self._standardise(value), jnp.log(jnp.abs(self.scale))
        )

    def _log_mass(self, value: Array) -> Float[Array, "..."]:
        return operations.log_mass(self._noise, self._standardise(value))

    def _tails(self, value: ArrayLike) -> tuple[Array, Array]:
        """The chances of at most `value`, and of more."""
        noise, z = self._noise, self._standardise(value)
        below, above = marginals.cdf(noise, z), marginals.survival(noise, z)
        mass = jnp.exp(operations.log_mass(noise, z)) if self.discrete else 0.0
        return jnp.where(self.scale > 0, below, above + mass), jnp.where(self.scale > 0, above, below - mass)

    def cdf(self, value: ArrayLike) -> Float[Array, "..."]:
        return self._tails(value)[0]

    def survival_function(self, value: ArrayLike) -> Float[Array, "..."]:
        return self._tails(value)[1]

    def _marginal_cdf(self, value: Array, unrolled: bool) -> Float[Array, "..."]:
        if not (unrolled and self._traits().circular):
            return self.cdf(value)
        turns = marginals.cdf(self._noise, self._standardise(value), unrolled)
        return jnp.where(self.scale > 0, turns, 1 - turns)

    def quantile(self, value: ArrayLike) -> Float[Array, "..."]:
        p = as_float(value)
        return self._image(self._noise.quantile(jnp.where(self.scale >= 0, p, 1 - p)))

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        return self._image(as_float(operations.draw_filling(self._noise, key, shape)))

    def mean(self) -> Float[Array, "..."]:
        inner = jnp.broadcast_to(marginals.mean(self._noise), self.batch_shape)
        # Leaving out a product with zero shows that the mean does not depend on the scale.
        return (
            inner + jnp.broadcast_to(self.loc, inner.shape)
            if marginals.is_centred(self.noise)
            else self._image(inner)
        )

    def variance(self) -> Float[Array, "..."]:
        return jnp.broadcast_to(
            self._stretch(self._stretch(marginals.variance(self._noise))), self.batch_shape
        )


def _has_own_location(noise: Any) -> bool:
    """Whether the noise has a location of its own, which the state may move."""
    loc = (vars(noise) if isinstance(noise, Distribution) else noise.parameters).get("loc", 0)
    return not is_zero_constant(loc) and operations.split_location(noise) is not None
