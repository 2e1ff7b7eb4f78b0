"""The general linear Gaussian model."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxfilter.core.constraints import covariance
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import as_leaf, check_value, param
from jaxfilter.distributions.gaussian import Diffuse, IndependentNormal, MultivariateNormal
from jaxfilter.numerics import linalg
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.stationary import stationary_covariance, stationary_mean
from jaxfilter.tracing import is_traced


class LinearGaussian(Model):
    """x' = A x + b + B u + N(0, Q) and y = C x + d + D u + N(0, R).

    The state is a scalar if A is, and the observation is a scalar if R is. Q and R may be singular.
    The terms b, B, d and D are optional. Every term given is a parameter, apart from the initial moments.

    See Durbin and Koopman (2012, chapter 3).

    Args:
        transition_matrix: A.
        transition_covariance: Q.
        observation_matrix: C.
        observation_covariance: R.
        initial_mean: The mean of the first state; zero by default.
        initial_covariance: Its covariance. If it is not given, the first state has a flat prior.
        transition_offset: b.
        observation_offset: d.
        transition_inputs: B.
        observation_inputs: D.
        stationary: Start from the stationary distribution (with no inputs) instead. Its moments are summed in
            twice the working precision, so they hold for repeated roots near one.

    Example:
        >>> import jaxfilter as jf
        >>> model, y = jf.models.LinearGaussian(0.8, 0.25, 1.0, 1.0, stationary=True), [0.3, 1.2, 0.8, 1.9]
        >>> print(f"{jf.log_likelihood(model, y):.2f}")
        -5.78
    """

    transition_matrix: Array = param()
    transition_covariance: Array = param(covariance)
    observation_matrix: Array = param()
    observation_covariance: Array = param(covariance)
    initial_mean: Array | None = eqx.field(default=None, converter=as_leaf)
    initial_covariance: Array | None = eqx.field(default=None, converter=as_leaf)
    transition_offset: Array | None = param(default=None)
    observation_offset: Array | None = param(default=None)
    transition_inputs: Array | None = param(default=None)
    observation_inputs: Array | None = param(default=None)
    stationary: bool = eqx.field(default=False, static=True)

    def __check_init__(self) -> None:
        state, seen = np.shape(self.transition_matrix)[:1], np.shape(self.observation_covariance)[:1]
        inputs = {role: np.shape(getattr(self, f"{role}_inputs")) for role in ("transition", "observation")}
        expected = {
            "transition_matrix": state * 2,
            "transition_covariance": state * 2,
            "observation_matrix": seen + state,
            "initial_mean": state,
            "initial_covariance": state * 2,
            "transition_offset": state,
            "observation_offset": seen,
            "transition_inputs": state + inputs["transition"][len(state) :][:1],
            "observation_inputs": seen + inputs["observation"][len(seen) :][:1],
        }
        for name, shape in expected.items():
            value = getattr(self, name)
            if value is not None and np.shape(value) != shape:
                raise ValueError(
                    f"{name} has shape {np.shape(value)}, but must have shape {shape} for states of shape "
                    f"{state} and observations of shape {seen}."
                )
        if self.initial_covariance is not None:
            check_value(self, "initial_covariance", covariance, self.initial_covariance)
        if self.stationary and not (self.initial_mean is None and self.initial_covariance is None):
            raise ValueError("Give either stationary=True or the initial moments, not both.")
        if self.stationary and not is_traced(self.transition_matrix):
            radius = np.abs(np.linalg.eigvals(np.atleast_2d(self.transition_matrix))).max()
            if radius >= 1:
                raise ValueError(
                    f"A stationary start needs eigenvalues below 1 in size, but one is {radius:g}."
                )

    def initial(self) -> Any:
        zeros = jnp.zeros(jnp.shape(self.transition_matrix)[:1])
        if self.stationary:
            matrix, noise = (
                as_float(jnp.atleast_2d(x)) for x in (self.transition_matrix, self.transition_covariance)
            )
            offset, spread = self.transition_offset, stationary_covariance(matrix, noise)
            mean = zeros if offset is None else stationary_mean(matrix, as_float(offset).ravel())
            return _normal(mean.reshape(zeros.shape), spread.reshape(zeros.shape * 2))
        mean = zeros if self.initial_mean is None else self.initial_mean
        return Diffuse(mean) if self.initial_covariance is None else _normal(mean, self.initial_covariance)

    def transition(self, x: Array, u: PyTree) -> Any:
        mean = _mean(self.transition_matrix, x, self.transition_offset, self.transition_inputs, u)
        return _normal(mean, self.transition_covariance)

    def observation(self, x: Array, u: PyTree) -> Any:
        mean = _mean(self.observation_matrix, x, self.observation_offset, self.observation_inputs, u)
        return _normal(mean, self.observation_covariance)


def _mean(matrix: Array, x: Array, offset: Array | None, loadings: Array | None, u: PyTree) -> Array:
    mean = jnp.dot(matrix, x, precision="highest")
    if offset is not None:
        mean += offset
    if loadings is None:
        return mean
    columns = jnp.shape(loadings)[mean.ndim :]
    if u is None or jnp.size(u) != np.prod(columns):
        given = "none" if u is None else f"rows of shape {jnp.shape(u)}"
        raise ValueError(f"This LinearGaussian needs inputs with rows of shape {columns}, but got {given}.")
    return mean + jnp.dot(loadings, jnp.reshape(u, columns), precision="highest")


def _normal(mean: Array, spread: Array) -> IndependentNormal | MultivariateNormal:
    return (
        MultivariateNormal(mean, spread)
        if jnp.ndim(spread)
        else IndependentNormal(mean, linalg.safe_sqrt(spread))
    )
