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
    "core.opt_in.conditionally_gaussian": ("ConditionallyGaussian", "LatentMarkov"),
    "core.chains": ("expected_durations", "stationary_probabilities", "transition_matrix"),
    "core.opt_in.switching": ("SwitchingModel",),
    "core.constraints": ("covariance", "interval", "non_negative", "positive", "real", "simplex"),
    "engine.filter": ("Filter",),
    "core.model": ("Model",),
    "core.context": ("Reads",),
    "core.sde": ("linear_sde",),
    "support.labels.gaps": ("Gaps",),
    "core.parameters": ("param",),
    "engine.results": ("StateEstimates",),
    "core.simulation": ("Simulation", "simulate"),
    "engine.status": ("FilterError", "Status"),
    "core.precision": ("FilterWarning",),
    "inference.filtering": ("filter", "log_likelihood"),
    "inference.mle.fit_result": ("Fit", "FitWarning"),
    "inference.mle.iterated.verb": ("IteratedFit", "iterated_filtering"),
    "inference.mle.resampling": ("BootstrapResult", "bootstrap"),
    "inference.mle.hypotheses": ("HypothesisTest", "likelihood_ratio_test", "wald_test"),
    "inference.mle.derived": ("Derived",),
    "inference.mle.comparing": ("compare_fits",),
    "inference.mle.coordinates": ("constrain", "unconstrain"),
    "support.tables": ("Table",),
    "inference.mle.fitting": ("fit",),
    "inference.bayes.posterior": ("Posterior",),
    "inference.bayes.sampling": ("sample_posterior",),
    "inference.bayes.density": ("log_posterior",),
    "inference.bayes.predictive": ("posterior_predictive", "prior_predictive"),
    "core.opt_in.degenerate": ("DegenerateModel",),
    "core.opt_in.partial_measurement": ("PartlyMeasuredModel",),
    "inference.mle.profile": ("Profile", "profile"),
    "inference.special.shortcut": ("ShortcutEstimate", "shortcut_estimate"),
    "inference.special.recursive_regression": ("recursive_regression",),
    "inference.special.kernel_errors": ("fit_kernel_errors",),
    "studies.study": ("study",),
    "studies.printing": ("study_table",),
    "studies.design": ("Estimator", "Trial"),
    "studies.checkpoint": ("CheckpointError",),
    "storage.documents": ("load", "save"),
    "inference.mle.panel.verb": ("fit_panel",),
    "inference.mle.panel.result": ("PanelFit",),
    "forecasting.verb": ("forecast",),
    "forecasting.result": ("Forecast",),
    "forecasting.impulse": ("ImpulseResponse", "impulse_response"),
    "core.opt_in.invertible": ("InvertibleModel",),
    "diagnostics.backtesting": ("backtest",),
    "diagnostics.backtest_result": ("Backtest",),
    "learning.learn": ("learn",),
    "learning.result": ("Learning",),
    "learning.choice": ("ModelChoice", "compare_models"),
    "studies.subsampling": ("forecast_bands", "ForecastBands"),
    "streaming.verb": ("online",),
    "streaming.state": ("Online",),
    "support.cache": ("enable_cache",),
    "inference.smoothing": ("smooth",),
    "studies.likelihood_grid": ("LikelihoodGrid", "likelihood_grid"),
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted([*_NAMESPACES, *_HOME_OF])

if TYPE_CHECKING:
    from jaxfilter import data, diagnostics, distributions, extend, filters, models, plots
    from jaxfilter.core.chains import expected_durations, stationary_probabilities, transition_matrix
    from jaxfilter.core.constraints import covariance, interval, non_negative, positive, real, simplex
    from jaxfilter.core.context import Reads
    from jaxfilter.core.model import Model
    from jaxfilter.core.opt_in.conditionally_gaussian import ConditionallyGaussian, LatentMarkov
    from jaxfilter.core.opt_in.degenerate import DegenerateModel
    from jaxfilter.core.opt_in.invertible import InvertibleModel
    from jaxfilter.core.opt_in.partial_measurement import PartlyMeasuredModel
    from jaxfilter.core.opt_in.switching import SwitchingModel
    from jaxfilter.core.parameters import param
    from jaxfilter.core.precision import FilterWarning
    from jaxfilter.core.sde import linear_sde
    from jaxfilter.core.simulation import Simulation, simulate
    from jaxfilter.diagnostics.backtest_result import Backtest
    from jaxfilter.diagnostics.backtesting import backtest
    from jaxfilter.engine.filter import Filter
    from jaxfilter.engine.results import StateEstimates
    from jaxfilter.engine.status import FilterError, Status
    from jaxfilter.forecasting.impulse import ImpulseResponse, impulse_response
    from jaxfilter.forecasting.result import Forecast
    from jaxfilter.forecasting.verb import forecast
    from jaxfilter.inference.bayes.density import log_posterior
    from jaxfilter.inference.bayes.posterior import Posterior
    from jaxfilter.inference.bayes.predictive import posterior_predictive, prior_predictive
    from jaxfilter.inference.bayes.sampling import sample_posterior
    from jaxfilter.inference.filtering import filter, log_likelihood
    from jaxfilter.inference.mle.comparing import compare_fits
    from jaxfilter.inference.mle.coordinates import constrain, unconstrain
    from jaxfilter.inference.mle.derived import Derived
    from jaxfilter.inference.mle.fit_result import Fit, FitWarning
    from jaxfilter.inference.mle.fitting import fit
    from jaxfilter.inference.mle.hypotheses import HypothesisTest, likelihood_ratio_test, wald_test
    from jaxfilter.inference.mle.iterated.verb import IteratedFit, iterated_filtering
    from jaxfilter.inference.mle.panel.result import PanelFit
    from jaxfilter.inference.mle.panel.verb import fit_panel
    from jaxfilter.inference.mle.profile import Profile, profile
    from jaxfilter.inference.mle.resampling import BootstrapResult, bootstrap
    from jaxfilter.inference.smoothing import smooth
    from jaxfilter.inference.special.kernel_errors import fit_kernel_errors
    from jaxfilter.inference.special.recursive_regression import recursive_regression
    from jaxfilter.inference.special.shortcut import ShortcutEstimate, shortcut_estimate
    from jaxfilter.learning import learners
    from jaxfilter.learning.choice import ModelChoice, compare_models
    from jaxfilter.learning.learn import learn
    from jaxfilter.learning.result import Learning
    from jaxfilter.models import components, errors
    from jaxfilter.storage.documents import load, save
    from jaxfilter.streaming.state import Online
    from jaxfilter.streaming.verb import online
    from jaxfilter.studies.checkpoint import CheckpointError
    from jaxfilter.studies.design import Estimator, Trial
    from jaxfilter.studies.likelihood_grid import LikelihoodGrid, likelihood_grid
    from jaxfilter.studies.printing import study_table
    from jaxfilter.studies.study import study
    from jaxfilter.studies.subsampling import ForecastBands, forecast_bands
    from jaxfilter.support.cache import enable_cache
    from jaxfilter.support.labels.gaps import Gaps
    from jaxfilter.support.tables import Table


def __getattr__(name: str) -> Any:
    if name in _NAMESPACES:
        return _importlib.import_module(f"jaxfilter.{_NAMESPACES[name]}")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'jaxfilter' has no attribute {name!r}")
    globals()[name] = getattr(_importlib.import_module(f"jaxfilter.{_HOME_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
