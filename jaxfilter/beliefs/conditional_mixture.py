"""The belief about a state with a linear part, Gaussian given a simulated latent part."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxfilter.beliefs.base import Belief, WeightedBelief
from jaxfilter.beliefs.finite import FiniteBelief, marginals
from jaxfilter.beliefs.gaussian import GaussianBelief, GaussianMixture
from jaxfilter.beliefs.particles import Particles
from jaxfilter.numerics.resampling import discrete

_MOST_PROBABILITY, _MOST_DEVIATIONS = 0.02, 0.05


class ConditionalMixture(WeightedBelief):
    """Weighted normal distributions of the linear part, each with one value of the latent part.

    The state is the linear part followed by the latent part, if there is one.
    """

    loc: Float[Array, "count *linear"]
    covariance: Float[Array, "count n n"]
    diffuse: Float[Array, "n n"] | None
    """The flat directions, which all components share."""
    latent: Float[Array, "count *latent"] | None

    def linear(self) -> GaussianMixture:
        """The belief about the linear part alone."""
        diffuse = None if self.diffuse is None else jnp.broadcast_to(self.diffuse, self.covariance.shape)
        return GaussianMixture(self.log_weights, GaussianBelief(self.loc, self.covariance, diffuse))

    def _as_mixture(self) -> GaussianMixture:
        """The same belief as a mixture over the whole state, with no variance in the latent part."""
        linear = self.linear()
        if self.latent is None:
            return linear
        latent = self.latent.reshape(len(self.latent), -1)
        padding = ((0, 0), (0, latent.shape[1]), (0, latent.shape[1]))
        matrices = (self.covariance, linear.components.diffuse)
        covariance, diffuse = jax.tree.map(lambda rows: jnp.pad(rows, padding), matrices)
        loc = jnp.hstack([self.loc.reshape(len(latent), -1), latent])
        return GaussianMixture(self.log_weights, GaussianBelief(loc, covariance, diffuse))

    def _with_normals(self, function: Callable[[Any], Any]) -> Belief:
        return self.linear()._with_normals(function)

    def _weighted(self, latent: Float[Array, "count m"]) -> Particles:
        """The belief about the latent part alone."""
        return Particles(self.log_weights, latent)

    def _summary(self, name: str, *arguments: Array) -> Array:
        """The linear and the latent part's values of one method, whose leading axes are its arguments'."""
        found = getattr(self.linear(), name)(*arguments)
        if self.latent is None:
            return found
        rest = getattr(self._weighted(self.latent.reshape(len(self.latent), -1).astype(float)), name)(
            *arguments
        )
        return jnp.concatenate([found.reshape(*rest.shape[:-1], -1), rest], axis=-1)

    def mean(self) -> Float[Array, "*state"]:
        return self._summary("mean")

    def variance(self) -> Float[Array, "*state"]:
        return self._summary("variance")

    def quantile(self, p: Float[Array, " k"]) -> Float[Array, "k *state"]:
        return self._summary("quantile", p)

    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, "count *state"]:
        chosen = discrete.multinomial(key, self.weights, count)
        components = GaussianBelief(self.loc[chosen], self.covariance[chosen])
        draws = jax.vmap(lambda c, key: c.sample(key, 1)[0])(components, jax.random.split(key, count))
        if self.latent is None:
            return draws
        return jnp.hstack([draws.reshape(count, -1), self.latent[chosen].reshape(count, -1).astype(float)])

    def expectation(self, function: Callable[[Array], PyTree]) -> PyTree:
        latent = self.latent
        if latent is None:
            return self.linear().expectation(function)

        def within(index: Array) -> PyTree:
            component = GaussianBelief(self.loc[index], self.covariance[index])
            return component.expectation(lambda x: function(jnp.append(x, latent[index])))

        return Particles(self.log_weights, jnp.arange(len(latent))).expectation(within)


class RegimeMixture(ConditionalMixture):
    """The same with equally many components for each value of a finite latent part, in order of value."""

    latent: Float[Array, "count *latent"]
    counts: tuple[int, ...] = eqx.field(static=True)
    """How many values each latent variable has; empty if the single one is no part of the state."""

    @property
    def regimes(self) -> Float[Array, "m *latent"]:
        """The values of the latent part."""
        return self.latent[:: len(self.latent) // math.prod(self.counts)]

    def of_state(self) -> Belief:
        """The belief about the model's state."""
        return self if self.counts else self.linear()

    def ess(self) -> Float[Array, ""]:
        return jnp.array(jnp.inf)

    def differs_from(self, other: "RegimeMixture") -> Bool[Array, ""]:
        """Whether a probability, or a mean of the linear part beside its deviation, is notably another."""
        first, second = lax.stop_gradient((self, other))
        mean, deviation = second.linear().mean(), jnp.sqrt(second.linear().variance())
        rounding = 64 * jnp.finfo(mean.dtype).eps * jnp.abs(second.loc).max(axis=0)
        apart = jnp.any(jnp.abs(first.linear().mean() - mean) > _MOST_DEVIATIONS * deviation + rounding)
        for own, others in zip(first._probabilities(), second._probabilities(), strict=True):
            apart |= jnp.any(jnp.abs(own - others) > _MOST_PROBABILITY)
        return apart

    def _weighted(self, latent: Float[Array, "count m"]) -> Particles:
        return FiniteBelief(self.log_weights, latent, self.counts)

    def _probabilities(self) -> tuple[Float[Array, " m"], ...]:
        return marginals(self.weights, self.counts)
