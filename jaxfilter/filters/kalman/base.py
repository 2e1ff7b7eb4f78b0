"""The recursion that the Kalman filter shares with its extended, unscented and robust forms."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

from jaxtyping import Array

from jaxfilter.beliefs import kalman
from jaxfilter.beliefs.gaussian import GaussianBelief
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model, observation_of, transition_of
from jaxfilter.engine.filter import Filter, Step
from jaxfilter.filters.kalman.rts import LINEAR_RTS


class GaussianFilter(Filter):
    """A filter that stands a linear Gaussian distribution in for each of the model's, and is then exact."""

    exact_diffuse: ClassVar[bool] = True
    smoothers: ClassVar = (LINEAR_RTS,)

    @abc.abstractmethod
    def _linearise(self, make: Callable[[Array], Any], belief: GaussianBelief) -> kalman.Affine:
        """The stand-in for the distribution `make(x)`, when x is distributed as `belief`."""

    def init(self, model: Model, prior: Any, datum: Datum) -> Step:
        return self._observe(model, kalman.as_belief(prior), datum)

    def step(self, model: Model, state: GaussianBelief, datum: Datum) -> Step:
        transition = self._linearise(lambda x: transition_of(model, x, datum.u), state)
        return self._observe(model, kalman.predict(state, transition), datum)

    def _observation(self, model: Model, belief: GaussianBelief, datum: Datum) -> kalman.Affine:
        """The stand-in for the observation, for the filter and its smoother alike."""
        return self._linearise(lambda x: observation_of(model, x, datum.u), belief)

    def _observe(self, model: Model, belief: GaussianBelief, datum: Datum) -> Step:
        return Step(*kalman.update(belief, self._observation(model, belief, datum), datum.y, datum.observed))
