"""The extended and the unscented Kalman filter (Ng 2012, sections 2.4.2 and 2.4.3)."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfilter.beliefs import kalman, linearisation
from jaxfilter.beliefs.augmented import given
from jaxfilter.beliefs.gaussian import GaussianBelief
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model, observation_of
from jaxfilter.core.structure import Structure
from jaxfilter.distributions import operations
from jaxfilter.engine.codes import Code
from jaxfilter.engine.filter import Step
from jaxfilter.engine.needs import UNCOUNTABLE_STATE, Need
from jaxfilter.engine.status import flag
from jaxfilter.filters.kalman.base import GaussianFilter
from jaxfilter.numerics import linalg
from jaxfilter.tracing import Dependence, dependence

MOST_UNREAD = 0.25
"""The variance that may be left in the log of an observation's variance: a factor of 1.65 either way."""


class MomentFilter(GaussianFilter):
    """A Gaussian filter that needs only the conditional means and variances of a model."""

    needs: ClassVar[tuple[Need, ...]] = (UNCOUNTABLE_STATE, Need.MOMENTS)
    _takes_point_errors: ClassVar[bool] = True

    def obstacle(self, structure: Structure) -> str | None:
        if reason := super().obstacle(structure):
            return reason
        # One observation identifies a scalar before the transition is needed.
        moves_freely = structure.transition.linear or not structure.state_shape
        # An angle's turn is chosen by its prediction, which a flat vector lacks.
        placed = not (structure.observation._traits.circular and math.prod(structure.state_shape) > 1)
        if structure.diffuse and not (structure.observation.linear and moves_freely and placed):
            return "a flat prior gives no point to linearise about (give it a proper initial distribution)"
        return None

    def recommended(self, structure: Structure) -> bool:
        return False

    def init(self, model: Model, prior: Any, datum: Datum) -> Step:
        step = super().init(model, prior, datum)
        if mean_is_blind(
            lambda x: observation_of(model, x, datum.u), jnp.zeros(operations.value_shape(prior))
        ):
            lesser = jnp.equal(step.warning, 0) | jnp.equal(step.warning, Code.UNREAD_VARIANCE)
            return step._replace(warning=flag(lesser, Code.UNINFORMATIVE_MEAN, step.warning))
        return step

    def _observation(self, model: Model, belief: GaussianBelief, datum: Datum) -> kalman.Affine:
        law = observation_of(model, belief.loc, datum.u)
        return linearisation.facing(super()._observation(model, belief, datum), law, belief, datum.y)

    def _update(self, model: Model, state: Any, datum: Datum) -> tuple[Step, kalman.Affine]:
        step, observation = super()._update(model, state, datum)
        belief = given(state)
        finite = jnp.isfinite(belief.covariance).all() & jnp.isfinite(observation.noise).all()
        rough = linearisation.rough_angles(observation, observation_of(model, belief.loc, datum.u), belief)
        doubt = flag(jnp.any(rough & datum.observed.ravel()), Code.WIDE_ANGLE, step.warning)
        unread = _unread_variance(lambda x: observation_of(model, x, datum.u), given(step.state))
        doubt = flag(jnp.any(unread & datum.observed.ravel()) & (doubt == 0), Code.UNREAD_VARIANCE, doubt)
        increment = jnp.where(finite, step.increment, jnp.nan)
        return Step(step.state, increment, flag(~finite, Code.NO_MOMENTS, doubt)), observation


def _unread_variance(make: Callable[[Array], Any], belief: GaussianBelief) -> Array | bool:
    """For each component of `make(x)`, whether its variance is in doubt under an updated belief about x."""

    def logs(x: Array) -> Array:
        return jnp.log(jnp.diagonal(linearisation.moments(make(x))[1]))

    if dependence(logs, belief.loc) == Dependence.CONSTANT:
        return False
    slopes = jax.jacfwd(logs)(belief.loc).reshape(-1, belief.loc.size)
    return jnp.diagonal(linalg.sandwich(slopes, belief.covariance)) > MOST_UNREAD


def mean_is_blind(make: Callable[[Array], Any], x: Array) -> bool:
    """Whether the model's code proves that the mean of `make(x)` does not depend on x."""
    return dependence(lambda x: linearisation.moments(make(x))[0], x) == Dependence.CONSTANT


class ExtendedKalman(MomentFilter):
    """The Kalman filter on the tangents of the model's conditional means: fast, and approximate.

    See Jazwinski (1970). The noise has the model's conditional variance at the current estimate, so it may
    depend on the state and need not be Gaussian. The filter learns only through the mean of the observation,
    and warns if that does not depend on the state, as in stochastic volatility.

    It also warns where the observation's variance depends on a part of the state that stays far from known,
    as under leverage. Laws without known moments are refused: Cauchy and stable noise, also within a mixture
    or a vector, and a curved transform of a vector or of counts. A t law with two degrees of freedom or fewer
    gives a log-likelihood of minus infinity. A flat prior needs a linear observation and, for a vector state,
    a linear transition.

    An observed angle's error is taken the shorter way round, and its noise has the variance within half a
    turn. It warns when the predicted angle's deviation exceeds a quarter turn, or far tails make up that
    variance, as for a narrow `WrappedCauchy`.

    Example:
        >>> import jaxfilter as jf
        >>> model, y = jf.models.PoissonCounts(phi=0.9, sigma=0.2, rate=5.0), [4, 7, 0, 5]
        >>> print(f"{jf.filter(model, y, jf.filters.ExtendedKalman()).mean[-1]:.1f}")
        -0.2
    """

    def _linearise(self, make: Callable[[Array], Any], belief: GaussianBelief) -> kalman.Affine:
        return linearisation.tangent(make, belief)


class UnscentedKalman(MomentFilter):
    """The Kalman filter on moments taken over 2n + 1 sigma points, for a state of n components.

    It follows Julier and Uhlmann (1997). It serves the models that `ExtendedKalman` does, and also sees the
    curvature of their means and variances.

    Args:
        alpha: Scales the distance of the points from the mean, which is alpha sqrt(n + kappa) deviations.
        beta: Extra weight for the central point in covariances.
        kappa: By default 3 - n, which matches a normal's fourth moment, but not below zero, so that no weight
            is negative.

    Example:
        >>> import jaxfilter as jf
        >>> model, y = jf.models.PoissonCounts(phi=0.9, sigma=0.2, rate=5.0), [4, 7, 0, 5]
        >>> print(f"{jf.filter(model, y, jf.filters.UnscentedKalman()).mean[-1]:.1f}")
        -0.2
    """

    alpha: float = eqx.field(default=1.0, static=True, converter=float)
    beta: float = eqx.field(default=0.0, static=True, kw_only=True, converter=float)
    kappa: float | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if not 0 < self.alpha < math.inf:
            raise ValueError(f"alpha must be positive, not {self.alpha}.")
        if not 0 <= self.beta < math.inf:
            raise ValueError(f"beta must be zero or positive, not {self.beta}.")
        if self.kappa is not None and not math.isfinite(self.kappa):
            raise ValueError(f"kappa must be a finite number or None, not {self.kappa}.")

    @property
    def _rounding_gain(self) -> float:  # type: ignore[override]
        # The curvature is a second difference over steps of alpha deviations.
        return max(1.0, self.alpha**-2)

    def obstacle(self, structure: Structure) -> str | None:
        size = math.prod(structure.state_shape)
        if self.kappa is not None and size + self.kappa <= 0:
            return f"kappa must exceed {-size} for a state of size {size}"
        return super().obstacle(structure)

    def _linearise(self, make: Callable[[Array], Any], belief: GaussianBelief) -> kalman.Affine:
        if belief.diffuse is not None and belief.loc.size > 1:
            # The model is then linear, and rounding in a secant would pass for a sight of a flat direction.
            return linearisation.tangent(make, belief)
        return linearisation.regression(make, belief, self.alpha, self.beta, self.kappa)
