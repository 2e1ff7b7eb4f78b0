"""Two independent random values, joined end to end into one vector."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxfilter.distributions import operations, support
from jaxfilter.distributions.base import Distribution
from jaxfilter.distributions.gaussian import Diffuse, Gaussian, IndependentNormal, MultivariateNormal
from jaxfilter.numerics.arrays import as_float


def stack(first: Any, second: Any) -> Distribution:
    """The joint distribution, in Gaussian or flat form where the parts allow. Only `first` may be flat."""
    first, second = operations.canonical(first), operations.canonical(second)
    if isinstance(second, Diffuse):
        raise ValueError("Latent variables need a proper initial distribution, not a flat one.")
    if isinstance(first, Diffuse):
        joint = FlatStacked(first, second)
        return (
            Diffuse(joint.loc, joint.proper_covariance, joint.flat) if isinstance(second, Gaussian) else joint
        )
    if isinstance(first, IndependentNormal) and isinstance(second, IndependentNormal):
        return IndependentNormal(_join(first.loc, second.loc), _join(first.scale, second.scale))
    if isinstance(first, Gaussian) and isinstance(second, Gaussian):
        covariance = block_diag(first.covariance(), second.covariance())
        return MultivariateNormal(_join(first.loc, second.loc), covariance)
    return Stacked(first, second)


def _join(first: ArrayLike, second: ArrayLike) -> Float[Array, " n"]:
    return jnp.concatenate([as_float(first).ravel(), as_float(second).ravel()])


class Stacked(Distribution):
    """The joint distribution of any two independent parts."""

    first: Any
    second: Any

    @property
    def event_shape(self) -> tuple[int, ...]:
        return (sum(math.prod(operations.value_shape(part)) for part in (self.first, self.second)),)

    @property
    def reparameterised(self) -> bool:
        """Whether draws are differentiable in the parameters."""
        return operations.is_reparameterised(self.first) and operations.is_reparameterised(self.second)

    @property
    def discrete(self) -> bool:
        """Whether a part takes whole numbers."""
        return support.is_discrete(self.first) or support.is_discrete(self.second)

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        head, tail = operations.value_shape(self.first), operations.value_shape(self.second)

        def one(row: Float[Array, " n"]) -> Float[Array, ""]:
            a, b = jnp.split(row, [math.prod(head)])
            density = operations.log_density(self.first, a.reshape(head))
            return density + operations.log_density(self.second, b.reshape(tail))

        return jnp.vectorize(one, signature="(n)->()")(as_float(value))

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        count, keys = math.prod(shape[:-1]), jax.random.split(key)
        parts = self.first.sample(count, seed=keys[0]), self.second.sample(count, seed=keys[1])
        return jnp.hstack([as_float(part).reshape(count, -1) for part in parts]).reshape(shape)

    def mean(self) -> Float[Array, " n"]:
        return _join(self.first.mean(), self.second.mean())

    def variance(self) -> Float[Array, " n"]:
        return _join(self.first.variance(), self.second.variance())


class FlatStacked(Diffuse):
    """A flat part and a proper one. Gaussian filters take the latter for a normal of the same spread."""

    parts: Stacked

    def __init__(self, first: Diffuse, second: Any) -> None:
        if isinstance(second, Gaussian):
            centre, covariance = second.loc, second.covariance()
        else:
            centre, spread = operations.centre_and_spread(second)
            covariance = jnp.diag(spread.ravel() ** 2)
        self.loc = _join(first.loc, centre)
        self.proper_covariance = block_diag(first.proper_covariance, covariance)
        self.flat = jnp.concatenate([first.flat, jnp.zeros(centre.size, bool)])
        self.parts = Stacked(first, second)

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        return self.parts.log_prob(value)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        return self.parts._sample(key, shape)
