"""The Kalman filter, and the recursion that it shares with its extended and unscented forms."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, PyTree

from jaxfilter.beliefs import kalman
from jaxfilter.beliefs.gaussian import GaussianBelief
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model, observation_of, transition_of
from jaxfilter.core.structure import Structure
from jaxfilter.engine.filter import Filter, Step
from jaxfilter.filters.kalman import parallel


class GaussianFilter(Filter):
    """A filter that stands a linear Gaussian distribution in for each of the model's, and is then exact."""

    exact_diffuse: ClassVar[bool] = True

    @abc.abstractmethod
    def _linearise(self, make: Callable[[Array], Any], belief: GaussianBelief) -> kalman.Affine:
        """The stand-in for the distribution `make(x)`, when x is distributed as `belief`."""

    def init(self, model: Model, prior: Any, datum: Datum) -> Step:
        return self._observe(model, kalman.as_belief(prior), datum)

    def step(self, model: Model, state: GaussianBelief, datum: Datum) -> Step:
        transition = self._linearise(lambda x: transition_of(model, x, datum.u), state)
        return self._observe(model, kalman.predict(state, transition), datum)

    def _observe(self, model: Model, belief: GaussianBelief, datum: Datum) -> Step:
        observation = self._linearise(lambda x: observation_of(model, x, datum.u), belief)
        return Step(*kalman.update(belief, observation, datum.y, datum.observed))


class Kalman(GaussianFilter):
    """The exact filter for a model that is linear and Gaussian, which it recognises from the model's code.

    Covariances may be singular, and a flat prior is handled exactly.

    Args:
        parallel: Whether to run by associative scan, in about log T rounds instead of T. The results are the
            same. It does several times the arithmetic, so it pays for one long series on an accelerator.
    """

    parallel: bool = eqx.field(default=False, static=True, kw_only=True, converter=bool)

    unbiased: ClassVar[bool] = True
    recompute: ClassVar[bool] = False

    def obstacle(self, structure: Structure) -> str | None:
        if structure.initial.name == "FlatStacked":
            return "the initial distribution of its latent variables is not Gaussian"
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

    def _linearise(self, make: Callable[[Array], Any], belief: GaussianBelief) -> kalman.Affine:
        return kalman.affine_form(make, belief.loc.shape)

    def _sweep(self, model: Model) -> Callable[..., PyTree] | None:
        return functools.partial(parallel.sweep, model) if self.parallel else None
