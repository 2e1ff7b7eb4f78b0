"""The catalogue of models."""

from jaxfilter.models.counts import PoissonCounts
from jaxfilter.models.linear_gaussian import LinearGaussian
from jaxfilter.models.local_level import LocalLevel
from jaxfilter.models.martingale import MartingaleLocalLevel, StockWatson
from jaxfilter.models.structural import Structural
from jaxfilter.models.volatility import StochasticVolatility

__all__ = [
    "LinearGaussian",
    "LocalLevel",
    "MartingaleLocalLevel",
    "PoissonCounts",
    "StochasticVolatility",
    "StockWatson",
    "Structural",
]
