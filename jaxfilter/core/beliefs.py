"""Beliefs: the distribution of the state at one time, in the forms that filters give it."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxfilter.core.quadrature import normal_average, weighted_average
from jaxfilter.distributions import linalg, noise
from jaxfilter.distributions.gaussian import MultivariateNormal
from jaxfilter.resampling import continuous, discrete


class Belief(eqx.Module):
    """The distribution of one state, a scalar or a vector."""

    @abc.abstractmethod
    def mean(self) -> Float[Array, "*state"]:
        """The mean."""

    @abc.abstractmethod
    def variance(self) -> Float[Array, "*state"]:
        """The variance of each component."""

    @abc.abstractmethod
    def quantile(self, p: Float[Array, " k"]) -> Float[Array, "k *state"]:
        """The quantiles of each component."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, "count *state"]:
        """Independent draws."""

    def expectation(self, function: Callable[[Array], PyTree]) -> PyTree:
        """The mean of `function(state)`, which may return any pytree of arrays."""
        raise NotImplementedError(f"{type(self).__name__} gives no expectations.")

    def ess(self) -> Float[Array, ""]:
        """The effective number of points or components; infinite for a belief in closed form."""
        return jnp.array(jnp.inf)


def _weighted_mean(weights: Float[Array, " n"], values: Array) -> Float[Array, "*state"]:
    """The weighted mean, taken about the first value so that a large offset costs no precision."""
    return values[0] + jnp.tensordot(weights, values - values[:1], axes=1, precision="highest")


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


class WeightedBelief(Belief):
    """A belief made of parts whose weights sum to one."""

    log_weights: Float[Array, " n"]

    @property
    def weights(self) -> Float[Array, " n"]:
        """The probability of each part."""
        return jnp.exp(self.log_weights)

    def ess(self) -> Float[Array, ""]:
        return 1 / jnp.sum(self.weights**2)


class Particles(WeightedBelief):
    """Weighted points."""

    points: Float[Array, "n *state"]

    def mean(self) -> Float[Array, "*state"]:
        return _weighted_mean(self.weights, self.points.astype(float))

    def variance(self) -> Float[Array, "*state"]:
        return jnp.tensordot(self.weights, (self.points - self.mean()[None]) ** 2, 1, precision="highest")

    def quantile(self, p: Float[Array, " k"]) -> Float[Array, "k *state"]:
        columns = self.points.reshape(self.points.shape[0], -1)
        found = jax.vmap(self._scalar_quantile, in_axes=(1, None), out_axes=1)(columns, p)
        return found.reshape(len(p), *self.points.shape[1:])

    def _scalar_quantile(self, values: Array, p: Float[Array, " k"]) -> Float[Array, " k"]:
        """Each particle is the median of its probability interval (McCulloch 2021, section 4).

        The particles say nothing about the outer half of each end interval: quantiles there are infinite.
        """
        points, weights = continuous.sort_particles(values.astype(float), self.weights)
        totals = jnp.cumsum(weights)
        if not jnp.issubdtype(values.dtype, jnp.floating):
            return points[jnp.minimum(jnp.searchsorted(totals, p), len(points) - 1)]
        return jnp.interp(p, totals - weights / 2, points, left=-jnp.inf, right=jnp.inf)

    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, "count *state"]:
        return self.points[discrete.multinomial(key, self.weights, count)]

    def expectation(self, function: Callable[[Array], PyTree]) -> PyTree:
        return weighted_average(function, self.points, self.weights)


def _interpolate_scores(
    p: Float[Array, " k"], levels: Float[Array, " n"], values: Float[Array, " n"]
) -> Float[Array, " k"]:
    """Quantiles of a law whose distribution function is `levels` at `values`, linear in normal scores."""
    eps = jnp.finfo(levels.dtype).eps
    wanted, known = (noise.normal_quantile(jnp.clip(shares, eps, 1 - eps)) for shares in (p, levels))
    return jnp.where(p <= 0, -jnp.inf, jnp.where(p >= 1, jnp.inf, jnp.interp(wanted, known, values)))


class LatticeBelief(Particles):
    """A smooth density of a vector, known on nodes of which many share each value of a component."""

    def _scalar_quantile(self, values: Array, p: Float[Array, " k"]) -> Float[Array, " k"]:
        points, weights = continuous.sort_particles(values, self.weights)
        totals = jnp.pad(jnp.cumsum(weights), (1, 0))
        tie = jnp.sqrt(jnp.finfo(points.dtype).eps * (weights @ (points - weights @ points) ** 2))
        below, above = jnp.searchsorted(points, points - tie), jnp.searchsorted(points, points + tie, "right")
        return _interpolate_scores(p, (totals[below] + totals[above]) / 2, points)


class GridBelief(Particles):
    """A smooth density on the line, known through the masses of increasing quadrature nodes."""

    def _scalar_quantile(self, values: Array, p: Float[Array, " k"]) -> Float[Array, " k"]:
        # The trapezoid rule with its Euler-Maclaurin correction gives the distribution function to fourth
        # order, and its normal scores are nearly linear between nodes.
        weights = self.weights
        padded = jnp.pad(weights, 1)
        correction = jnp.clip((padded[2:] - padded[:-2]) / 24, -weights / 4, weights / 4)
        return _interpolate_scores(p, jnp.cumsum(weights) - weights / 2 - correction, values)

    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, " count"]:
        return self.quantile(noise.uniform(key, (count,)))


class GaussianMixture(WeightedBelief):
    """Weighted normal distributions: `components` holds them stacked along a first axis."""

    components: GaussianBelief

    def mean(self) -> Float[Array, "*state"]:
        return _weighted_mean(self.weights, self.components.loc)

    def variance(self) -> Float[Array, "*state"]:
        within = jax.vmap(GaussianBelief.variance)(self.components)
        between = (self.components.loc - self.mean()[None]) ** 2
        total = jnp.tensordot(self.weights, jnp.where(jnp.isinf(within), 0, within) + between, 1)
        return jnp.where(jnp.isinf(within).any(axis=0), jnp.inf, total)

    def quantile(self, p: Float[Array, " k"]) -> Float[Array, "k *state"]:
        locs = self.components.loc
        deviations = jnp.sqrt(jax.vmap(GaussianBelief.variance)(self.components))

        def solve(level: Float[Array, ""]) -> Float[Array, "*state"]:
            def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
                middle = (ends[0] + ends[1]) / 2
                scores = jnp.nan_to_num((middle[None] - locs) / deviations, nan=jnp.inf)
                short = jnp.tensordot(self.weights, ndtr(scores), 1) < level
                return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

            # The mixture's quantile lies between the least and the greatest of its components' quantiles.
            each = jax.vmap(lambda component: component.quantile(level[None])[0])(self.components)
            low, high = jax.lax.fori_loop(0, 64, halve, (each.min(axis=0), each.max(axis=0)))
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
