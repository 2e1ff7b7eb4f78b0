"""Bearings-only tracking."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxfilter.core.constraints import interval, positive
from jaxfilter.core.opt_in.partial_measurement import PartlyMeasuredModel
from jaxfilter.core.parameters import as_leaf, param
from jaxfilter.distributions.circular import WrappedCauchy
from jaxfilter.distributions.gaussian import IndependentNormal, MultivariateNormal
from jaxfilter.tracing import is_traced


class BearingsOnly(PartlyMeasuredModel):
    """A ship whose velocity is a random walk, seen from the origin by its bearing.

    It follows DeJong, Dharmarajan, Liesenfeld and Richard (2007, section 5.4).

    The state is (x, z, velocity in x, velocity in z), and the velocity has shocks of size `sigma`. The
    observation is the angle of (x, z) in radians, plus a wrapped Cauchy error whose mean resultant length is
    `1 - dispersion`. Angles that differ by a multiple of 2 pi are the same.

    With no inputs, observations are one step apart and the transition is singular. Otherwise each input is
    the number of steps since the observation before: at least 1, and not necessarily whole.

    Under the singular transition, the misfit of the Gaussian factor of `EIS` biases the log-likelihood by
    more than its spread over keys.

    Args:
        sigma: The deviation of the shocks to the velocity.
        dispersion: One less the mean resultant length of the bearing's error.
        initial_mean: The mean of the first state.
        initial_scale: The deviation of each of its components.

    Example:
        >>> import jax, jaxfilter as jf
        >>> model = jf.models.BearingsOnly()
        >>> series = jf.simulate(model, 20, key=jax.random.key(0))
        >>> series.states.shape, series.observations.shape
        ((20, 4), (20,))
    """

    period: ClassVar[float | None] = 2 * math.pi

    sigma: float = param(positive, default=0.001)
    dispersion: float = param(interval(0, 1), default=0.005**2)
    initial_mean: Float[Array, " 4"] = eqx.field(default=(-0.05, 0.2, 0.001, -0.055), converter=as_leaf)
    initial_scale: Float[Array, " 4"] = eqx.field(default=(0.05, 0.03, 0.0005, 0.001), converter=as_leaf)

    def __check_init__(self) -> None:
        for name in ("initial_mean", "initial_scale"):
            if np.shape(getattr(self, name)) != (4,):
                raise ValueError(f"{name} needs four entries, for x, z and their velocities.")
        if not is_traced(self.initial_scale) and not np.all(np.asarray(self.initial_scale) > 0):
            raise ValueError(
                f"initial_scale must be positive, but is {np.asarray(self.initial_scale).tolist()}."
            )

    def initial(self) -> Any:
        return IndependentNormal(self.initial_mean, self.initial_scale)

    def transition(self, x: Array, u: PyTree) -> Any:
        if u is not None and (not hasattr(u, "size") or u.size != 1):
            raise ValueError(
                "The inputs of BearingsOnly are one number for each time: the steps since the last."
            )
        steps = jnp.ones(()) if u is None else jnp.reshape(u, ()).astype(float)
        # Less than one step has no valid covariance: fail visibly.
        steps = jnp.where(steps >= 1, steps, jnp.nan)
        block = steps * jnp.array([[(4 * steps**2 - 1) / 12, steps / 2], [steps / 2, 1.0]])
        mean = jnp.concatenate([x[:2] + steps * x[2:], x[2:]])
        return MultivariateNormal(mean, self.sigma**2 * jnp.kron(block, jnp.eye(2)))

    def observation(self, x: Array, u: PyTree) -> Any:
        return WrappedCauchy(jnp.arctan2(x[1], x[0]), -jnp.log1p(-self.dispersion))

    def to_coordinates(self, x: Float[Array, " 4"]) -> Float[Array, " 4"]:
        return jnp.array([jnp.arctan2(x[1], x[0]), jnp.sqrt(x[0] ** 2 + x[1] ** 2), x[2], x[3]])

    def from_coordinates(self, coordinates: Float[Array, " 4"]) -> Float[Array, " 4"]:
        angle, distance, *velocity = coordinates
        return jnp.array([distance * jnp.cos(angle), distance * jnp.sin(angle), *velocity])
