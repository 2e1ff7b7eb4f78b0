"""Observations written as a function of the state and an error (Ng 2012, section 3.2)."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxfilter.core.model import Model
from jaxfilter.distributions import inversion, marginals, operations, support, tfp
from jaxfilter.distributions.base import Distribution
from jaxfilter.distributions.traits import Traits
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.roots import confirm, damped_newton, determinant
from jaxfilter.tracing import both_ways


class InvertibleModel(Model):
    """A model whose observation is `measure(x, error, u)`, for an error that is independent of the state.

    Write `error` and `measure` in place of `observation`. The error has the shape of the observation, and for
    each state `measure` must be a smooth, one-to-one function of it. Every filter can then serve the model;
    `ErrorGrid` needs this form when the noise is not additive, or to use roots in closed form (Ng 2012,
    chapter 6).

    Example:
        >>> import jax.numpy as jnp, jaxfilter as jf
        >>> from jaxfilter import distributions as dist
        >>> class Sizes(jf.InvertibleModel):
        ...     def initial(self): return dist.Normal(0.0, 1.0)
        ...     def transition(self, x, u): return dist.Normal(0.8 * x, 0.6)
        ...     def error(self, u): return dist.Normal(0.0, 0.2)
        ...     def measure(self, x, error, u): return jnp.exp(x + error)
        ...     def roots(self, y, error, u): return jnp.log(y) - error
        ...
        >>> print(f"{jf.log_likelihood(Sizes(), [0.3, 1.2, 0.8, 1.9], jf.filters.ErrorGrid()):.1f}")
        -4.8
    """

    @abc.abstractmethod
    def error(self, u: PyTree) -> Any:
        """The distribution of the measurement error."""

    @abc.abstractmethod
    def measure(self, x: Array, error: Array, u: PyTree) -> Array:
        """The observation that the state `x` and the `error` give."""

    def roots(self, y: Array, error: Array, u: PyTree) -> Array | None:
        """The state at which `measure` gives `y`, or all such states along a first axis.

        NaN marks a root that does not exist. By default this returns None, and they are found numerically.
        """
        return None

    def solve_error(self, y: Array, x: Array, u: PyTree) -> Array:
        """The error at which `measure` gives `y`, or NaN if there is none.

        By default it is found by Newton's method from a typical error. Override it with a closed form.
        """

        def measured(error: Float[Array, " n"]) -> Float[Array, " n"]:
            return jnp.ravel(measured_by(self, x, error.reshape(y.shape), u))

        typical = operations.centre_and_spread(error_of(self, u))[0].ravel()
        candidate = damped_newton(lambda error: measured(error) - y.ravel(), typical)
        found, _, genuine = confirm(measured, y.ravel(), candidate, typical)
        return jnp.where(genuine, found, jnp.nan).reshape(y.shape)

    def observation(self, x: Array, u: PyTree) -> Any:
        return Measured(self, x, u)


def error_of(model: InvertibleModel, u: PyTree) -> Any:
    """The model's error distribution in canonical form."""
    with tfp.default_floats():
        return operations.canonical(model.error(u))


def measured_by(model: InvertibleModel, x: Array, error: Array, u: PyTree) -> Array:
    """The model's `measure`, with both derivatives."""
    return as_float(both_ways(type(model).measure, model, x, error, u))


class Measured(Distribution):
    """The distribution of `model.measure(x, error, u)`."""

    model: InvertibleModel
    x: Array
    u: PyTree

    def __check_init__(self) -> None:
        shape = jax.eval_shape(self._measure, jnp.zeros(self.event_shape)).shape
        if shape != self.event_shape:
            raise ValueError(
                f"{type(self.model).__name__}.measure gives shape {shape}, but its error has shape "
                f"{self.event_shape}. They must be the same."
            )

    @property
    def _error(self) -> Any:
        return error_of(self.model, self.u)

    @property
    def event_shape(self) -> tuple[int, ...]:
        return operations.value_shape(self._error)

    @property
    def discrete(self) -> bool:
        return support.is_discrete(self._error)

    @property
    def reparameterised(self) -> bool:
        return operations.is_reparameterised(self._error)

    def _traits(self) -> Traits:
        return super()._traits()._replace(fades=not support.traits(self._error).moving_ends)

    def _deferred(self, value: Array) -> Array:
        return as_float(self.model.solve_error(value, self.x, self.u))

    def _measure(self, error: Array) -> Array:
        return measured_by(self.model, self.x, error, self.u)

    def _slope(self, error: Array) -> Float[Array, "n n"]:
        return jax.jacfwd(self._measure)(error).reshape(error.size, error.size)

    def _centre_and_spread(self) -> tuple[Array, Array]:
        centre, spread = operations.centre_and_spread(self._error)
        spreads = jnp.linalg.norm(self._slope(centre) * spread.reshape(1, -1), axis=1)
        return self._measure(centre), spreads.reshape(self.event_shape)

    def _each(self, function: Callable[[Array], Array], values: ArrayLike) -> Array:
        values = as_float(values)
        found = jax.vmap(function)(values.reshape(-1, *self.event_shape))
        return found.reshape(*values.shape[: values.ndim - len(self.event_shape)], *found.shape[1:])

    def _solved(self, y: Array) -> tuple[Array, Array]:
        """The error that gives `y` and whether there is one; if not, a typical error."""
        possible = jnp.isfinite(self.model.solve_error(y, self.x, self.u)).all()
        y = jnp.where(possible, y, self._centre_and_spread()[0])
        return as_float(self.model.solve_error(y, self.x, self.u)), possible

    def _increasing(self, purpose: str) -> Array:
        if self.event_shape:
            raise NotImplementedError(f"A measured vector has no {purpose}.")
        return self._slope(operations.centre_and_spread(self._error)[0])[0, 0] > 0

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        def one(y: Array) -> Float[Array, ""]:
            error, possible = self._solved(y)
            stretch = 1.0 if self.discrete else jnp.abs(determinant(self._slope(error)))
            return jnp.where(
                possible, operations.log_density(self._error, error) - jnp.log(stretch), -jnp.inf
            )

        return self._each(one, value)

    def cdf(self, value: ArrayLike) -> Float[Array, "..."]:
        increasing = self._increasing("cdf")

        def one(y: Array) -> Float[Array, ""]:
            error, possible = self._solved(y)
            level = marginals.cdf(self._error, error)
            return jnp.where(
                possible, jnp.where(increasing, level, 1 - level), y > self._centre_and_spread()[0]
            )

        return self._each(one, value)

    def quantile(self, value: ArrayLike) -> Float[Array, "..."]:
        p = jnp.where(self._increasing("quantile"), as_float(value), 1 - as_float(value))
        return self._each(self._measure, self._error.quantile(p))

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        return self._each(
            self._measure, inversion.sample(self._error, shape[: len(shape) - len(self.event_shape)], key)
        )
