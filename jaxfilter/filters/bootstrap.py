"""The bootstrap particle filter (Gordon, Salmond and Smith 1993)."""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from jaxfilter.core.beliefs import Particles
from jaxfilter.core.interface import Datum, Step, require_choice
from jaxfilter.core.model import Model
from jaxfilter.distributions.operations import gradient_only
from jaxfilter.filters.particles import ParticleFilter
from jaxfilter.resampling.discrete import SCHEMES
from jaxfilter.resampling.primitives import take


class Bootstrap(ParticleFilter):
    """The particle filter that moves particles by the transition. It serves any model.

    Its likelihood is unbiased but jumps as the parameters move. Its gradient is the consistent score
    estimate of Ścibior and Wood (2021), not the slope between jumps.

    Args:
        num_particles: The number of particles.
        resampling: "systematic", "stratified", "multinomial" or "residual".
        ess_threshold: Resample when the effective sample size is below this share of the particles.
            At 1 it resamples at every step, and at 0 never.
    """

    smooth: ClassVar[bool] = False

    resampling: str = eqx.field(default="systematic", static=True, kw_only=True)
    ess_threshold: float = eqx.field(default=1.0, static=True, kw_only=True, converter=float)

    def __check_init__(self) -> None:
        require_choice("resampling", self.resampling, SCHEMES)
        if not 0 <= self.ess_threshold <= 1:
            raise ValueError(f"ess_threshold is a share between 0 and 1, not {self.ess_threshold}.")

    def step(self, model: Model, state: Particles, datum: Datum) -> Step:
        assert datum.key is not None
        count = self.num_particles
        ancestors = SCHEMES[self.resampling](datum.key, lax.stop_gradient(state.weights))
        # A survivor inherits the gradient of its weight, which resampling would otherwise erase.
        log_weights = gradient_only(take(state.log_weights, ancestors)) - math.log(count)
        if self.ess_threshold < 1:
            due = state.ess() < self.ess_threshold * count
            ancestors = jnp.where(due, ancestors, jnp.arange(count, dtype=ancestors.dtype))
            log_weights = jnp.where(due, log_weights, state.log_weights)
        return self.move_and_weigh(model, take(state.points, ancestors), log_weights, datum)
