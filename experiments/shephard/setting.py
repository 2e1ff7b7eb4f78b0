"""The data, the models, the priors and the sizes of the runs."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from experiments.tools import dated
from jaxfilter import distributions as dist
from jaxfilter.models import MartingaleLocalLevel, StockWatson

IN_SAMPLE = 231  # from 1947 Q2 to 2004 Q4
HORIZON = 4
# The rows of Table 3.
MODELS = {
    "martingale": MartingaleLocalLevel(0.31, 0.23),
    "theta_q = 0": MartingaleLocalLevel(0.0, 0.27),
    "theta_sigma = 0": MartingaleLocalLevel(0.61, 0.0),
    "Stock-Watson": StockWatson(0.49, 0.21),
    "theta_level = 0": StockWatson(0.0, 0.39),
    "theta_noise = 0": StockWatson(0.61, 0.0),
    "correlated martingale": MartingaleLocalLevel(0.26, 0.23, 0.28),
    "correlated Stock-Watson": StockWatson(0.44, 0.21, 0.49),
    "linear": MartingaleLocalLevel(0.0, 0.0),
}


class Sizes(NamedTuple):
    chain_particles: tuple[int, ...]
    chains: int
    samples: int
    restricted_models: int
    table_particles: int
    table_runs: int
    profile_particles: tuple[int, ...]
    profile_points: int
    profile_runs: int


FULL = Sizes((250, 500, 1000, 5000), 8, 20_000, 4, 25_000, 8, (250, 500, 1000, 5000), 200, 400)
QUICK = Sizes((250,), 2, 100, 1, 1000, 3, (250,), 9, 8)


def _changes(file):
    """100 times the change in the log of the quarterly average of US CPI-U, to August 2012."""
    prices = dated(file)["cpi"]["1947":"2012-08"].resample("QS").mean()
    return 100 * np.log(prices).diff().iloc[1:]


def adjusted_inflation():
    """From seasonally adjusted prices, to the last whole quarter: 261 values."""
    return _changes("us_cpi_monthly.csv").iloc[:-1]


def in_sample():
    return adjusted_inflation().to_numpy()[:IN_SAMPLE]


def extended():
    """Adjusted changes to 2004, then unadjusted ones: 262 values, the last from July and August alone.

    The paper does not state this splice. We infer it, because it gives the added likelihoods of Table 3.
    """
    changes = _changes("us_cpi_nsa_monthly.csv")
    changes.iloc[:IN_SAMPLE] = in_sample()
    return changes


def general(model):
    """The same model with a `rho`, so that all of one class share a compiled program."""
    return model if "rho" in model.params else dataclasses.replace(model, rho=0.0)


def paper_constant(y):
    """What turns our log-likelihood into the paper's, which leaves out the constants."""
    return (len(y) - 1) * math.log(2 * math.pi) / 2


def priors(model):
    """Equation (62) and a flat prior on the correlation. The paper gives none for the Stock-Watson form."""
    means = {"theta_q": 0.3, "theta_sigma": 0.15, "theta_level": 0.3, "theta_noise": 0.15}
    return {
        name: dist.Uniform(-1.0, 1.0) if name == "rho" else dist.Gamma(1.5, 1.5 / means[name])
        for name in model.params
    }
