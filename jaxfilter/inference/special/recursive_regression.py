"""The regression whose coefficients drift in proportion to their uncertainty (McCulloch 2021, section 15)."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from jaxfilter.beliefs.particles import Particles
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model, transition_of
from jaxfilter.engine.filter import Step
from jaxfilter.engine.results import StateEstimates
from jaxfilter.filters.particle.base import ParticleFilter, following
from jaxfilter.filters.particle.weights import weigh
from jaxfilter.inference.filtering import filter
from jaxfilter.models.stable import StableRegression
from jaxfilter.numerics import linalg
from jaxfilter.numerics.arrays import gradient_only
from jaxfilter.numerics.primitives import take
from jaxfilter.numerics.resampling.discrete import SCHEMES
from jaxfilter.tracing import is_traced


class RecursiveRegression(ParticleFilter):
    """The bootstrap filter, with each step of the state multiplied by a root of the particles' covariance."""

    smooth: ClassVar[bool] = False

    def step(self, model: Model, state: Particles, datum: Datum) -> Step:
        assert datum.key is not None
        centred = state.points - state.mean()[None]
        root = linalg.square_root(jnp.matmul(centred.T * state.weights[None], centred, precision="highest"))
        shocks: Any = transition_of(model, jnp.zeros_like(centred[0]), datum.u)
        ancestors = SCHEMES["systematic"](datum.key, lax.stop_gradient(state.weights))
        points = take(state.points, ancestors) + shocks.sample(self.num_particles, datum.key) @ root.T
        inherited = gradient_only(take(state.log_weights, ancestors)) - math.log(self.num_particles)
        return following(state, weigh(points, inherited + datum.log_densities(model, points)), ancestors)


def recursive_regression(
    model: StableRegression,
    y: ArrayLike,
    *,
    key: PRNGKeyArray | None = None,
    inputs: PyTree,
    num_particles: int = 4096,
    keep_beliefs: bool = True,
) -> StateEstimates:
    """Filter a `StableRegression` whose steps have a coscale proportional to the last filtered covariance.

    This is recursive least squares with stable errors (McCulloch 2021, section 15). It is no state-space
    model, because the transition depends on the filter.

    Args:
        model: The regression. Here its `drift_scale` has no units and must be the same for all coefficients:
            the coscale is its square times the covariance. At `alpha = 2` the forgetting factor is
            `1 / (1 + 2 drift_scale**2)`.
        y: The observations, with time first. NaN is missing.
        key: A JAX key.
        inputs: A row of regressors for each time.
        num_particles: The number of Kalman filters in the mixture.
        keep_beliefs: Whether to keep each time's distribution, and not only its moments.

    Example:
        >>> import jax, jaxfilter as jf
        >>> model = jf.models.StableRegression(1.8, 0.0, 0.2, drift_scale=[0.1], initial_scale=2.0)
        >>> y, inputs = [2.1, 3.9, -2.0, 6.1], [[1.0], [2.0], [-1.0], [3.0]]
        >>> print(jf.recursive_regression(model, y, inputs=inputs, key=jax.random.key(0)).mean[-1].round())
        [2.]
    """
    if not isinstance(model, StableRegression):
        raise TypeError(f"recursive_regression needs a StableRegression, not {type(model).__name__}.")
    if not is_traced(model) and np.ptp(model.drift_scale):
        raise ValueError(f"drift_scale must be the same for all coefficients here, not {model.drift_scale}.")
    method = RecursiveRegression(num_particles)
    return filter(model, y, method, key=key, inputs=inputs, keep_beliefs=keep_beliefs)
