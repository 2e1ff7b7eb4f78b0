"""Figures of results. Each function takes `ax=` and returns the Matplotlib axes that it drew on."""

from jaxfilter.plots.bands import forecast, states
from jaxfilter.plots.checks import calibration, ess, residuals
from jaxfilter.plots.draws import pairs
from jaxfilter.plots.likelihoods import comparison, profile, surface
from jaxfilter.plots.panels import learning, study, traces
from jaxfilter.plots.probabilities import regimes

__all__ = [
    "calibration",
    "comparison",
    "ess",
    "forecast",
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
