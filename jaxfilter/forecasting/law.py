"""What every predictive distribution offers. Quantiles, regions and scores are written once, on this."""

import abc
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfilter.distributions.base import Turn
from jaxfilter.forecasting.nodes import staggered
from jaxfilter.numerics import noise
from jaxfilter.numerics.arrays import as_float

LANDMARK_SCORES = np.linspace(-3.0, 3.0, 13)
"""The normal scores of the probabilities at which `landmarks` guesses the quantiles."""
_PSEUDO_DRAWS = 1024


class Predictive(eqx.Module):
    """The distribution of one observation or state. Whatever depends on a flat direction is NaN."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of one value."""

    @property
    def discrete(self) -> bool:
        """Whether it lives on a countable set."""
        return False

    @property
    def whole(self) -> bool:
        """Whether it lives on the whole numbers."""
        return False

    @property
    def has_marginals(self) -> bool:
        """Whether `log_prob` can leave out some components."""
        return True

    @property
    def turn(self) -> Turn | None:
        """For angles, whose density is periodic, the start and the length of their range."""
        return None

    @abc.abstractmethod
    def mean(self) -> Float[Array, "*value"]:
        """The mean."""

    @abc.abstractmethod
    def variance(self) -> Float[Array, "*value"]:
        """The variance of each component."""

    @abc.abstractmethod
    def log_prob(self, y: Array, observed: Bool[Array, "*value"]) -> Float[Array, ""]:
        """The joint log density of the `observed` components of y. The others must be finite."""

    @abc.abstractmethod
    def cdf(self, y: Array) -> Float[Array, "*value"]:
        """The chance that each component is at most its entry of y."""

    def locate(self, y: Array) -> tuple[Float[Array, "*value"], Float[Array, "*value"]]:
        """y and its `cdf`. An angle is taken within half a turn of the mean, and counted from opposite."""
        return y, self.cdf(y)

    def cdf_below(self, y: Array) -> Float[Array, "*value"]:
        """The chance that each component is less than its entry of y, which differs from `cdf` for counts."""
        return self.cdf(y)

    @abc.abstractmethod
    def landmarks(self) -> Float[Array, "landmark *value"]:
        """Rough quantiles of each component, which tell a search or an integral where to look."""

    def component(self, index: Int[Array, ""]) -> "Predictive":
        """The marginal distribution of one component of a vector."""
        return Component(self, index)

    def log_densities(self, values: Float[Array, " n"]) -> Float[Array, " n"]:
        """The log density of a scalar at each value."""
        if not self.has_marginals:
            raise NotImplementedError(
                "The components of this distribution have no densities of their own, which scores and "
                "highest-density regions need. Use log_prob, quantile or sample."
            )
        return jax.vmap(lambda y: self.log_prob(y, jnp.array(True)))(values)


class Component(Predictive):
    """One component of a vector."""

    joint: Predictive
    index: Int[Array, ""]

    @property
    def shape(self) -> tuple[int, ...]:
        return ()

    @property
    def discrete(self) -> bool:
        return self.joint.discrete

    @property
    def whole(self) -> bool:
        return self.joint.whole

    @property
    def has_marginals(self) -> bool:
        return self.joint.has_marginals

    @property
    def turn(self) -> Turn | None:
        found = self.joint.turn
        return None if found is None else (found[0][self.index], found[1][self.index])

    def mean(self) -> Float[Array, ""]:
        return self.joint.mean()[self.index]

    def variance(self) -> Float[Array, ""]:
        return self.joint.variance()[self.index]

    def log_prob(self, y: Array, observed: Bool[Array, ""]) -> Float[Array, ""]:
        chosen = jnp.arange(self.joint.shape[0]) == self.index
        return self.joint.log_prob(jnp.full(self.joint.shape, y), chosen & observed)

    def cdf(self, y: Array) -> Float[Array, ""]:
        return self.joint.cdf(jnp.full(self.joint.shape, y))[self.index]

    def landmarks(self) -> Float[Array, " landmark"]:
        return self.joint.landmarks()[:, self.index]


def each_component(function: Callable[..., PyTree], law: Predictive, *values: Array) -> PyTree:
    """`function(marginal, *entries)` for each component, along a new first axis if the law is a vector."""
    if not law.shape:
        return function(law, *values)
    return jax.vmap(lambda index, *entries: function(law.component(index), *entries))(
        jnp.arange(law.shape[0]), *values
    )


def frozen(tree: PyTree) -> PyTree:
    """The same pytree with no gradient."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if eqx.is_inexact_array(leaf) else leaf, tree)


def rough_quantiles(weights: Float[Array, " n"], centres: Array, spreads: Array) -> Array:
    """Landmarks for a mixture, as if each of its parts were normal."""
    weights, centres, spreads = lax.stop_gradient((weights, as_float(centres), as_float(spreads)))
    count, copies = len(weights), -(-_PSEUDO_DRAWS // len(weights))
    z = noise.normal_quantile(as_float(np.clip(staggered(count, copies), 1e-6, 1 - 1e-6)))
    levels, shares = (
        as_float([(1 + math.erf(s / math.sqrt(2))) / 2 for s in LANDMARK_SCORES]),
        weights / copies,
    )

    def scalar(centres: Float[Array, " n"], spreads: Float[Array, " n"]) -> Float[Array, " landmark"]:
        draws = jnp.nan_to_num(centres[:, None] + spreads[:, None] * z).ravel()
        draws, masses = lax.sort_key_val(draws, jnp.repeat(shares, copies))
        return draws[jnp.minimum(jnp.searchsorted(jnp.cumsum(masses), levels), len(draws) - 1)]

    found = jax.vmap(scalar, 1, 1)(centres.reshape(count, -1), spreads.reshape(count, -1))
    return found.reshape(-1, *centres.shape[1:])


class Axis(eqx.Module):
    """The coordinate asinh((y - centre) / spread), in which even power tails fall exponentially."""

    centre: Float[Array, ""]
    spread: Float[Array, ""]

    @classmethod
    def through(cls, landmarks: Float[Array, " landmark"]) -> "Axis":
        """The axis centred on the middle landmark."""
        middle = len(landmarks) // 2
        centre, spread = landmarks[middle], (landmarks[middle + 1] - landmarks[middle - 1])
        spread = jnp.where(spread > 0, spread, (landmarks[-1] - landmarks[0]) / 6)
        return cls(centre, jnp.where(spread > 0, spread, 1.0))

    def position(self, y: Array) -> Array:
        return jnp.arcsinh((y - self.centre) / self.spread)

    def value(self, t: Array) -> Array:
        return self.centre + self.spread * jnp.sinh(t)

    def slope(self, t: Array) -> Array:
        return self.spread * jnp.cosh(t)
