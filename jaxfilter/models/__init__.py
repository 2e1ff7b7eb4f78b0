"""The catalogue of models."""

from jaxfilter.models.bearings import BearingsOnly
from jaxfilter.models.counts import PoissonCounts
from jaxfilter.models.duration import StochasticDuration
from jaxfilter.models.factor_volatility import FactorVolatility
from jaxfilter.models.general_local_level import GeneralLocalLevel
from jaxfilter.models.growth import StochasticGrowth
from jaxfilter.models.linear_gaussian import LinearGaussian
from jaxfilter.models.local_level import LocalLevel
from jaxfilter.models.martingale import MartingaleLocalLevel, StockWatson
from jaxfilter.models.outliers import NonlinearOutliers
from jaxfilter.models.quantile import LatentMeanRate, QuantileAutoregression
from jaxfilter.models.realised import RealisedVolatility
from jaxfilter.models.scalar_linear import ScalarLinear
from jaxfilter.models.stable import StableLocalLevel, StableRegression
from jaxfilter.models.structural import Structural
from jaxfilter.models.switching.autoregression import MarkovAutoregression
from jaxfilter.models.switching.regression import MarkovRegression
from jaxfilter.models.volatility import LeverageVolatility, StochasticVolatility, StudentVolatility

__all__ = [
    "BearingsOnly",
    "FactorVolatility",
    "GeneralLocalLevel",
    "LatentMeanRate",
    "LeverageVolatility",
    "LinearGaussian",
    "LocalLevel",
    "MarkovAutoregression",
    "MarkovRegression",
    "MartingaleLocalLevel",
    "NonlinearOutliers",
    "PoissonCounts",
    "QuantileAutoregression",
    "RealisedVolatility",
    "ScalarLinear",
    "StableLocalLevel",
    "StableRegression",
    "StochasticDuration",
    "StochasticGrowth",
    "StochasticVolatility",
    "StockWatson",
    "Structural",
    "StudentVolatility",
]
