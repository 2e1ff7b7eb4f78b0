"""Finite mixtures of any distributions, among them those with a probability at one point."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxfilter.distributions import circular, marginals, operations, packing, support, tfp
from jaxfilter.distributions.base import Distribution, Turn
from jaxfilter.distributions.traits import Traits, common, unknown_moments
from jaxfilter.numerics.arrays import as_float


class Atom(Distribution):
    """All of the probability at `loc`, as a part of a mixture. Values within `slack` count as `loc`."""

    loc: Float[Array, "..."]
    slack: Float[Array, "..."]
    whole: bool = eqx.field(static=True)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.loc.shape

    @property
    def discrete(self) -> bool:
        return True

    def _traits(self) -> Traits:
        return Traits(atoms=True, density=False, whole=self.whole, normal_mixture=True)

    def _centre_and_spread(self) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        return self.mean(), self.variance()

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        value, loc, slack = jnp.broadcast_arrays(as_float(value), self.loc, self.slack)
        return jnp.where(jnp.abs(value - loc) <= slack, 0.0, -jnp.inf)

    def cdf(self, value: ArrayLike) -> Float[Array, "..."]:
        value, loc, slack = jnp.broadcast_arrays(as_float(value), self.loc, self.slack)
        return as_float(value >= loc - slack)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        return jnp.broadcast_to(self.loc, shape)

    def mean(self) -> Float[Array, "..."]:
        return self.loc

    def variance(self) -> Float[Array, "..."]:
        return jnp.zeros(self.batch_shape)


class Mixed(Distribution):
    """One of `parts`, chosen with the probabilities along the last axis of `weights`.

    If it is `batched`, a single part holds them all along that axis. At a value that has a probability of
    its own, `log_prob` is that probability, and elsewhere it is the density.
    """

    weights: Float[Array, "... k"]
    parts: tuple[Any, ...]
    source: packing.Recipe
    """The mixture as it was written, which makes the draws."""
    batched: bool = eqx.field(static=True)
    _event: tuple[int, ...] = eqx.field(static=True)
    dtype: Any = eqx.field(static=True)
    _smooth: bool = eqx.field(static=True)

    def __init__(self, source: Any, chances: Array, parts: list[Any], *, batched: bool) -> None:
        chances = as_float(chances) / jnp.sum(chances, axis=-1, keepdims=True)
        self.weights = jnp.broadcast_to(chances, (*source.batch_shape, chances.shape[-1]))
        self.parts, self.source, self.batched = tuple(parts), packing.pack(source), batched
        self._event, self.dtype = tuple(source.event_shape), jnp.dtype(source.dtype)
        self._smooth = operations.is_reparameterised(source)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.weights.shape[:-1]

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self._event

    @property
    def discrete(self) -> bool:
        return any(map(support.is_discrete, self.parts))

    @property
    def reparameterised(self) -> bool:
        return self._smooth

    def _name(self) -> str:
        return self.source.family.__name__

    def _traits(self) -> Traits:
        each = [support.traits(part) for part in self.parts]
        found = common(each)
        if found.circular and not all(part.circular for part in each):
            return found._replace(
                circular=False, no_moments=unknown_moments("a mixture of angles and numbers")
            )
        if self.batched and self._event and tfp.family(self.parts[0]).startswith("MultivariateNormal"):
            return found._replace(normal_mixture=True)
        # Vectors of mixtures within a batch are not multiplied out.
        nested = self.batched and bool(self._event) and not hasattr(self.parts[0], "from_standard")
        return found._replace(normal_mixture=found.normal_mixture and not nested)

    def shares(self) -> list[Float[Array, "... k"]]:
        """The columns of `weights` that belong to each of `parts`."""
        return [self.weights] if self.batched else jnp.split(self.weights, len(self.parts), axis=-1)

    def _each(self, function: Callable[..., Array], *values: Array) -> Array:
        """A function with a result for each component of each part, with the parts along the first axis."""
        if not self.batched:
            return jnp.stack(jnp.broadcast_arrays(*(function(part, *values) for part in self.parts)))
        axis = -1 - len(self._event)
        found = function(self.parts[0], *(jnp.expand_dims(value, axis) for value in values))
        full = jnp.broadcast_shapes(found.shape, self.weights.shape + self._event)
        return jnp.moveaxis(jnp.broadcast_to(found, full), axis, 0)

    def _weights_for(self, each: Array, trailing: int) -> Array:
        """The weights along the first axis, against results with `trailing` axes after the batch."""
        count, leading = len(each), each.ndim - self.weights.ndim - trailing
        return jnp.moveaxis(self.weights, -1, 0).reshape(
            count, *[1] * leading, *self.batch_shape, *[1] * trailing
        )

    def _average(self, each: Array, trailing: int | None = None) -> Array:
        weights = self._weights_for(each, len(self._event) if trailing is None else trailing)
        return jnp.sum(weights * jnp.where((weights == 0) & ~jnp.isfinite(each), 0.0, each), axis=0)

    def _log_total(self, function: Callable[[Any, Array], Array], value: ArrayLike) -> Float[Array, "..."]:
        def whole_event(part: Any, value: Array) -> Array:
            extra = len(self._event) - len(part.event_shape)
            return jnp.sum(function(part, value), axis=tuple(range(-extra, 0)))

        value = as_float(value)
        value = jnp.broadcast_to(value, jnp.broadcast_shapes(value.shape, operations.value_shape(self)))
        if self.batched:
            each = whole_event(self.parts[0], jnp.expand_dims(value, -1 - len(self._event)))
            each = jnp.moveaxis(each, -1, 0)
        else:
            each = jnp.stack([whole_event(part, value) for part in self.parts])
        weights = self._weights_for(each, 0)
        terms = jnp.where(weights == 0, -jnp.inf, each + jnp.log(jnp.where(weights == 0, 1.0, weights)))
        # Where every term is minus infinity, logsumexp has no gradient.
        outside = jnp.all(terms == -jnp.inf, axis=0)
        return jnp.where(outside, -jnp.inf, jax.nn.logsumexp(jnp.where(outside[None], 0.0, terms), axis=0))

    def _log_mass(self, value: Array) -> Float[Array, "..."]:
        return self._log_total(operations.log_mass, value)

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        known = self._traits()
        if not (known.atoms and known.density):
            return self._log_total(operations.log_prob, value)
        mass = self._log_mass(as_float(value))
        on_atom = mass > -jnp.inf
        # A density may be infinite at the atom, which would spoil the gradient.
        typical = jax.lax.stop_gradient(self._centre_and_spread()[0])
        elsewhere = jnp.where(
            on_atom.reshape(on_atom.shape + (1,) * len(self._event)), typical, as_float(value)
        )
        return jnp.where(on_atom, mass, self._log_total(operations.log_prob, elsewhere))

    def _marginal_cdf(self, value: Array, unrolled: bool) -> Float[Array, "..."]:
        value = jnp.broadcast_to(value, jnp.broadcast_shapes(value.shape, operations.value_shape(self)))
        unrolled = unrolled and self._traits().circular
        return self._average(self._each(lambda part, value: marginals.cdf(part, value, unrolled), value))

    def cdf(self, value: ArrayLike) -> Float[Array, "..."]:
        return self._marginal_cdf(as_float(value), unrolled=False)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        leading = shape[: len(shape) - len(operations.value_shape(self))]
        return packing.unpack(self.source).sample(leading, seed=key)

    def _of_parts(self, function: Callable[[Any], Array]) -> Array:
        """A fact about each component of each part, with the parts along the first axis."""
        if self.batched:
            return self._each(function)
        return jnp.stack(
            [jnp.broadcast_to(function(part), operations.value_shape(self)) for part in self.parts]
        )

    def _turn(self) -> Turn | None:
        if not self._traits().circular:
            return None
        start, period = (self._of_parts(lambda part, i=i: circular.turn(part)[i])[0] for i in range(2))  # type: ignore[index,misc]
        return start, period

    def _aligned(self, centres: Array) -> Array:
        """The parts' centres, with angles on the branch nearest to their mean direction."""
        if (turn := self._turn()) is None:
            return centres
        return circular.gathered(centres, self._weights_for(centres, len(self._event)), turn[1])

    def _means(self) -> Array:
        if not self._traits().circular and any(support.traits(part).circular for part in self.parts):
            raise NotImplementedError("A mixture of angles and numbers has no mean.")
        return self._aligned(self._of_parts(marginals.mean))

    def _pooled(self, centres: Array, squares: Array) -> Array:
        return self._average(squares + (centres - self._average(centres)[None]) ** 2)

    def _centre_and_spread(self) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        centres = self._aligned(self._of_parts(lambda part: operations.centre_and_spread(part)[0]))
        squares = self._of_parts(lambda part: operations.centre_and_spread(part)[1] ** 2)
        return self._average(centres), jnp.sqrt(self._pooled(centres, squares))

    def mean(self) -> Float[Array, "..."]:
        return self._average(self._means())

    def variance(self) -> Float[Array, "..."]:
        return self._pooled(self._means(), self._of_parts(marginals.variance))

    def each_moments(self) -> tuple[Float[Array, "k n"], Float[Array, "k n n"]]:
        """The mean and the covariance of each part of a mixture of vectors."""
        means = self._means()
        if not self.batched:
            return means, jnp.stack([marginals.covariance(part) for part in self.parts])
        if not tuple(self.parts[0].event_shape):
            return means, jax.vmap(jnp.diag)(self._of_parts(marginals.variance))
        return means, jnp.broadcast_to(marginals.covariance(self.parts[0]), means.shape + self._event)

    def covariance(self) -> Float[Array, "n n"]:
        means, covariances = self.each_moments()
        gaps = means - self._average(means)[None]
        return self._average(covariances + gaps[:, :, None] * gaps[:, None, :], trailing=2)
