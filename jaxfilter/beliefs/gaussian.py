"""Normal beliefs, which may be flat in some directions, and their mixtures."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxfilter.beliefs.base import Belief, WeightedBelief, weighted_mean
from jaxfilter.distributions.gaussian import MultivariateNormal
from jaxfilter.numerics import linalg, noise
from jaxfilter.numerics.quadrature import normal_average, weighted_average
from jaxfilter.numerics.resampling import discrete
from jaxfilter.numerics.roots import bisect
from jaxfilter.numerics.stacks import at


class GaussianBelief(Belief):
    """A normal distribution. Where the state is not yet identified, `diffuse` spans the flat directions.

    Args:
        loc: The mean, in the shape of a state.
        covariance: A matrix, also for a scalar state.
        diffuse: A matrix whose columns span the flat directions, or None if there are none.
    """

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

    def _mapped(self, matrix: Array, noise: Array, loc: Array, diffuse: Array | None) -> "GaussianBelief":
        """The belief about `matrix` times the state plus noise, given its mean and its flat directions."""
        return GaussianBelief(loc, linalg.sandwich(matrix, self.covariance) + noise, diffuse)

    def _as_mixture(self) -> "GaussianMixture":
        return GaussianMixture(jnp.zeros(1), at(self, None))

    def _with_normals(self, function: Callable[[Any], Any]) -> Belief:
        return function(self)


class FactoredBelief(GaussianBelief):
    """A normal belief whose covariance is `rest` plus `root` times its transpose.

    While a flat prior is barely identified the covariance is so vast that rounding hides all that the data
    have said. Its square root still shows that.
    """

    rest: Float[Array, "n n"] = eqx.field(kw_only=True)
    root: Float[Array, "n k"] = eqx.field(kw_only=True)

    @classmethod
    def of(cls, loc: Array, rest: Array, root: Array, diffuse: Array | None) -> "FactoredBelief":
        return cls(loc, rest + linalg.times(root, root), diffuse, rest=rest, root=root)

    def _mapped(self, matrix: Array, noise: Array, loc: Array, diffuse: Array | None) -> "FactoredBelief":
        return self.of(
            loc, linalg.sandwich(matrix, self.rest) + noise, linalg.matmul(matrix, self.root), diffuse
        )


class GaussianMixture(WeightedBelief):
    """Weighted normal distributions: `components` holds them stacked along a first axis."""

    components: GaussianBelief

    def mean(self) -> Float[Array, "*state"]:
        return weighted_mean(self.weights, self.components.loc)

    def variance(self) -> Float[Array, "*state"]:
        within = jax.vmap(GaussianBelief.variance)(self.components)
        between = (self.components.loc - self.mean()[None]) ** 2
        total = jnp.tensordot(self.weights, jnp.where(jnp.isinf(within), 0, within) + between, 1)
        return jnp.where(jnp.isinf(within).any(axis=0), jnp.inf, total)

    def quantile(self, p: Float[Array, " k"]) -> Float[Array, "k *state"]:
        locs = self.components.loc
        deviations = jnp.sqrt(jax.vmap(GaussianBelief.variance)(self.components))

        def solve(level: Float[Array, ""]) -> Float[Array, "*state"]:
            def falls_short(x: Array) -> Array:
                scores = jnp.nan_to_num((x[None] - locs) / deviations, nan=jnp.inf)
                return jnp.tensordot(self.weights, ndtr(scores), 1) < level

            # The mixture's quantile lies between the least and the greatest of its components' quantiles.
            each = jax.vmap(lambda component: component.quantile(level[None])[0])(self.components)
            low, high = bisect(falls_short, each.min(axis=0), each.max(axis=0), steps=64)
            return (low + high) / 2

        return jax.vmap(solve)(p)

    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, "count *state"]:
        chosen = discrete.multinomial(key, self.weights, count)
        components = jax.tree.map(lambda rows: rows[chosen], self.components)
        return jax.vmap(lambda c, key: c.sample(key, 1)[0])(components, jax.random.split(key, count))

    def expectation(self, function: Callable[[Array], PyTree]) -> PyTree:
        def within(index: Array) -> PyTree:
            return jax.tree.map(lambda rows: rows[index], self.components).expectation(function)

        return weighted_average(within, jnp.arange(len(self.log_weights)), self.weights)

    def _as_mixture(self) -> "GaussianMixture":
        return self

    def _with_normals(self, function: Callable[[Any], Any]) -> Belief:
        return GaussianMixture(self.log_weights, jax.vmap(function)(self.components))
