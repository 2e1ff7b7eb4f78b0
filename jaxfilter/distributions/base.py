"""The base class of the distributions that TensorFlow Probability lacks."""

import abc
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxfilter.distributions.traits import Traits, unknown_moments
from jaxfilter.numerics.arrays import as_float
from jaxfilter.tracing import is_traced, may_jump, own_settings

Turn = tuple[Float[Array, "..."], Float[Array, "..."]]
"""Where the range of each angle starts, and its period, which is zero for a component that is no angle."""


def is_whole_constant(value: Any) -> bool:
    """Whether `value` is one whole number that is known while a model is traced."""
    return not is_traced(value) and jnp.isscalar(value) and float(value).is_integer()


def is_zero_constant(value: Any) -> bool:
    """Whether `value` is one zero that is known while a model is traced."""
    return is_whole_constant(value) and float(value) == 0


def as_constant(value: Any) -> Float[Array, "..."]:
    """`as_float`, except that a whole number stays known while a model is traced."""
    if isinstance(value, jax.Array) or not is_whole_constant(value):
        return as_float(value)
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.asarray(value, jnp.result_type(float)))


class Distribution(eqx.Module):
    """A distribution with TensorFlow Probability's method names.

    A subclass gives `log_prob`, `_sample`, any shape that is not empty, and whichever other methods it can.
    A field named `loc` must be a pure shift: filters rely on that to recognise additive noise.

    Example:
        >>> import jax
        >>> from jaxfilter import distributions as dist
        >>> class Logistic(dist.Distribution):
        ...     loc: float
        ...     def log_prob(self, value): return jax.scipy.stats.logistic.logpdf(value, self.loc)
        ...     def _sample(self, key, shape): return self.loc + jax.random.logistic(key, shape)
        ...
        >>> print(f"{Logistic(1.0).prob(1.0):.2f}")
        0.25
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
        return not (self.discrete or self._opaque())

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

    def _name(self) -> str:
        """The family, as its user knows it."""
        return type(self).__name__

    def _traits(self) -> Traits:
        """What a wrapper or a filter may rely on."""
        cls = type(self)
        has_spread = (
            hasattr(cls, "covariance") if self.event_shape else cls.variance is not Distribution.variance
        )
        known = has_spread and cls.mean is not Distribution.mean
        lacking = None if known else unknown_moments(cls.__name__)
        found = Traits(atoms=self.discrete, density=not self.discrete, no_moments=lacking)
        return found._replace(sampled_only=self._lacks_density(), opaque=self._opaque())

    def _lacks_density(self) -> bool:
        """Whether a user's subclass says that it has no `log_prob`."""
        if type(self).__module__.startswith("jaxfilter."):
            return False
        try:
            value = jax.ShapeDtypeStruct(
                (*self.batch_shape, *self.event_shape), getattr(self, "dtype", jnp.result_type(float))
            )
            jax.eval_shape(lambda value: self.log_prob(value), value)
        except Exception as error:  # Any other comes again if a filter needs the density.
            return isinstance(error, NotImplementedError)
        return False

    def _opaque(self) -> bool:
        if not self._lacks_density():
            return False
        return self.discrete or may_jump(lambda: self.sample(seed=jax.random.key(0, impl="threefry2x32")))

    def _deferred(self, value: Array) -> Array | None:
        """The result, near `value`, of any of the model's code that the law runs only when it is used."""
        return None

    def _log_mass(self, value: Array) -> Float[Array, "..."]:
        """The log probability of exactly `value`. It is asked only of a discrete distribution."""
        return self.log_prob(value)

    def _marginal_cdf(self, value: Array, unrolled: bool) -> Float[Array, "..."]:
        """The distribution function of each component. An angle's gains one with each turn if `unrolled`."""
        if self.event_shape:
            raise NotImplementedError(f"The components of {type(self).__name__} have no cdf.")
        return self.cdf(value)

    def _turn(self) -> Turn | None:
        """The ranges of the components, if any is an angle."""
        return None

    def _split_location(self) -> tuple[Float[Array, "..."], Any] | None:
        """A pure shift, and a tree of all else that the law depends on."""
        others = dict(vars(self))
        return (others.pop("loc"), others) if "loc" in others else None

    def sample(self, sample_shape: int | Sequence[int] = (), seed: PRNGKeyArray | None = None) -> Array:
        """Draw values of shape `sample_shape + batch_shape + event_shape` with the JAX key `seed`."""
        if seed is None:
            raise ValueError("Sampling needs a key: pass seed=jax.random.key(0).")
        leading = (sample_shape,) if isinstance(sample_shape, int) else tuple(sample_shape)
        with own_settings():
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
