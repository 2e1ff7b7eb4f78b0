"""Checks of a model against its predictions, and comparisons of forecasts."""

from jaxfilter.diagnostics.auxiliary import AuxiliaryResiduals, auxiliary_residuals
from jaxfilter.diagnostics.calibration import (
    CoverageTest,
    berkowitz_test,
    coverage_test,
    jarque_bera_test,
    pearson_test,
    tail_coverage_test,
)
from jaxfilter.diagnostics.comparison import (
    ScoreDifferenceTest,
    cumulative_log_likelihood_difference,
    score_difference_test,
)
from jaxfilter.diagnostics.correlation import ChiSquaredTest, autocorrelations, box_pierce_test
from jaxfilter.diagnostics.one_step import Residuals, residuals
from jaxfilter.inference.special.kurtosis import KurtosisTest, kurtosis_test

__all__ = [
    "AuxiliaryResiduals",
    "ChiSquaredTest",
    "CoverageTest",
    "KurtosisTest",
    "Residuals",
    "ScoreDifferenceTest",
    "autocorrelations",
    "auxiliary_residuals",
    "berkowitz_test",
    "box_pierce_test",
    "coverage_test",
    "cumulative_log_likelihood_difference",
    "jarque_bera_test",
    "kurtosis_test",
    "pearson_test",
    "residuals",
    "score_difference_test",
    "tail_coverage_test",
]
