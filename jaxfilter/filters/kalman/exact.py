"""The Kalman filter."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, PyTree

from jaxfilter.beliefs import kalman
from jaxfilter.beliefs.gaussian import GaussianBelief
from jaxfilter.core.model import Model
from jaxfilter.engine.filter import Step
from jaxfilter.engine.needs import Need
from jaxfilter.engine.problem import Problem
from jaxfilter.filters.kalman import parallel
from jaxfilter.filters.kalman.base import GaussianFilter
from jaxfilter.filters.kalman.likelihood import bare_steps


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
    needs: ClassVar = (Need.LINEAR_GAUSSIAN,)

    def _linearise(self, make: Callable[[Array], Any], belief: GaussianBelief) -> kalman.Affine:
        return kalman.affine_form(make, belief.loc.shape)

    def _bare_steps(self, problem: Problem) -> Step | None:
        if self.parallel or type(self) is not Kalman:  # a subclass may have steps of its own
            return None
        return bare_steps(
            problem, self._is_augmented(problem.model, math.prod(problem.structure.state_shape))
        )

    def _sweep(self, model: Model) -> Callable[..., PyTree] | None:
        return functools.partial(parallel.sweep, model) if self.parallel else None
