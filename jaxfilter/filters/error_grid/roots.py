"""The states at which an observation is explained by each value of the error."""

import copy
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxfilter.core.model import Model, observation_of
from jaxfilter.core.opt_in.invertible import InvertibleModel, error_of, measured_by
from jaxfilter.distributions import operations
from jaxfilter.distributions.base import Distribution
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.gamma import fast_log
from jaxfilter.numerics.roots import bisect, confirm, damped_newton, determinant, solve
from jaxfilter.tracing import Dependence, dependence

# A scalar's roots are bracketed by probes that reach this many spreads from its predicted centre.
_PROBES, _REACH = 128, 1e3
# Roots further out than this many spreads carry too little probability to be missed.
_NEAR = 5.0
_HALVINGS = 36


class Roots(NamedTuple):
    """For each of k roots and n errors. A root that does not exist has a log stretch of minus infinity."""

    points: Float[Array, "k n d"]
    log_stretch: Float[Array, "k n"]
    """The log volume of states for a unit volume of observations."""
    missed: Bool[Array, " n"]
    """Whether that error has roots that are not among these."""


class Measurement(NamedTuple):
    """The equation y = h(x, error) at one time, on flat vectors."""

    model: Model
    u: PyTree
    state_shape: tuple[int, ...]

    def law(self) -> Any:
        """The distribution of the error."""
        if isinstance(self.model, InvertibleModel):
            return error_of(self.model, self.u)
        law = observation_of(self.model, jnp.zeros(self.state_shape), self.u)
        origin = jnp.zeros(operations.value_shape(law))
        if not isinstance(law, Distribution):
            return law.copy(loc=origin)
        # The law may hold one of TensorFlow Probability's, which cannot be taken apart as a pytree.
        centred = copy.copy(law)
        object.__setattr__(centred, "loc", origin)
        return centred

    def __call__(self, x: Float[Array, " d"], error: Float[Array, " d"]) -> Float[Array, " d"]:
        x = x.reshape(self.state_shape)
        if isinstance(self.model, InvertibleModel):
            return measured_by(self.model, x, self._shaped(error), self.u).ravel()
        return as_float(observation_of(self.model, x, self.u).loc).ravel() + error

    def _shaped(self, values: Float[Array, " d"]) -> Array:
        return values.reshape(operations.value_shape(self.law()))

    def closed_form(self, y: Array, error: Float[Array, " d"]) -> Float[Array, "k d"] | None:
        """The roots that the model gives, if it does."""
        if not isinstance(self.model, InvertibleModel):
            return None
        found = self.model.roots(self._shaped(y), self._shaped(error), self.u)
        if found is None:
            return None
        found = as_float(found)
        if self.state_shape not in (found.shape, found.shape[1:]):
            raise ValueError(
                f"{type(self.model).__name__}.roots must give one state of shape {self.state_shape}, or "
                f"several along a first axis, but gives shape {found.shape}."
            )
        return found.reshape(-1, len(error))

    def is_linear(self) -> bool:
        """Whether the noise is additive and the rest affine in the state."""
        zero = jnp.zeros(math.prod(self.state_shape))
        return not isinstance(self.model, InvertibleModel) and (
            dependence(lambda x: self(x, zero), zero) <= Dependence.AFFINE
        )


def find_roots(
    measure: Measurement,
    y: Float[Array, " d"],
    errors: Float[Array, "n d"],
    centre: Float[Array, " d"],
    spread: Float[Array, " d"],
    most: int,
) -> Roots:
    """All roots that the model gives, or at most `most` found near the state's `centre` and `spread`."""
    nothing_missed = jnp.zeros(len(errors), bool)
    if measure.is_linear():
        zero = jnp.zeros_like(y)
        slope, offset = jax.jacfwd(measure.__call__)(zero, zero), measure(zero, zero)
        points = jax.vmap(lambda error: solve(slope, y - offset - error))(errors)
        log_stretch = jnp.full((1, len(errors)), -jnp.log(jnp.abs(determinant(slope))))
        return Roots(points[None], log_stretch, nothing_missed)

    centre, spread = lax.stop_gradient((centre, spread))
    given = jax.vmap(lambda error: measure.closed_form(y, error), out_axes=1)(errors)
    if given is not None:
        candidates, missed = given, nothing_missed
    elif len(y) == 1:
        candidates, missed = jax.vmap(
            lambda error: _bracketed(lambda x: (measure(x[None], error) - y)[0], centre[0], spread[0], most),
            out_axes=(1, 0),
        )(errors)
    else:
        candidates = jax.vmap(lambda e: damped_newton(lambda x: measure(x, e) - y, centre))(errors)[None]
        missed = nothing_missed

    def confirmed(candidate: Array, error: Array) -> tuple[Array, Array, Array]:
        return confirm(lambda x: measure(x, error), y, candidate, centre)

    points, slopes, genuine = jax.vmap(jax.vmap(confirmed), (0, None))(candidates, errors)
    if given is not None:
        wrong = jax.vmap(jax.vmap(lambda x, error: _contradicts(measure(x, error), y)), (0, None))(
            given, errors
        )
        missed = jnp.any(wrong & ~genuine & jnp.isfinite(given).all(axis=-1), axis=0)
    return Roots(points, jnp.where(genuine, -fast_log(slopes), -jnp.inf), missed)


def _contradicts(value: Float[Array, " d"], y: Float[Array, " d"]) -> Bool[Array, ""]:
    return jnp.any(jnp.abs(value - y) > 1e-3 * jnp.abs(y))


def _bracketed(
    gap: Any, centre: Float[Array, ""], spread: Float[Array, ""], most: int
) -> tuple[Float[Array, "k 1"], Bool[Array, ""]]:
    """Candidates for the `most` roots nearest the centre, in order, and whether more lie near it."""

    def signs(x: Float[Array, " k"]) -> Float[Array, " k"]:
        values = lax.stop_gradient(jax.vmap(gap)(x))
        return jnp.where(jnp.isnan(values), 0.0, jnp.where(values > 0, 1.0, -1.0))

    steps = jnp.sinh(math.asinh(_REACH) * jnp.linspace(-1.0, 1.0, _PROBES))
    probes, distances = centre + spread * steps, jnp.abs(steps[1:] + steps[:-1]) / 2
    found = signs(probes)
    crossing = found[1:] * found[:-1] < 0
    # A root may also hide where the function's domain ends. Such intervals come after the sure ones.
    costs = jnp.where(found[1:] == found[:-1], jnp.inf, distances + jnp.where(crossing, 0.0, _REACH))
    chosen = []
    for _ in range(most):
        chosen.append(jnp.where(jnp.min(costs) < jnp.inf, jnp.argmin(costs), _PROBES))
        costs = jnp.where(jnp.arange(_PROBES - 1) == chosen[-1], jnp.inf, costs)
    left = jnp.sort(jnp.stack(chosen))
    exists, left = left < _PROBES, jnp.minimum(left, _PROBES - 2)
    inner = jnp.where(found[left] == 0, left + 1, left)
    roots, _ = bisect(
        lambda x: signs(x) == found[inner], probes[inner], probes[2 * left + 1 - inner], _HALVINGS
    )
    return jnp.where(exists, roots, jnp.nan)[:, None], jnp.min(costs) < _NEAR
