"""One instance of everything that can be stored, with no value left at its default where that is easy."""

import jax.numpy as jnp
import numpy as np

import jaxfilter as jf
from jaxfilter import components as parts
from jaxfilter import distributions as dist
from jaxfilter import errors, filters, learners, models
from jaxfilter.inference.special.kernel_errors import KernelErrors

COVARIANCE = np.array([[2.0, 0.5], [0.5, 1.0]])
MOVES = [[0.9, 0.1], [0.2, 0.8]]


def model_specimens():
    level = models.LocalLevel(0.1 + 0.2, 1 / 3)
    mixture = dist.MixtureSameFamily(dist.Categorical(probs=[0.9, 0.1]), dist.Normal([0.0, 0.0], [1.0, 5.0]))
    return {
        "bearings": models.BearingsOnly(0.002, initial_mean=[0.1, 0.2, 0.0, 0.0]),
        "general": models.GeneralLocalLevel(
            dist.StudentT(4, 0, 2), dist.Stable(1.7, 0.1, 0.2, 0.5), constraints={"shock.loc": jf.real}
        ),
        "linear": models.LinearGaussian(
            COVARIANCE / 4, COVARIANCE, [1.0, 2.0], 0.5, observation_offset=3.0, stationary=True
        ),
        "level": level,
        "martingale": models.MartingaleLocalLevel(0.2, 0.3, -0.4, initial_scale=5.0),
        "outliers": models.NonlinearOutliers(nu=3.0),
        "counts": models.PoissonCounts(0.5, 0.3, 4.0, [0.1, -0.1]),
        "stable": models.StableLocalLevel(1.8, -0.5, 1.0, 0.0),
        "regression": models.StableRegression(1.8, 0.0, 1.0, [0.1, 0.2], [1.0, 2.0]),
        "growth": models.StochasticGrowth(rho=0.7),
        "volatility": models.StochasticVolatility(0.9, 0.3, 0.7),
        "stock_watson": models.StockWatson(0.2, 0.3),
        "other_volatilities": (
            models.LeverageVolatility(0.9, 0.3, 0.7, -0.4),
            models.StudentVolatility(0.9, 0.3, 0.7, 6.0),
        ),
        "structural": models.Structural(
            parts.Level(None),
            parts.Slope(0.1, volatility=parts.Volatility(0.3, 0.9)),
            parts.Seasonal(4, 0.2),
            parts.Seasonal(52.18, None, harmonics=2),
            parts.Cycle(20.0),
            parts.AR1(0.4),
            parts.MA1(-0.2),
            parts.Regression(2, [0.1, 0.2], name="prix €"),
            parts.Noise(2.0),
            volatility=parts.Volatility(0.1),
        ),
        "continuous_time": models.Structural(
            parts.IntegratedRandomWalk(0.1),
            parts.Matern(5.0, 0.5, nu=2.5),
            parts.OrnsteinUhlenbeck(2.0, 0.3),
            parts.Periodic(7.0, 0.2, harmonics=2),
            parts.Noise(1.0),
        ),
        "multivariate": models.Structural(
            parts.MultivariateLevel(COVARIANCE), parts.MultivariateNoise(COVARIANCE)
        ),
        "lags": models.Structural(
            parts.ARIMA(d=1, seasonal=(1, 0, 1, 4), ar=[0.5, 0.1], seasonal_ma=0.3, mean=0.2),
            parts.VAR(coefficients=[COVARIANCE / 4, -COVARIANCE / 8], covariance=COVARIANCE, mean=None),
            parts.DynamicFactors(loadings=[1.0, -0.5], coefficients=[0.5, 0.2], mean=[1.0, 2.0]),
            parts.Noise([0.5, 2.0]),
        ),
        "families": tuple(
            models.Structural(parts.Level(0.1), family)
            for family in (
                parts.Poisson("people"),
                parts.NegativeBinomial(3.0, 2.5),
                parts.Binomial(12),
                parts.Gamma(2.0),
                parts.StudentT(4.0, 0.5, volatility=parts.Volatility(0.1)),
            )
        ),
        "factors": models.FactorVolatility([0.5, 0.2, -1.0], [0.9, 0.8], noise_scale=0.3, num_factors=2),
        "kernels": KernelErrors(level, *map(jnp.array, ([0.4, 0.6], [-0.6, 0.4], [0.1, 0.2], 0.3))),
        "scalar": models.ScalarLinear(
            None,
            0.5,
            1.0,
            2.0,
            3.0,
            noise=errors.StudentT(4),
            shock=errors.Laplace(),
            start=dist.Normal(1, 2),
        ),
        "flat": models.ScalarLinear(0.1, 1.0, 1.0, 2.0, noise=errors.UnknownMixture(9), start=dist.Diffuse()),
        "quantile": models.QuantileAutoregression(0.1, [0.5, 0.2], 1.0, tau=0.25),
        "rate": models.LatentMeanRate(0.1, 0.5, 1.0, 2.0, tau=0.75, shock=errors.Cauchy()),
        "duration": models.StochasticDuration(0.1, 0.9, 0.2, noise=errors.LogGamma(2.0)),
        "realised": models.RealisedVolatility(
            0.1, 0.9, 0.2, 0.3, noise=errors.UnknownMasses(flexibility=0.5)
        ),
        "switching": (
            models.MarkovRegression(MOVES, None, [1.0, 2.0], [[0.1], [0.2]], [0.5]),
            models.MarkovAutoregression(MOVES, [-1.0, 1.0], 0.7, [0.3, 0.1]),
        ),
        "laws": (
            errors.Normal(),
            errors.AsymmetricLaplace(0.2),
            errors.ExponentialPower(1.2),
            errors.SkewedT(4.0, 2.0),
            errors.LogExponential(),
            errors.LogWeibull(1.5),
        ),
        "mixture": models.GeneralLocalLevel(mixture, dist.Shifted(dist.Normal(0.0, 1.0), 0.0, 0.5)),
    }


def filter_specimens():
    return {name: getattr(filters, name)() for name in filters.__all__} | {
        "learners": (
            learners.ParticleLearning(64, refresh=True),
            learners.Storvik(look_ahead=True),
            learners.SMC2(filter=filters.Bootstrap(32)),
            learners.RelativeNormal(0.0, 2.0, to="noise_scale"),
        ),
        "settings": (
            filters.Continuous(64, resampling="interpolated"),
            filters.UnscentedKalman(0.5, kappa=1.0),
        ),
    }
