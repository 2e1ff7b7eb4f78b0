"""The recursion that the Kalman filter shares with its extended, unscented and robust forms."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfilter.beliefs import kalman, linearisation
from jaxfilter.beliefs.augmented import Augmented, given, predicted, whole
from jaxfilter.beliefs.gaussian import GaussianBelief
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model, observation_of, transition_of
from jaxfilter.engine.codes import Code
from jaxfilter.engine.filter import Filter, Step
from jaxfilter.engine.status import flag
from jaxfilter.filters.kalman.rts import LINEAR_RTS
from jaxfilter.numerics.stacks import by_path


class GaussianFilter(Filter):
    """A filter that stands a linear Gaussian distribution in for each of the model's, and is then exact."""

    exact_diffuse: ClassVar[bool] = True
    _light: ClassVar[bool] = True
    smoothers: ClassVar = (LINEAR_RTS,)
    _augments: ClassVar[bool] = True
    """Whether a vector state with a flat prior is kept as `Augmented`, which needs a linear update."""

    @abc.abstractmethod
    def _linearise(self, make: Callable[[Array], Any], belief: GaussianBelief) -> kalman.Affine:
        """The stand-in for the distribution `make(x)`, when x is distributed as `belief`."""

    def init(self, model: Model, prior: Any, datum: Datum) -> Step:
        belief = linearisation.as_gaussian(prior)
        if belief.loc.size == 1:
            return self._observe(model, belief, None, datum)
        augments = belief.diffuse is not None and self._is_augmented(model, belief.loc.size)
        state = Augmented.of(belief) if augments else belief
        # A vector can lose digits, and the transition shows whether those will be missed.
        return self._observe(model, state, self._transition(model, belief, datum), datum)

    def step(self, model: Model, state: GaussianBelief | Augmented, datum: Datum) -> Step:
        transition = self._transition(model, given(state), datum)
        return self._observe(model, predicted(state, transition), transition, datum)

    def belief(self, state: GaussianBelief | Augmented) -> GaussianBelief:
        return whole(state)

    def _is_augmented(self, model: Model, size: int) -> bool:
        """Whether a flat prior on a state of this size is to be carried as coefficients."""
        return self._augments and size > 1 and not model._identified_firmly

    def _transition(self, model: Model, belief: GaussianBelief, datum: Datum) -> kalman.Affine:
        """The stand-in for the transition."""
        return self._linearise(lambda x: transition_of(model, x, datum.u), belief)

    def _observation(self, model: Model, belief: GaussianBelief, datum: Datum) -> kalman.Affine:
        """The stand-in for the observation, for the filter and its smoother alike."""
        return self._linearise(lambda x: observation_of(model, x, datum.u), belief)

    def _observe(self, model: Model, state: Any, transition: kalman.Affine | None, datum: Datum) -> Step:
        before = given(state)
        step, observation = self._update(model, state, datum)
        if transition is None:
            return step
        lost = kalman.loses_digits(
            before.covariance, given(step.state).covariance, transition, observation, datum.observed
        )
        return step._replace(warning=flag(lost & jnp.equal(step.warning, 0), Code.LOST_DIGITS, step.warning))

    def _update(self, model: Model, state: Any, datum: Datum) -> tuple[Step, kalman.Affine]:
        """The step that conditions a predicted state, and the stand-in for its observation."""
        observation = self._observation(model, given(state), datum)
        if not isinstance(state, Augmented):
            return Step(*kalman.update(state, observation, datum.y, datum.observed)), observation
        state, increment, faint = state.update(observation, datum.y, datum.observed)
        return Step(state, increment, flag(faint, Code.LOST_DIGITS)), observation

    def _upgraded(self, arrays: dict[str, Any]) -> dict[str, Any]:
        if not self._augments or np.size(arrays.get("diffuse", ())) <= 1:
            return arrays
        return by_path(Augmented.of(GaussianBelief(**arrays)))
