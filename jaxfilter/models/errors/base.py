"""Error laws as parts of a model."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxfilter.core.parameters import Parameterised
from jaxfilter.distributions import operations
from jaxfilter.numerics import noise
from jaxfilter.numerics.gamma import fast_log


class ErrorLaw(Parameterised):
    """The shape of an error, whose location and scale are the model's.

    Subclass it, declare any parameters with `jf.param`, and write `distribution`. In a model they are named
    after the field that holds the law, as in "noise.df".

    Example:
        >>> import jaxfilter as jf
        >>> from jaxfilter import distributions as dist
        >>> class Logistic(jf.errors.ErrorLaw):
        ...     def distribution(self, loc=0.0, scale=1.0): return dist.Logistic(loc, scale)
        ...
        >>> model = jf.models.ScalarLinear(None, 0.9, 1.0, 1.0, noise=Logistic())
        >>> print(f"{model.observation(0.0, None).prob(0.0):.2f}")
        0.25
    """

    @abc.abstractmethod
    def distribution(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Any:
        """The distribution of `loc + scale * error`."""

    def centre_and_spread(self) -> tuple[ArrayLike, ArrayLike]:
        """The error's mean and deviation, or finite stand-ins for them."""
        return operations.centre_and_spread(operations.canonical(self.distribution()))


class NormalMixture(ErrorLaw):
    """An error that is `drift * v + sqrt(v) * z`, for a random variance v and a standard normal z.

    Such laws open a model to `MixtureKalman` and to particle learning (Johannes, Polson and Yae 2009, section
    2.2). Subclass it, and write `distribution` and `mixing`.

    Example:
        >>> import jaxfilter as jf
        >>> from jaxfilter import distributions as dist
        >>> class Laplace(jf.errors.NormalMixture):
        ...     def distribution(self, loc=0.0, scale=1.0): return dist.Laplace(loc, scale)
        ...     def mixing(self): return dist.Exponential(0.5)
        ...
        >>> print(f"{Laplace().distribution().variance():.1f} {Laplace().mixing().mean():.1f}")
        2.0 2.0
    """

    exact_redraw: ClassVar[bool] = False
    """Whether `redraw` is an independent draw, whatever the variances before."""

    @abc.abstractmethod
    def mixing(self) -> Any:
        """The distribution of the variance v; None if it is always 1."""

    @property
    def drift(self) -> ArrayLike | None:
        """The error's mean for each unit of variance; None if the law is symmetric."""
        return None

    def redraw(
        self, key: PRNGKeyArray, errors: Float[Array, " n"], variances: Float[Array, " n"]
    ) -> Float[Array, " n"]:
        """Move each variance so as to keep its distribution given the error; by default, by Metropolis."""

        def log_density(v: Array) -> Array:
            return -((errors - (0.0 if self.drift is None else self.drift * v)) ** 2 / v + fast_log(v)) / 2

        proposed = self.mixing().sample(len(errors), seed=jax.random.fold_in(key, 0))
        accepted = noise.uniform(key, errors.shape) < jnp.exp(log_density(proposed) - log_density(variances))
        return jnp.where(accepted, proposed, variances)
