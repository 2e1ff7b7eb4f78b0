"""What the particle filters share."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfilter.beliefs.particles import Particles
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model
from jaxfilter.distributions import operations
from jaxfilter.engine.filter import Filter, Step, count_field
from jaxfilter.engine.watching import doubting, error_on_record, with_fresh
from jaxfilter.filters.particle.backward_simulation import BACKWARD_SIMULATION
from jaxfilter.filters.particle.lineage import descended, founded
from jaxfilter.filters.particle.two_filter import TWO_FILTER
from jaxfilter.filters.particle.weights import weigh
from jaxfilter.support.checks import require_count

MAX_PARTICLES = 2**24


class Watched(Particles):
    """Particles, with the record by which their filter judges its error."""

    record: Any


def watching(step: Step, record: Any, code: Int[Array, ""] | int) -> Step:
    """The step with that record beside its particles, and with the doubt `code`."""
    return doubting(step, Watched(step.state.log_weights, step.state.points, record), code)


def following(
    before: Particles, step: Step, ancestors: Int[Array, " n"], drift: Float[Array, ""] | float = 0.0
) -> Step:
    """The step with the lineage of `before`, if that keeps one, carried on through these `ancestors`."""
    if not isinstance(before, Watched):
        return step
    after = step.state
    return watching(step, *descended(before.record, ancestors, after.log_weights, [after.points], drift))


class ParticleFilter(Filter):
    """A filter whose belief is `num_particles` weighted points."""

    random: ClassVar[bool] = True
    smoothers: ClassVar = (BACKWARD_SIMULATION, TWO_FILTER)
    _forward_parameters: ClassVar[int] = 6
    _watch_is_dear: ClassVar[bool] = True
    _heavy: ClassVar[bool] = True

    num_particles: int = count_field(1024)

    def __check_init__(self) -> None:
        require_count("num_particles", self.num_particles, 2, MAX_PARTICLES)

    def init(self, model: Model, prior: Any, datum: Datum) -> Step:
        assert datum.key is not None
        points, scores = operations.draw_each(lambda _: prior, jnp.zeros(self.num_particles), datum.key)
        return weigh(points, scores - math.log(self.num_particles) + datum.log_densities(model, points))

    def belief(self, state: Any) -> Particles:
        return Particles(state.log_weights, state.points) if isinstance(state, Watched) else state

    def _watched(self, first: Step) -> Step:
        if not type(self).step.__module__.startswith("jaxfilter."):
            return first  # The step of a user's subclass may return plain particles.
        return watching(first, self._first_record(first.state), 0)

    def _stated_error(self, state: Any) -> Float[Array, ""] | None:
        return error_on_record(state)

    def _upgraded(self, arrays: dict[str, Any]) -> dict[str, Any]:
        if not {"log_weights", "points"} <= arrays.keys():
            return arrays
        state = Particles(jnp.asarray(arrays["log_weights"]), jnp.asarray(arrays["points"]))
        return with_fresh(arrays, self._first_record(state))

    def _first_record(self, state: Particles) -> Any:
        """The record by which the filter will judge its error from this `state` on."""
        return founded(self.num_particles)
