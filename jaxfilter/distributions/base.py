"""The base class of the distributions that TensorFlow Probability lacks."""

import abc
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray


class Distribution(eqx.Module):
    """A distribution with TensorFlow Probability's method names.

    A subclass gives `log_prob`, `_sample`, any shape that is not empty, and whichever other methods it can.
    A field named `loc` must be a pure shift: filters rely on that to recognise additive noise.
    """

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the independent copies that the parameters describe."""
        return ()

    @property
    def event_shape(self) -> tuple[int, ...]:
        """The shape of one value."""
        return ()

    @property
    def discrete(self) -> bool:
        """Whether any component lives on a countable set."""
        return False

    @property
    def reparameterised(self) -> bool:
        """Whether draws are differentiable in the parameters."""
        return not self.discrete

    @abc.abstractmethod
    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        """The log density."""

    @abc.abstractmethod
    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        """Draw an array of `shape`, which ends with the batch and event shapes."""

    def _canonical(self) -> "Distribution":
        """The same law in the form that filters recognise best."""
        return self

    def _centre_and_spread(self) -> tuple[Float[Array, "..."], Float[Array, "..."]] | None:
        """A typical value and deviation, if `loc` and `scale` or the moments would not give them."""
        return None

    def sample(self, sample_shape: int | Sequence[int] = (), seed: PRNGKeyArray | None = None) -> Array:
        """Draw values of shape `sample_shape + batch_shape + event_shape` with the JAX key `seed`."""
        if seed is None:
            raise ValueError("Sampling needs a key: pass seed=jax.random.key(0).")
        leading = (sample_shape,) if isinstance(sample_shape, int) else tuple(sample_shape)
        return self._sample(seed, leading + self.batch_shape + self.event_shape)

    def prob(self, value: ArrayLike) -> Float[Array, "..."]:
        """The density."""
        return jnp.exp(self.log_prob(value))

    def cdf(self, value: ArrayLike) -> Float[Array, "..."]:
        """The distribution function."""
        raise NotImplementedError(f"{type(self).__name__} has no cdf.")

    def survival_function(self, value: ArrayLike) -> Float[Array, "..."]:
        """One minus the distribution function."""
        return 1 - self.cdf(value)

    def quantile(self, value: ArrayLike) -> Float[Array, "..."]:
        """The inverse of the distribution function."""
        raise NotImplementedError(f"{type(self).__name__} has no quantile.")

    def mean(self) -> Float[Array, "..."]:
        """The mean."""
        raise NotImplementedError(f"{type(self).__name__} has no mean.")

    def variance(self) -> Float[Array, "..."]:
        """The variance of each component."""
        raise NotImplementedError(f"{type(self).__name__} has no variance.")

    def stddev(self) -> Float[Array, "..."]:
        """The standard deviation of each component."""
        return jnp.sqrt(self.variance())
