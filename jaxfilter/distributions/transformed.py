"""The distribution of a function of a random value."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxfilter.distributions import inversion, marginals, operations, packing, support
from jaxfilter.distributions.base import Distribution
from jaxfilter.distributions.traits import Traits, unknown_moments
from jaxfilter.numerics import linalg
from jaxfilter.numerics.arrays import as_float

# Bijectors that send a number and its negative to one value.
_FOLDS = frozenset({"AbsoluteValue", "Square"})
# Those that are monotone only on the positive numbers.
_ONE_SIDED = _FOLDS | {"Power", "Reciprocal"}
_FROM_ZERO = _FOLDS | {"Exp", "Softplus"}


class _Image(Distribution):
    base: Any

    def _name(self) -> str:
        return "TransformedDistribution"

    @property
    def discrete(self) -> bool:
        return support.is_discrete(self.base)

    @property
    def reparameterised(self) -> bool:
        return operations.is_reparameterised(self.base)


class Linear(_Image):
    """The distribution of `loc + matrix @ base`, for an invertible matrix."""

    loc: Float[Array, " n"]
    matrix: Float[Array, "n n"]

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self.loc.shape

    def _traits(self) -> Traits:
        inner = support.traits(self.base)
        return inner._replace(
            smooth=False,
            whole=False,
            non_negative=False,
            fixed_support=inner.unbounded and inner.fixed_support,
            circular=False,
            no_moments=unknown_moments("a linear map of angles") if inner.circular else inner.no_moments,
        )

    def _split_location(self) -> tuple[Float[Array, " n"], Any]:
        return self.loc, (self.base, self.matrix)

    def _centre_and_spread(self) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        centre, spread = operations.centre_and_spread(self.base)
        centre, covariance = self.image(centre, jnp.diag(spread**2))
        return centre, jnp.sqrt(jnp.diagonal(covariance))

    def image(self, mean: Array, covariance: Array) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
        """The moments to which the map takes these."""
        spread = linalg.matmul(linalg.matmul(self.matrix, covariance), self.matrix.T)
        return self.loc + linalg.matvec(self.matrix, mean), spread

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        known = support.traits(self.base)
        if known.atoms and not known.whole:
            raise ValueError("A linear map of a vector that is only partly discrete has no density.")

        def one(row: Array) -> Array:
            z = jnp.linalg.solve(self.matrix, row - self.loc)
            if known.atoms:
                sizes = linalg.matvec(jnp.abs(jnp.linalg.inv(self.matrix)), jnp.abs(row) + jnp.abs(self.loc))
                return operations.log_density(self.base, support.snap(self.base, z, sizes))
            return operations.log_density(self.base, z) - jnp.linalg.slogdet(self.matrix)[1]

        return jnp.vectorize(one, signature="(n)->()")(as_float(value))

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        draws = as_float(inversion.sample(self.base, (math.prod(shape[:-1]),), key))
        return (self.loc[None] + linalg.matmul(draws, self.matrix.T)).reshape(shape)

    def mean(self) -> Float[Array, " n"]:
        return self.loc + linalg.matvec(self.matrix, marginals.mean(self.base))

    def covariance(self) -> Float[Array, "n n"]:
        return self.image(self.loc, marginals.covariance(self.base))[1]

    def variance(self) -> Float[Array, " n"]:
        return jnp.diagonal(self.covariance())


class Transformed(_Image):
    """The distribution of a curved bijector's value at `base`."""

    recipe: packing.Recipe

    @property
    def _bijector(self) -> Any:
        """A new copy, since a bijector answers from a cache that carries no gradients."""
        return packing.unpack(self.recipe)

    @property
    def _elementwise(self) -> bool:
        return not tuple(self.base.event_shape) and self._bijector.forward_min_event_ndims == 0

    @property
    def _shape(self) -> tuple[int, ...]:
        return jax.eval_shape(lambda: self._forward(jnp.zeros(operations.value_shape(self.base)))).shape

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._shape if self._elementwise else ()

    @property
    def event_shape(self) -> tuple[int, ...]:
        return () if self._elementwise else self._shape

    def _forward(self, x: Array) -> Array:
        return self._bijector.forward(as_float(x))

    def _traits(self) -> Traits:
        inner, name = support.traits(self.base), self.recipe.family.__name__
        known = self._elementwise and not inner.atoms and operations.has_quantile(self.base)
        return Traits(
            atoms=inner.atoms,
            density=inner.density,
            non_negative=inner.unbounded and name in _FROM_ZERO,
            fixed_support=inner.fixed_support and name in _FROM_ZERO,
            fades=inner.fades or inner.unbounded,
            sampled_only=inner.sampled_only,
            opaque=inner.opaque,
            no_moments=None if known else unknown_moments(f"a transform by {name}"),
        )

    def _centre_and_spread(self) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        centre, spread = operations.centre_and_spread(self.base)
        if not self._elementwise:
            slopes = jax.jacfwd(self._forward)(centre).reshape(-1, centre.size)
            return self._forward(centre), jnp.linalg.norm(slopes * spread.reshape(1, -1), axis=1).reshape(
                self._shape
            )
        # A whole deviation may leave the bijector's domain.
        middle = self._forward(centre)
        near, far = (jnp.abs(self._forward(centre + spread * step) - middle) / step for step in (0.01, 1.0))
        return middle, jnp.where(jnp.isfinite(far), far, near)

    def _preimage(self, value: ArrayLike) -> tuple[Array, Array, Array]:
        """Where the bijector reaches `value`, the value moved to there, and the point that is sent to it."""
        value = as_float(value)
        value = jnp.broadcast_to(value, jnp.broadcast_shapes(value.shape, self._shape))

        def invert(y: Array) -> Array:
            return jnp.abs(y) if self.recipe.family.__name__ == "AbsoluteValue" else self._bijector.inverse(y)

        x = jax.lax.stop_gradient(invert(value))
        slack = jnp.finfo(x.dtype).eps ** (1 / 3) * (
            jnp.abs(value) + self._elementwise * 1e-3 + (not self._elementwise)
        )
        axes = tuple(range(-len(self.event_shape), 0))
        reached = jnp.all(jnp.abs(self._forward(x) - value) <= slack, axis=axes, keepdims=True)
        reached &= jnp.all(jnp.isfinite(x), axis=axes, keepdims=True)
        centre, spread = operations.centre_and_spread(self.base)
        value = jnp.where(reached, value, jax.lax.stop_gradient(self._forward(centre + spread / 64)))
        x = invert(value)
        return (
            jnp.all(reached, axis=axes),
            value,
            support.snap(self.base, x, 16 * (jnp.abs(x) + 1)) if self.discrete else x,
        )

    def _log_total(self, value: ArrayLike, masses: bool) -> Float[Array, "..."]:
        reached, value, x = self._preimage(value)
        name, known = self.recipe.family.__name__, support.traits(self.base)
        stretch = jnp.zeros(())
        if known.density and not masses and name != "AbsoluteValue":
            stretch = -self._bijector.inverse_log_det_jacobian(value, len(self.event_shape))

        def at(x: Array) -> Array:
            if self._elementwise:
                return (
                    operations.log_mass(self.base, x)
                    if masses
                    else operations.stretched_log_prob(self.base, x, stretch)
                )
            if known.atoms and known.density:
                raise ValueError("A transform of a vector that is only partly discrete has no density.")
            return (
                jnp.sum(operations.log_prob(self.base, x), tuple(range(-len(self.base.batch_shape), 0)))
                - stretch
            )

        found = at(x)
        if name in _FOLDS and not known.non_negative:
            if not self._elementwise:
                raise ValueError(f"{name} is not one-to-one on this vector, so its density is not known.")
            found = jnp.logaddexp(found, jnp.where(known.atoms & (x == 0), -jnp.inf, at(-x)))
        return jnp.where(reached, found, -jnp.inf)

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        return self._log_total(value, masses=False)

    def _log_mass(self, value: Array) -> Float[Array, "..."]:
        return self._log_total(value, masses=True)

    def _increasing(self) -> Array:
        name = self.recipe.family.__name__
        if not self._elementwise or (name in _ONE_SIDED and not support.traits(self.base).non_negative):
            raise NotImplementedError(f"This transform by {name} is not monotone.")
        centre, spread = operations.centre_and_spread(self.base)
        return jax.jvp(self._forward, (centre + spread / 64,), (jnp.ones_like(centre),))[1] > 0

    def cdf(self, value: ArrayLike) -> Float[Array, "..."]:
        increasing, (reached, moved, x) = self._increasing(), self._preimage(value)
        below = marginals.cdf_below(self.base, x) if self.discrete else marginals.cdf(self.base, x)
        level = jnp.where(increasing, marginals.cdf(self.base, x), 1 - below)
        return jnp.where(reached, level, jnp.greater(*jnp.broadcast_arrays(as_float(value), moved)))

    def quantile(self, value: ArrayLike) -> Float[Array, "..."]:
        p = as_float(value)
        return self._forward(self.base.quantile(jnp.where(self._increasing(), p, 1 - p)))

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        if self._elementwise:
            return self._forward(operations.draw_filling(self.base, key, shape))
        return self._forward(inversion.sample(self.base, shape[: len(shape) - len(self._shape)], key))

    def _moments(self) -> marginals.Moments:
        if not self._elementwise:
            raise NotImplementedError("The moments of a curved function of a vector are not known.")
        return marginals.by_quadrature(self.base, self._forward)

    def mean(self) -> Float[Array, "..."]:
        return self._moments()[0]

    def variance(self) -> Float[Array, "..."]:
        return self._moments()[1]
