"""The bootstrap particle filter (Gordon, Salmond and Smith 1993)."""

import equinox as eqx

from jaxfilter.beliefs.particles import Particles
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model
from jaxfilter.engine.filter import Step
from jaxfilter.filters.particle.ancestry import ResamplingFilter
from jaxfilter.filters.particle.weights import require_ess_threshold, resample_if_due, survivors
from jaxfilter.numerics.primitives import take


class Bootstrap(ResamplingFilter):
    """The particle filter that moves particles by the transition. It serves any model.

    Its likelihood is unbiased but jumps as the parameters move. Its gradient is a consistent estimate of
    the score, not the slope between jumps.

    Args:
        num_particles: The number of particles.
        resampling: "systematic", "stratified", "multinomial" or "residual".
        score: The gradient estimate. "path" follows each particle's ancestry (Ścibior and Wood 2021), and its
            variance grows with the square of the length of the series. "backward" also weighs other possible
            ancestors, and its variance grows linearly; it needs a transition whose support does not depend
            on the parameters. "auto" is "backward" for the common families that are known to qualify.
        ess_threshold: Resample when the effective sample size is below this share of the particles.
            At 1 it resamples at every step, and at 0 never.
    """

    ess_threshold: float = eqx.field(default=1.0, static=True, kw_only=True, converter=float)

    def __check_init__(self) -> None:
        require_ess_threshold(self.ess_threshold)

    def step(self, model: Model, state: Particles, datum: Datum) -> Step:
        assert datum.key is not None
        ancestors, log_weights = survivors(state, datum.key, self.resampling)
        ancestors, log_weights = resample_if_due(state, self.ess_threshold, ancestors, log_weights)
        points, densities = self._move(model, take(state.points, ancestors), datum)
        return self._finish(model, state, ancestors, (points, log_weights + densities), datum)
