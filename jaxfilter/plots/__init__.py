"""Figures of results. Each function takes `ax=` and returns the Matplotlib axes that it drew on."""

from jaxfilter.plots.bands import forecast, states
from jaxfilter.plots.checks import calibration, ess, residuals
from jaxfilter.plots.draws import pairs
from jaxfilter.plots.likelihoods import comparison, profile, surface
from jaxfilter.plots.panels import learning, study, traces
from jaxfilter.plots.probabilities import regimes
from jaxfilter.plots.shocks import auxiliary_residuals, impulse_response

__all__ = [
    "auxiliary_residuals",
    "calibration",
    "comparison",
    "ess",
    "forecast",
    "impulse_response",
    "learning",
    "pairs",
    "profile",
    "regimes",
    "residuals",
    "states",
    "study",
    "surface",
    "traces",
]
