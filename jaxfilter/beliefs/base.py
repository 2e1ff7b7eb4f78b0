"""Beliefs: the distribution of the state at one time, in the forms that filters give it."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree


class Belief(eqx.Module):
    """The distribution of one state, a scalar or a vector."""

    _dense: ClassVar[bool] = False
    """Whether it holds a density that `_image` carries through a linear law."""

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

    def _probabilities(self) -> tuple[Float[Array, " m"], ...]:
        """For each finite variable of the state, the probability of each of its values."""
        return ()

    def _on_best_path(self) -> Array | None:
        """The value that the most likely path takes, if a smoother has found that path."""
        return None

    def _as_mixture(self) -> Any:
        """The same belief as a `GaussianMixture` over the whole state; None if it is not made of normals."""
        return None

    def _as_points(self) -> Any:
        """The same belief as `Particles`; None if it is not made of points."""
        return None

    def _with_normals(self, function: Callable[[Any], Any]) -> "Belief | None":
        """The belief with `function` of each `GaussianBelief` in its place; None if it has none."""
        return None

    def _image(self, make: Callable[[Array], Any]) -> Any:
        """The belief about a draw from `make(x)`, if it is `_dense`."""
        raise NotImplementedError


def weighted_mean(weights: Float[Array, " n"], values: Array) -> Float[Array, "*state"]:
    """The weighted mean, taken about the first value so that a large offset costs no precision."""
    return values[0] + jnp.tensordot(weights, values - values[:1], axes=1, precision="highest")


class WeightedBelief(Belief):
    """A belief made of parts whose weights sum to one."""

    log_weights: Float[Array, " n"]

    @property
    def weights(self) -> Float[Array, " n"]:
        """The probability of each part."""
        return jnp.exp(self.log_weights)

    def ess(self) -> Float[Array, ""]:
        return 1 / jnp.sum(self.weights**2)
