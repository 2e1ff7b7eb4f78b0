"""A normal belief, which may be flat in some directions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxfilter.beliefs.base import Belief
from jaxfilter.distributions.gaussian import MultivariateNormal
from jaxfilter.numerics import linalg, noise
from jaxfilter.numerics.quadrature import normal_average


class GaussianBelief(Belief):
    """A normal distribution. Where the state is not yet identified, `diffuse` spans the flat directions."""

    loc: Float[Array, "*state"]
    covariance: Float[Array, "n n"]
    diffuse: Float[Array, "n n"] | None = None

    def mean(self) -> Float[Array, "*state"]:
        return self.loc

    def variance(self) -> Float[Array, "*state"]:
        variance = jnp.maximum(jnp.diagonal(self.covariance), 0.0)
        if self.diffuse is not None:
            variance = jnp.where(jnp.any(self.diffuse != 0, axis=1), jnp.inf, variance)
        return variance.reshape(self.loc.shape)

    def quantile(self, p: Float[Array, " k"]) -> Float[Array, "k *state"]:
        deviation = linalg.safe_sqrt(self.variance())

        def at(z: Float[Array, ""]) -> Float[Array, "*state"]:
            return self.loc + jnp.where((z == 0) | (deviation == 0), 0.0, z * deviation)

        return jax.vmap(at)(noise.normal_quantile(p))

    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, "count *state"]:
        draws = MultivariateNormal(self.loc.ravel(), self.covariance).sample(count, key)
        return draws.reshape(count, *self.loc.shape)

    def expectation(self, function: Callable[[Array], PyTree]) -> PyTree:
        return normal_average(function, self.loc, self.covariance)
