"""The approximate robust filters that Johannes, Polson and Yae (2009, section 3.1) describe."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.beliefs import kalman, linearisation
from jaxfilter.beliefs.gaussian import GaussianBelief
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model, observation_of
from jaxfilter.distributions import circular, operations
from jaxfilter.distributions.gaussian import HALF_LOG_TWO_PI, Gaussian
from jaxfilter.engine.codes import Code
from jaxfilter.engine.filter import Step
from jaxfilter.engine.needs import UNCOUNTABLE_STATE, Need, lacking_moments
from jaxfilter.engine.status import flag
from jaxfilter.filters.kalman.approximate import MomentFilter
from jaxfilter.filters.kalman.base import GaussianFilter
from jaxfilter.filters.kalman.rts import TANGENT_RTS
from jaxfilter.numerics import linalg
from jaxfilter.numerics.arrays import as_float
from jaxfilter.support.checks import require_choice

Scalar = Float[Array, ""]
_THRESHOLDS = {"huber": 1.5, "hampel": 2.0}
_CUTOFF_RATIO = 3.0
# Nodes about the predicted signal, in its deviations, and about the observation, in units of the noise.
_NEAR_SIGNAL, _NEAR_OBSERVATION = np.linspace(-8, 8, 97), np.sinh(np.linspace(-6, 6, 97)) / 2
_ONE_ADDITIVE_ERROR = Need(
    "one observation at a time, and continuous noise that is added to the observation",
    lambda s: (
        math.prod(s.observation.shape) != 1
        or not (s.observation.additive or s.observation._rotates)
        or s.observation.discrete
    ),
)
_STATE_MOMENTS = Need(
    "means and variances of the state", lambda s: lacking_moments(s, ("initial", "transition"))
)


class RobustKalman(MomentFilter):
    """A Kalman filter whose update discounts outliers in the observation: fast, and approximate.

    It serves a model with one observation at a time and additive noise. The likelihood is the model's own
    noise density averaged over the normal prediction, so a robust fit needs heavy-tailed noise.

    The rules follow their description in Johannes, Polson and Yae (2009, section 3.1). "huber" and "hampel"
    need no variance, so they also serve Cauchy noise. The other two are exact for normal noise. "west" sets
    negative curvature to zero, is unstable where there is little, and is useless for Laplace noise.

    Args:
        rule: "huber" and "hampel" are the filter of Masreliez and Martin (1977). They treat the noise as
            normal with its `scale`, and bound the effect of a large error, or let it fall to zero. "west"
            takes a Newton step on the noise's own log density (West 1981), which suits smooth ones only.
            "gordon-smith" shortens that step where it would pass the observation (Gordon and Smith 1993).
        threshold: The standardised error up to which the update is Kalman's: by default 1.5 for "huber" and
            2 for "hampel".
        cutoff: The error from which "hampel" ignores an observation; by default three times `threshold`.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> model = jf.models.ScalarLinear(None, 0.9, 0.3, 1.0, noise=jf.errors.StudentT(3.0))
        >>> result = jf.filter(model, [0.9, 1.2, 20.0, 1.1], jf.filters.RobustKalman())
        >>> print(np.asarray(result.mean).round(1))
        [0.3 0.5 0.8 0.8]
    """

    needs: ClassVar = (UNCOUNTABLE_STATE, _ONE_ADDITIVE_ERROR, _STATE_MOMENTS)
    # The update is not linear in the observation, so the smoother may look only at the filtered beliefs.
    smoothers: ClassVar = (TANGENT_RTS,)
    _augments: ClassVar[bool] = False
    _takes_point_errors: ClassVar[bool] = False

    rule: str = eqx.field(default="huber", static=True)
    threshold: float | None = eqx.field(default=None, static=True, kw_only=True)
    cutoff: float | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        require_choice("rule", self.rule, ("huber", "hampel", "west", "gordon-smith"))
        if self.threshold is not None and self.rule not in _THRESHOLDS:
            raise ValueError(f"The rule {self.rule!r} has no threshold.")
        if self.threshold is not None and not 0 < self.threshold < math.inf:
            raise ValueError(f"threshold must be positive and finite, not {self.threshold}.")
        if self.cutoff is not None and self.rule != "hampel":
            raise ValueError(f"The rule {self.rule!r} has no cutoff.")
        if self.cutoff is not None and not self._bend < self.cutoff < math.inf:
            raise ValueError(
                f"cutoff must be finite and above the threshold {self._bend}, not {self.cutoff}."
            )

    @property
    def _bend(self) -> float:
        return _THRESHOLDS[self.rule] if self.threshold is None else float(self.threshold)

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        # The variance jumps where the slope of Huber's or Hampel's function does.
        return self.rule not in _THRESHOLDS

    def _linearise(self, make: Callable[[Array], Any], belief: GaussianBelief) -> kalman.Affine:
        return linearisation.tangent(make, belief)

    def init(self, model: Model, prior: Any, datum: Datum) -> Step:
        return GaussianFilter.init(self, model, prior, datum)  # the noise needs no mean

    def _update(self, model: Model, belief: Any, datum: Datum) -> tuple[Step, kalman.Affine]:
        def location(x: Array) -> Scalar:
            law = observation_of(model, x, datum.u)
            return (
                law.loc if circular.period(law) is None else operations.centre_and_spread(law)[0]
            ).reshape(())

        law, row = observation_of(model, belief.loc, datum.u), jax.grad(location)(belief.loc).ravel()
        centre, spread = (part.reshape(()) for part in operations.centre_and_spread(law))
        if (period := circular.period(law)) is not None:
            datum = datum._replace(y=circular.nearest(datum.y, centre, period))
        observed = datum.observed.reshape(())
        y = jnp.where(observed, datum.y.reshape(()), centre + spread)
        cross = linalg.matvec(belief.covariance, row)
        signal = jnp.sum(row * cross)

        def log_density(value: Scalar) -> Scalar:
            return operations.log_density(law, value.reshape(datum.y.shape))

        if self.rule in _THRESHOLDS:
            push, shrink, kept = self._masreliez(y - centre, signal, spread**2)
        else:
            push, shrink, kept = self._newton(log_density, y, y - location(belief.loc), signal)
        covariance = kalman.joseph(belief.covariance, row, cross, jnp.zeros(()), cross * shrink)
        covariance += shrink * kept * jnp.outer(cross, cross)
        robust = GaussianBelief(
            belief.loc + (cross * push).reshape(belief.loc.shape), covariance, belief.diffuse
        )

        # Kalman's update serves a missing observation, and one that identifies a flat direction.
        offset = centre - jnp.sum(row * belief.loc.ravel())
        nominal = kalman.Affine(row[None], offset[None], (spread**2)[None, None])
        plain, increment = kalman.update(belief, nominal, datum.y, datum.observed)
        if belief.diffuse is not None:
            observed &= ~kalman.identify(belief.diffuse, row, observed)[0]
        state = jax.tree.map(lambda new, old: jnp.where(observed, new, old), robust, plain)
        if not isinstance(law, Gaussian):
            increment = jnp.where(observed, _average(log_density, y, y - centre, signal, spread), 0.0)
        finite = jnp.isfinite(belief.covariance).all()
        return Step(state, jnp.where(finite, increment, jnp.nan), flag(~finite, Code.NO_MOMENTS)), nominal

    def _masreliez(self, error: Scalar, signal: Scalar, noise: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        """The score of the observation, its slope, and the share of the signal's variance that remains."""
        total, bend = signal + noise, self._bend
        size = jnp.abs(error) / jnp.sqrt(total)
        fall = 0.0
        if self.rule == "hampel":
            fall = bend / ((_CUTOFF_RATIO * bend if self.cutoff is None else self.cutoff) - bend)
        outer = jnp.maximum(bend - fall * (size - bend), 0.0)
        slope = jnp.where(size <= bend, 1.0, jnp.where(outer > 0, -fall, 0.0))
        push = jnp.where(size <= bend, error / total, jnp.sign(error) * outer / jnp.sqrt(total))
        return push, slope / total, (noise + (1 - slope) * signal) / total

    def _newton(
        self, log_density: Callable[[Scalar], Scalar], y: Scalar, error: Scalar, signal: Scalar
    ) -> tuple[Scalar, Scalar, Scalar]:
        """The same three from the noise's own score, whose slope is cut off at zero."""
        score, slope = jax.jvp(jax.grad(lambda value: -log_density(value)), (y,), (jnp.ones(()),))
        # A cusp has no slope.
        slope = jnp.where(jnp.isfinite(slope), jnp.maximum(slope, 0.0), 0.0)
        if self.rule == "gordon-smith":
            passes = (signal * score - (1 + signal * slope) * error) * error > 0
            least = score / jnp.where(passes, error, 1.0) - 1 / jnp.where(passes, signal, 1.0)
            slope = jnp.where(passes, least, slope)
        kept = 1 / (1 + signal * slope)
        return score * kept, slope * kept, kept


def _average(
    log_density: Callable[[Scalar], Scalar], y: Scalar, error: Scalar, signal: Scalar, spread: Scalar
) -> Scalar:
    """The log density of y when the signal is uncertain, by a trapezoid rule about each possible peak.

    The rules share the integrand smoothly, the finer taking more. One rule on all of their nodes would have a
    kink wherever two nodes pass each other, and a wrong second derivative.
    """
    deviation = linalg.safe_sqrt(signal) + jnp.finfo(y.dtype).eps * spread
    z = jnp.concatenate([as_float(_NEAR_SIGNAL), (error + spread * as_float(_NEAR_OBSERVATION)) / deviation])
    noise = jnp.concatenate(
        [(deviation * as_float(_NEAR_SIGNAL) - error) / spread, as_float(_NEAR_OBSERVATION)]
    )
    # The log spacing of each rule at every node, and how far it has faded out towards its ends.
    spacings = jnp.full_like(z, math.log(1 / 6)), jnp.log(spread / deviation * jnp.hypot(noise, 0.5) / 8)
    fading = (jnp.clip(z, -50, 50) / 6) ** 8, (jnp.clip(noise, -1e3, 1e3) / 50) ** 4
    odds = 4 * (spacings[1] - spacings[0]) + fading[1] - fading[0]
    first = np.arange(len(z)) < len(_NEAR_SIGNAL)
    prior = jnp.where(first, *spacings) + jax.nn.log_sigmoid(jnp.where(first, odds, -odds)) - z**2 / 2
    return jax.nn.logsumexp(prior + jax.vmap(log_density)(y - deviation * z)) - HALF_LOG_TWO_PI
