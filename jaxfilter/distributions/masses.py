"""Distributions given by masses on a grid (Ng 2012, sections 3.3 and 3.5)."""

from typing import Any

import jax.numpy as jnp
from jax.scipy.special import logsumexp, ndtr
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxfilter.distributions.base import Distribution
from jaxfilter.distributions.gaussian import HALF_LOG_TWO_PI
from jaxfilter.distributions.shifted import Shifted
from jaxfilter.distributions.traits import Traits
from jaxfilter.numerics import noise
from jaxfilter.numerics.arrays import as_float


class _OnGrid(Distribution):
    points: Float[Array, " n"]
    masses: Float[Array, " n"]

    @property
    def reparameterised(self) -> bool:
        return False

    def _against(self, value: ArrayLike) -> tuple[Array, Array]:
        """The distance from each point and its mass, along a last axis."""
        value = as_float(value)[..., None]
        shape = (*value.shape[:-1], len(self.points))
        return value - jnp.broadcast_to(self.points, shape), jnp.broadcast_to(self.masses, shape)

    def _index(self, p: Array) -> Int[Array, "..."]:
        return jnp.minimum(jnp.searchsorted(jnp.cumsum(self.masses), p), len(self.points) - 1)

    def mean(self) -> Float[Array, ""]:
        return jnp.sum(self.masses * self.points)

    def variance(self) -> Float[Array, ""]:
        return jnp.sum(self.masses * (self.points - self.mean()) ** 2)


class PointMasses(_OnGrid):
    """A distribution on increasing `points`."""

    @property
    def discrete(self) -> bool:
        return True

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        distances, masses = self._against(value)
        hit = jnp.abs(distances) <= jnp.finfo(distances.dtype).eps ** 0.5
        found = hit.any(axis=-1)
        return jnp.where(found, jnp.log(jnp.where(found, jnp.sum(masses * hit, axis=-1), 1.0)), -jnp.inf)

    def cdf(self, value: ArrayLike) -> Float[Array, "..."]:
        distances, masses = self._against(value)
        return jnp.sum(masses * (distances >= 0), axis=-1)

    def quantile(self, value: ArrayLike) -> Float[Array, "..."]:
        return self.points[self._index(as_float(value))]

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        return self.quantile(noise.uniform(key, shape))


class KernelMixture(_OnGrid):
    """A mixture of normal distributions about `points`, all with the deviation `bandwidth`."""

    bandwidth: Float[Array, ""]

    def _traits(self) -> Traits:
        return super()._traits()._replace(fades=True)

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        distances, masses = self._against(value)
        total = logsumexp(-0.5 * (distances / self.bandwidth) ** 2, b=masses, axis=-1)
        return total - jnp.log(self.bandwidth) - HALF_LOG_TWO_PI

    def cdf(self, value: ArrayLike) -> Float[Array, "..."]:
        distances, masses = self._against(value)
        return jnp.sum(masses * ndtr(distances / self.bandwidth), axis=-1)

    def variance(self) -> Float[Array, ""]:
        return super().variance() + self.bandwidth**2

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        return self.points[self._index(noise.uniform(key, shape))] + self.bandwidth * noise.normal(
            key, shape, 1
        )


def point_masses(law: Any) -> tuple[Float[Array, "n d"], Float[Array, " n"]] | None:
    """The values of each component and their masses, if `law` is point masses, perhaps shifted and scaled."""
    if isinstance(law, PointMasses):
        return law.points[:, None], law.masses
    if not isinstance(law, Shifted) or (found := point_masses(law.noise)) is None:
        return None
    return law.loc.reshape(1, -1) + law.scale.reshape(1, -1) * found[0], found[1]
