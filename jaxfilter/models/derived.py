"""Series derived from a result: linear combinations of the state, and functions of its latent part."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxfilter.beliefs import kalman
from jaxfilter.beliefs.base import Belief
from jaxfilter.beliefs.conditional_mixture import ConditionalMixture
from jaxfilter.beliefs.gaussian import GaussianBelief
from jaxfilter.beliefs.particles import Particles
from jaxfilter.engine.results import StateEstimates
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.linalg import matvec

# A non-linear function of a Gaussian belief is summarised from this many draws, the same at every call.
_DRAWS = 4096


def require_beliefs(result: Any, size: int, name: str) -> None:
    """Raise unless `result` is one run of a model whose state has `size` numbers, with its beliefs."""
    if not isinstance(result, StateEstimates):
        raise TypeError(f"Expected the result of jf.filter or jf.smooth, but got {type(result).__name__}.")
    if result.beliefs is None:
        raise ValueError("Derived series need the beliefs: run again with keep_beliefs=True.")
    if result.mean.shape[1:] != (size,):
        raise ValueError(
            f"The result has means of shape {result.mean.shape}, but a run of {name} gives (T, {size}). "
            "Use jax.vmap for a batch of results."
        )


def linear_series(
    result: StateEstimates, loadings: Float[Array, "time *value n"], offset: ArrayLike = 0.0
) -> StateEstimates:
    """The estimates of `offset + loadings[t] @ x`, where x is the first n numbers of the state."""
    size, shift = loadings.shape[-1], jnp.broadcast_to(as_float(offset), loadings.shape[1:-1])

    def apply(rows: Array, state: Array) -> Array:
        return matvec(rows.reshape(-1, size), state.ravel()[:size]).reshape(rows.shape[:-1])

    def gaussian(rows: Array, belief: GaussianBelief) -> GaussianBelief:
        matrix = jnp.pad(rows.reshape(-1, size), ((0, 0), (0, belief.loc.size - size)))
        nothing = jnp.zeros((len(matrix), len(matrix)))
        return kalman.image(belief, kalman.Affine(matrix, shift.ravel(), nothing), rows.shape[:-1])

    def project(rows: Array, belief: Belief) -> Belief:
        if (normals := belief._with_normals(lambda normal: gaussian(rows, normal))) is not None:
            return normals
        points = _as_particles(belief)
        images = jax.vmap(apply, (None, 0))(rows, points.points) + shift[None]
        if (unknown := getattr(points, "unknown", None)) is None:
            return Particles(points.log_weights, images)
        # Draws of a state that was never identified say nothing of a series that needs it.
        lost = apply(jnp.abs(rows), unknown.astype(float)) != 0
        return dataclasses.replace(points, points=images, unknown=lost)  # type: ignore[call-arg]

    found = _rebuild(result, project, apply, loadings)
    return found if found.paths is None else dataclasses.replace(found, paths=found.paths + shift[None, None])


def latent_series(result: StateEstimates, size: int, function: Callable[[Array], Array]) -> StateEstimates:
    """The estimates of `function(z)`, where z is the last `size` numbers of the state."""

    def apply(_: None, state: Array) -> Array:
        return function(state[-size:])

    def transform(_: None, belief: Belief) -> Belief:
        if isinstance(belief, ConditionalMixture):
            assert belief.latent is not None
            belief = Particles(belief.log_weights, belief.latent)
        points = _as_particles(belief)
        return Particles(points.log_weights, jax.vmap(apply, (None, 0))(None, points.points))

    return _rebuild(result, transform, apply, None)


class Increasing(Belief):
    """The belief about `factor` times an increasing function of each component of a `signal`."""

    signal: Belief
    factor: Float[Array, "*state"]
    function: Callable[[Array], Array] = eqx.field(static=True)

    def _image_of(self, values: Array) -> Array:
        factor = jnp.broadcast_to(self.factor, values.shape)
        return jnp.where(factor == 0, 0.0, factor * self.function(values))

    def mean(self) -> Float[Array, "*state"]:
        return self.signal.expectation(self._image_of)

    def variance(self) -> Float[Array, "*state"]:
        mean, flat = self.mean(), jnp.isinf(self.signal.variance()) & (self.factor != 0)
        return jnp.where(flat, jnp.inf, self.expectation(lambda value: (value - mean) ** 2))

    def quantile(self, p: Float[Array, " k"]) -> Float[Array, "k *state"]:
        return self._image_of(self.signal.quantile(p))

    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, "count *state"]:
        return self._image_of(self.signal.sample(key, count))

    def expectation(self, function: Callable[[Array], PyTree]) -> PyTree:
        return self.signal.expectation(lambda value: function(self._image_of(value)))

    def ess(self) -> Float[Array, ""]:
        return self.signal.ess()


def increasing_series(
    signal: StateEstimates, function: Callable[[Array], Array], factors: Float[Array, "time *value"]
) -> StateEstimates:
    """The estimates of `factors[t] * function(signal)`, for a function that increases in each component."""
    assert signal.beliefs is not None
    beliefs = Increasing(signal.beliefs, factors, function)
    moments = jax.vmap(lambda belief: (belief.mean(), belief.variance()))(beliefs)
    mean, variance = (jnp.where(jnp.isnan(signal.mean), jnp.nan, moment) for moment in moments)
    paths = None if signal.paths is None else beliefs._image_of(signal.paths)
    return dataclasses.replace(signal, mean=mean, variance=variance, beliefs=beliefs, paths=paths)


def _as_particles(belief: Belief) -> Particles:
    return belief._as_points() or Particles(
        jnp.full(_DRAWS, -jnp.log(_DRAWS)), belief.sample(jax.random.key(0), _DRAWS)
    )


def _rebuild(
    result: StateEstimates, of_belief: Callable[..., Belief], of_state: Callable[..., Array], rows: PyTree
) -> StateEstimates:
    beliefs = jax.vmap(of_belief)(rows, result.beliefs)
    mean, variance = jax.vmap(lambda belief: (belief.mean(), belief.variance()))(beliefs)
    failed = jnp.isnan(result.mean).all(axis=1).reshape(-1, *[1] * (mean.ndim - 1))
    paths = None
    if result.paths is not None:
        # A state that is never identified is NaN in the paths, and spoils only the series that need it.
        paths = jax.vmap(jax.vmap(of_state), (None, 0))(rows, jnp.nan_to_num(result.paths))
        lost = (
            jax.vmap(of_state)(rows, jnp.isnan(result.paths[0]).astype(float)) != 0
            if rows is not None
            else failed
        )
        paths = jnp.where((lost | failed | jnp.isinf(variance))[None], jnp.nan, paths)
    mean, variance = jnp.where(failed, jnp.nan, mean), jnp.where(failed, jnp.nan, variance)
    return dataclasses.replace(result, mean=mean, variance=variance, beliefs=beliefs, paths=paths)
