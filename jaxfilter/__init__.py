"""Smooth likelihoods, gradients and fits for non-linear, non-Gaussian state-space models in JAX."""

import importlib as _importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that the command line can answer --help without importing JAX.
_NAMESPACES = {
    "components": "models.components",
    "data": "data",
    "diagnostics": "diagnostics",
    "distributions": "distributions",
    "errors": "models.errors",
    "extend": "extend",
    "filters": "filters",
    "learners": "learning.learners",
    "models": "models",
    "plots": "plots",
}
_HOMES = {
    "core.conditionally_gaussian": ("ConditionallyGaussian", "LatentMarkov"),
    "core.constraints": ("covariance", "interval", "non_negative", "positive", "real", "simplex"),
    "core.interface": ("Filter",),
    "core.model": ("Model",),
    "core.parameters": ("param",),
    "core.results": ("StateEstimates",),
    "core.simulation": ("Simulation", "simulate"),
    "core.status": ("FilterError", "FilterWarning", "Status"),
    "inference.filtering": ("filter", "log_likelihood"),
    "inference.fit_result": ("Fit", "FitWarning"),
    "inference.fitting": ("fit",),
    "inference.posterior": ("Posterior",),
    "inference.sampling": ("sample_posterior",),
    "core.degenerate": ("DegenerateModel",),
    "core.partial_measurement": ("PartlyMeasuredModel",),
    "inference.profile": ("Profile", "profile"),
    "inference.shortcut": ("ShortcutEstimate", "shortcut_estimate"),
    "inference.recursive_regression": ("recursive_regression",),
    "inference.kernel_errors": ("fit_kernel_errors",),
    "studies.study": ("study",),
    "studies.design": ("Estimator", "Trial"),
    "studies.checkpoint": ("CheckpointError",),
    "storage.documents": ("load", "save"),
    "studies.panel": ("fit_panel",),
    "studies.panel_result": ("PanelFit",),
    "forecasting.verb": ("forecast",),
    "forecasting.result": ("Forecast",),
    "core.invertible": ("InvertibleModel",),
    "diagnostics.backtesting": ("backtest",),
    "diagnostics.backtest_result": ("Backtest",),
    "learning.learn": ("learn",),
    "learning.result": ("Learning",),
    "learning.choice": ("ModelChoice", "compare_models"),
    "studies.subsampling": ("forecast_bands", "ForecastBands"),
    "streaming.verb": ("online",),
    "streaming.state": ("Online",),
    "smoothers.smoothing": ("smooth",),
    "studies.likelihood_grid": ("LikelihoodGrid", "likelihood_grid"),
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted([*_NAMESPACES, *_HOME_OF])

if TYPE_CHECKING:
    from jaxfilter import data, diagnostics, distributions, extend, filters, models, plots
    from jaxfilter.core.conditionally_gaussian import ConditionallyGaussian, LatentMarkov
    from jaxfilter.core.constraints import covariance, interval, non_negative, positive, real, simplex
    from jaxfilter.core.degenerate import DegenerateModel
    from jaxfilter.core.interface import Filter
    from jaxfilter.core.invertible import InvertibleModel
    from jaxfilter.core.model import Model
    from jaxfilter.core.parameters import param
    from jaxfilter.core.partial_measurement import PartlyMeasuredModel
    from jaxfilter.core.results import StateEstimates
    from jaxfilter.core.simulation import Simulation, simulate
    from jaxfilter.core.status import FilterError, FilterWarning, Status
    from jaxfilter.diagnostics.backtest_result import Backtest
    from jaxfilter.diagnostics.backtesting import backtest
    from jaxfilter.forecasting.result import Forecast
    from jaxfilter.forecasting.verb import forecast
    from jaxfilter.inference.filtering import filter, log_likelihood
    from jaxfilter.inference.fit_result import Fit, FitWarning
    from jaxfilter.inference.fitting import fit
    from jaxfilter.inference.kernel_errors import fit_kernel_errors
    from jaxfilter.inference.posterior import Posterior
    from jaxfilter.inference.profile import Profile, profile
    from jaxfilter.inference.recursive_regression import recursive_regression
    from jaxfilter.inference.sampling import sample_posterior
    from jaxfilter.inference.shortcut import ShortcutEstimate, shortcut_estimate
    from jaxfilter.learning import learners
    from jaxfilter.learning.choice import ModelChoice, compare_models
    from jaxfilter.learning.learn import learn
    from jaxfilter.learning.result import Learning
    from jaxfilter.models import components, errors
    from jaxfilter.smoothers.smoothing import smooth
    from jaxfilter.storage.documents import load, save
    from jaxfilter.streaming.state import Online
    from jaxfilter.streaming.verb import online
    from jaxfilter.studies.checkpoint import CheckpointError
    from jaxfilter.studies.design import Estimator, Trial
    from jaxfilter.studies.likelihood_grid import LikelihoodGrid, likelihood_grid
    from jaxfilter.studies.panel import fit_panel
    from jaxfilter.studies.panel_result import PanelFit
    from jaxfilter.studies.study import study
    from jaxfilter.studies.subsampling import ForecastBands, forecast_bands


def __getattr__(name: str) -> Any:
    if name in _NAMESPACES:
        return _importlib.import_module(f"jaxfilter.{_NAMESPACES[name]}")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'jaxfilter' has no attribute {name!r}")
    globals()[name] = getattr(_importlib.import_module(f"jaxfilter.{_HOME_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
