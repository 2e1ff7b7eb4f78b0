"""The ensemble Kalman filter, in square-root form."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.beliefs import linearisation
from jaxfilter.beliefs.particles import Particles
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model, observation_of, transition_of
from jaxfilter.core.structure import Structure
from jaxfilter.distributions import operations
from jaxfilter.distributions.gaussian import HALF_LOG_TWO_PI
from jaxfilter.engine.codes import Code
from jaxfilter.engine.filter import Filter, Step, count_field
from jaxfilter.engine.needs import Need, lacking_moments
from jaxfilter.engine.status import flag
from jaxfilter.filters.kalman.approximate import MOST_UNREAD, mean_is_blind
from jaxfilter.filters.particle.backward_simulation import BACKWARD_SIMULATION
from jaxfilter.numerics import linalg
from jaxfilter.support.checks import require_count

_MOST_MEMBERS = 2**20
# The squared innovations of m components are doubted beyond m, so many of their deviations, and this margin.
_DEVIATIONS, _MARGIN = 8.0, 30.0


class EnsembleKalman(Filter):
    """Moves an ensemble through the transition, and shifts it by a Kalman gain from its own moments.

    It only draws from the transition and never forms the state's covariance, so it suits large simulated
    states. It is exact only for a linear Gaussian model and many members. It follows Evensen (1994), with
    the square-root update of Whitaker and Hamill (2002), which perturbs no observation.

    A step's cost is linear in the size of the state and cubic in that of the observation. It needs smooth
    draws and has no localisation. It warns when an observation falls far outside its prediction.

    Args:
        num_members: The size of the ensemble. A chaotic model needs more than it has unstable directions.
        inflation: Multiplies each member's distance from the mean before an update (Anderson and Anderson
            1999). Values of 1.01 to 1.1 make up for the spread that a small ensemble loses.

    Example:
        >>> import jax, jaxfilter as jf
        >>> model, y = jf.models.LocalLevel(1.0, 0.5), [0.3, 1.2, 0.8, 1.2]
        >>> method = jf.filters.EnsembleKalman(100, inflation=1.02)
        >>> print(jf.filter(model, y, method, key=jax.random.key(0)).mean[-1].round())
        1.0
    """

    random: ClassVar[bool] = True
    smoothers: ClassVar = (BACKWARD_SIMULATION,)
    needs: ClassVar = (
        Need.SMOOTH_DRAWS,
        Need("an observation with a mean and a variance", lambda s: lacking_moments(s, ("observation",))),
        Need("an observation that is no angle", lambda s: s.observation._traits.circular),
    )

    num_members: int = count_field(256)
    inflation: float = eqx.field(default=1.0, static=True, kw_only=True, converter=float)

    def __check_init__(self) -> None:
        require_count("num_members", self.num_members, 2, _MOST_MEMBERS)
        if not 1 <= self.inflation < math.inf:
            raise ValueError(
                f"inflation multiplies the spread, so it must be at least 1, not {self.inflation}."
            )

    def recommended(self, structure: Structure) -> bool:
        return False

    def init(self, model: Model, prior: Any, datum: Datum) -> Step:
        assert datum.key is not None
        points, _ = operations.draw_each(lambda _: prior, jnp.zeros(self.num_members), datum.key, smooth=True)
        step = _update(model, points, datum)
        blind = mean_is_blind(lambda x: observation_of(model, x, datum.u), points[0])
        return step._replace(warning=Code.UNINFORMATIVE_MEAN) if blind else step

    def step(self, model: Model, state: Particles, datum: Datum) -> Step:
        assert datum.key is not None
        points, _ = operations.draw_each(
            lambda x: transition_of(model, x, datum.u), state.points, datum.key, smooth=True
        )
        if self.inflation > 1:
            points += (
                (self.inflation - 1) * datum.observed.any() * (points - points.mean(axis=0, keepdims=True))
            )
        return _update(model, points, datum)


def _update(model: Model, points: Float[Array, "n *state"], datum: Datum) -> Step:
    count, seen = len(points), datum.observed.ravel()
    means, noises = jax.vmap(lambda x: linearisation.moments(observation_of(model, x, datum.u)))(points)
    states, noise = points.reshape(count, -1), linalg.restrict(noises.mean(axis=0), seen)
    spreads = jnp.where(seen[None], means - means.mean(axis=0, keepdims=True), 0.0)
    error = jnp.where(seen, datum.y.ravel() - means.mean(axis=0), 0.0)
    root = linalg.square_root(linalg.matmul(spreads.T, spreads) / (count - 1) + noise)
    whitening = linalg.invert_lower(root)
    white = linalg.matvec(whitening, error)
    # The gain, but for its last factor: the inverse root for the mean, and Andrews' (1968) for the spread.
    cross = linalg.matmul((states - states.mean(axis=0, keepdims=True)).T, spreads) / (count - 1)
    gain = linalg.matmul(cross, whitening.T)
    shrinking = linalg.invert_lower(root + linalg.square_root(noise))
    states += linalg.matmul(white[None] - linalg.matmul(spreads, shrinking.T), gain.T)

    size, squares = seen.sum(), jnp.sum(white**2)
    increment = -squares / 2 - jnp.sum(jnp.log(jnp.diagonal(root))) - size * HALF_LOG_TWO_PI
    lost = squares > size + _DEVIATIONS * jnp.sqrt(2.0 * size) + _MARGIN
    members = Particles(jnp.full(count, -math.log(count)), states.reshape(points.shape))
    variances = jax.vmap(lambda x: jnp.diagonal(linearisation.moments(observation_of(model, x, datum.u))[1]))
    unread = jnp.any(seen & (jnp.var(jnp.log(variances(members.points)), axis=0) > MOST_UNREAD))
    return Step(members, increment, flag(lost, Code.ENSEMBLE_LOST, flag(unread, Code.UNREAD_VARIANCE)))
