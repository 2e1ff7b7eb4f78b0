"""The Kalman filter."""

from typing import Any, ClassVar

from jaxfilter.core.beliefs import GaussianBelief
from jaxfilter.core.interface import Datum, Filter, Step
from jaxfilter.core.model import Model, observation_of, transition_of
from jaxfilter.core.structure import Structure
from jaxfilter.filters import gaussian


class Kalman(Filter):
    """The exact filter for a model that is linear and Gaussian, which it recognises from the model's code.

    Covariances may be singular, and a flat prior is handled exactly.
    """

    exact_diffuse: ClassVar[bool] = True

    def obstacle(self, structure: Structure) -> str | None:
        if not (structure.initial.gaussian or structure.diffuse):
            return f"its initial distribution is {structure.initial.name}, not Gaussian"
        for role, law in (("transition", structure.transition), ("observation", structure.observation)):
            if not law.gaussian:
                return f"its {role} distribution is {law.name}, not Gaussian"
            if not law.additive:
                return f"the variance of its {role} depends on the state"
            if not law.linear:
                return f"the mean of its {role} is not linear in the state"
        return None

    def init(self, model: Model, prior: Any, datum: Datum) -> Step:
        return self._observe(model, gaussian.as_belief(prior), datum)

    def step(self, model: Model, state: GaussianBelief, datum: Datum) -> Step:
        transition = gaussian.affine_form(lambda x: transition_of(model, x, datum.u), state.loc.shape)
        return self._observe(model, gaussian.predict(state, transition), datum)

    def _observe(self, model: Model, belief: GaussianBelief, datum: Datum) -> Step:
        observation = gaussian.affine_form(lambda x: observation_of(model, x, datum.u), belief.loc.shape)
        return Step(*gaussian.update(belief, observation, datum.y, datum.observed))
