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

    It follows Gordon, Salmond and Smith (1993). Its likelihood is unbiased but jumps as the parameters move.
    Its gradient is a consistent estimate of the score, not the slope between jumps.

    Even weights do not make a run sound, so every particle filter and conjugate learner also follows its
    particles' ancestry. It warns when:

    - one particle holds more than half of the weight;
    - the deviation of the log-likelihood, estimated from the one run as `log_likelihood_error`, passes 0.63.
      Where the real one is 1 or more at least four runs in five warn, and below 0.35 few do. A stream is told
      once;
    - fewer than about 20 ancestors remain, and some component of the state still tells which a particle has;
    - recent descendants of the outermost particles hold 30% of the weight (10% for `Continuous`).

    `jit` drops these checks when the status is unused, and a fit runs them at its estimate, not in its
    search.

    Args:
        num_particles: The number of particles.
        resampling: "systematic", "stratified", "multinomial" or "residual".
        score: The gradient estimate. "path" follows each particle's ancestry (Ścibior and Wood 2021), and its
            variance grows with the square of the length of the series. "backward" also weighs other possible
            ancestors, and its variance grows linearly; it needs a transition whose support does not depend
            on the parameters. "auto" is "backward" for the common families that are known to qualify.
        ess_threshold: Resample when the effective sample size is below this share of the particles.
            At 1 it resamples at every step, and at 0 never.

    Example:
        >>> import jax, jaxfilter as jf
        >>> model, y = jf.models.StochasticVolatility(0.9, 0.3, 1.0), [0.4, -0.3, -2.5, 1.1]
        >>> print(f"{jf.log_likelihood(model, y, jf.filters.Bootstrap(), key=jax.random.key(0)):.0f}")
        -8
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
