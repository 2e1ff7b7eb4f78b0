"""The opt-in for models that are linear and Gaussian once some latent variables are known."""

import abc
import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfilter.core.model import Model
from jaxfilter.distributions import operations
from jaxfilter.distributions.stacked import stack


class ConditionallyGaussian(Model):
    """A model whose errors are mixtures of normals, such as Student's t, Laplace or stable errors.

    Write the three distributions as for any model, and say how they arise from mixing variables `z` that are
    drawn afresh at each time. `MixtureKalman` then simulates `z` alone. It is no part of the state.

    `transition_given` and `observation_given` must be Gaussian, with a mean that is linear in `x` and a
    variance free of it. Both the mean and the variance may depend on `z` in any way.
    """

    @abc.abstractmethod
    def mixing(self, u: PyTree) -> dict[str, Any]:
        """The distribution of each mixing variable, by name. They are independent of each other.

        Scalars that have a `quantile` are stratified. The others need only `sample`.
        """

    def initial_given(self, z: Any) -> Any:
        """The Gaussian or flat distribution of the first state; by default `initial()`."""
        return self.initial()

    @abc.abstractmethod
    def transition_given(self, x: Array, z: Any, u: PyTree) -> Any:
        """The Gaussian distribution of the state, given the previous one and this time's draws."""

    @abc.abstractmethod
    def observation_given(self, x: Array, z: Any, u: PyTree) -> Any:
        """The Gaussian distribution of the observation, given the state and this time's draws."""


class LatentMarkov(ConditionallyGaussian):
    """A conditionally Gaussian model whose latent variables `z` are a Markov chain, such as log volatilities.

    The state is one vector: the linear part `x`, then `z`. The three distributions follow from the five
    methods here. `x` and `z` always belong to the same time, so `transition_given` sees the previous `z`
    and `observation_given` the current one, as in Shephard (2013, equation 1).
    """

    @abc.abstractmethod
    def linear_initial(self) -> Any:
        """The Gaussian or flat distribution of the first `x`."""

    @abc.abstractmethod
    def latent_initial(self) -> Any:
        """The distribution of the first `z`, a scalar or a vector; None if there are no latent variables."""

    @abc.abstractmethod
    def latent_transition(self, z: Array, u: PyTree) -> Any:
        """The distribution of `z`, given the previous one."""

    def mixing(self, u: PyTree) -> dict[str, Any]:
        return {}

    def initial_given(self, z: Any) -> Any:
        return self.linear_initial()

    def split(self, state: Array) -> tuple[Array, Array | None]:
        """The linear and the latent part of a state."""
        latent = self.latent_initial()
        if latent is None:
            return state, None
        shape = operations.value_shape(operations.canonical(self.linear_initial()))
        x, z = jnp.split(state, [math.prod(shape)])
        return x.reshape(shape), z.reshape(operations.value_shape(operations.canonical(latent)))

    def initial(self) -> Any:
        latent = self.latent_initial()
        return self.linear_initial() if latent is None else stack(self.linear_initial(), latent)

    def transition(self, x: Array, u: PyTree) -> Any:
        x, z = self.split(x)
        linear = self.transition_given(x, z, u)
        return linear if z is None else stack(linear, self.latent_transition(z, u))

    def observation(self, x: Array, u: PyTree) -> Any:
        return self.observation_given(*self.split(x), u)
