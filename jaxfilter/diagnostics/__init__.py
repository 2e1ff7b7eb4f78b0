"""Checks of a model against its one-step predictions."""

from jaxfilter.diagnostics.comparison import cumulative_log_likelihood_difference
from jaxfilter.diagnostics.correlation import BoxPierce, autocorrelations, box_pierce
from jaxfilter.diagnostics.one_step import Residuals, residuals
from jaxfilter.inference.kurtosis import KurtosisTest, kurtosis_test

__all__ = [
    "BoxPierce",
    "KurtosisTest",
    "Residuals",
    "autocorrelations",
    "box_pierce",
    "cumulative_log_likelihood_difference",
    "kurtosis_test",
    "residuals",
]
