"""What the particle filters share."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfilter.beliefs.base import WeightedBelief
from jaxfilter.beliefs.particles import Particles
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model
from jaxfilter.distributions import operations
from jaxfilter.engine.filter import Filter, Step, count_field
from jaxfilter.engine.status import Code, flag
from jaxfilter.numerics.log_weights import normalise
from jaxfilter.support.checks import require_count

MAX_PARTICLES = 2**24
# A filter doubts its result when one of many particles holds more than this share of the weight.
_DEGENERATE_SHARE = 0.5
_MANY = 32


def degeneracy(largest_log_share: Float[Array, ""], count: int) -> Array:
    """The warning code for weights whose largest share is as given."""
    return flag((largest_log_share > math.log(_DEGENERATE_SHARE)) & (count >= _MANY), Code.FEW_PARTICLES)


def weigh(points: Array, log_weights: Float[Array, " n"]) -> Step:
    """The step that ends with these particles, whose weights sum to the likelihood increment."""
    log_weights, increment, largest = normalise(log_weights)
    return Step(Particles(log_weights, points), increment, degeneracy(largest, len(log_weights)))


def require_ess_threshold(value: float) -> None:
    """Raise unless the setting is a share."""
    if not 0 <= value <= 1:
        raise ValueError(f"ess_threshold is a share between 0 and 1, not {value}.")


def resample_if_due(
    state: WeightedBelief, threshold: float, ancestors: Int[Array, " n"], log_weights: Float[Array, " n"]
) -> tuple[Int[Array, " n"], Float[Array, " n"]]:
    """The resampled ancestors and weights if the effective share is below `threshold`, else the state's."""
    if threshold == 1:
        return ancestors, log_weights
    due = state.ess() < threshold * len(ancestors)
    unchanged = jnp.arange(len(ancestors), dtype=ancestors.dtype)
    return jnp.where(due, ancestors, unchanged), jnp.where(due, log_weights, state.log_weights)


class ParticleFilter(Filter):
    """A filter whose belief is `num_particles` weighted points."""

    random: ClassVar[bool] = True
    _forward_parameters: ClassVar[int] = 6

    num_particles: int = count_field(1024)

    def __check_init__(self) -> None:
        require_count("num_particles", self.num_particles, 2, MAX_PARTICLES)

    def init(self, model: Model, prior: Any, datum: Datum) -> Step:
        assert datum.key is not None
        points, scores = operations.draw_each(lambda _: prior, jnp.zeros(self.num_particles), datum.key)
        return weigh(points, scores - math.log(self.num_particles) + datum.log_densities(model, points))
