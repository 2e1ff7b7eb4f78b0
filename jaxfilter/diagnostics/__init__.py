"""Checks of a model against its one-step predictions."""

from jaxfilter.diagnostics.comparison import cumulative_log_likelihood_difference
from jaxfilter.diagnostics.correlation import BoxPierce, autocorrelations, box_pierce
from jaxfilter.diagnostics.one_step import Residuals, residuals

__all__ = [
    "BoxPierce",
    "Residuals",
    "autocorrelations",
    "box_pierce",
    "cumulative_log_likelihood_difference",
    "residuals",
]
