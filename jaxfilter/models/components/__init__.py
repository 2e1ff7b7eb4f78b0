"""The parts of a `Structural` model."""

from jaxfilter.models.components.arima import ARIMA
from jaxfilter.models.components.base import Volatility
from jaxfilter.models.components.continuous import Gamma, StudentT
from jaxfilter.models.components.counts import Binomial, NegativeBinomial, Poisson
from jaxfilter.models.components.noise import MultivariateNoise, Noise
from jaxfilter.models.components.processes import IntegratedRandomWalk, Matern, OrnsteinUhlenbeck, Periodic
from jaxfilter.models.components.regression import Regression
from jaxfilter.models.components.seasonal import Seasonal
from jaxfilter.models.components.stationary import AR1, MA1, Cycle
from jaxfilter.models.components.trend import Level, MultivariateLevel, Slope
from jaxfilter.models.components.vector import VAR, DynamicFactors

__all__ = [
    "AR1",
    "ARIMA",
    "MA1",
    "VAR",
    "Binomial",
    "Cycle",
    "DynamicFactors",
    "Gamma",
    "IntegratedRandomWalk",
    "Level",
    "Matern",
    "MultivariateLevel",
    "MultivariateNoise",
    "NegativeBinomial",
    "Noise",
    "OrnsteinUhlenbeck",
    "Periodic",
    "Poisson",
    "Regression",
    "Seasonal",
    "Slope",
    "StudentT",
    "Volatility",
]
