"""What the particle filters share."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp

from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model
from jaxfilter.distributions import operations
from jaxfilter.engine.filter import Filter, Step, count_field
from jaxfilter.filters.particle.backward_simulation import BACKWARD_SIMULATION
from jaxfilter.filters.particle.two_filter import TWO_FILTER
from jaxfilter.filters.particle.weights import (
    weigh,
)
from jaxfilter.support.checks import require_count

MAX_PARTICLES = 2**24


class ParticleFilter(Filter):
    """A filter whose belief is `num_particles` weighted points."""

    random: ClassVar[bool] = True
    smoothers: ClassVar = (BACKWARD_SIMULATION, TWO_FILTER)
    _forward_parameters: ClassVar[int] = 6

    num_particles: int = count_field(1024)

    def __check_init__(self) -> None:
        require_count("num_particles", self.num_particles, 2, MAX_PARTICLES)

    def init(self, model: Model, prior: Any, datum: Datum) -> Step:
        assert datum.key is not None
        points, scores = operations.draw_each(lambda _: prior, jnp.zeros(self.num_particles), datum.key)
        return weigh(points, scores - math.log(self.num_particles) + datum.log_densities(model, points))
