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

    It follows Kalman (1960). Covariances may be singular. With independent observation noise, such as a
    vector `Normal`, the cost is linear in the number of series; a covariance matrix, even a diagonal one, is
    factored at every time.

    A flat prior is handled exactly, also for part of the state, and an observation that identifies a flat
    direction adds nothing to the log-likelihood. The flat part of a vector state is carried as unknown
    coefficients in square-root information form (de Jong 1991). So states, residuals, forecasts and gradients
    stay exact when the first rows are nearly collinear, as with yearly harmonics of daily data, the calendar
    year, or a ramp that stays near zero. That makes a gradient about three times dearer, so a `Structural`
    model with no regressors and no slow harmonics goes without.

    An observation that sees a flat direction at less than 4e-11 of its size does not count as identifying it.
    That happens from about four yearly harmonics on, and shifts the log-likelihood by a constant of the
    design.

    Args:
        parallel: Whether to run by associative scan, in about log T rounds instead of T. The results are the
            same. It does several times the arithmetic, so it pays for one long series on an accelerator.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> model, y = jf.models.LocalLevel(1.0, 0.5), [0.3, 1.2, 0.8, 1.9]
        >>> print(np.asarray(jf.filter(model, y, jf.filters.Kalman()).mean).round(2))
        [0.3  0.8  0.8  1.25]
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
