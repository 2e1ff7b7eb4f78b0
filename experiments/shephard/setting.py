"""The data, the priors and the sizes of the runs."""

import math
from typing import NamedTuple

import numpy as np

from experiments.tools import data_file
from jaxfilter import distributions as dist

IN_SAMPLE, EXTENDED = (
    231,
    261,
)  # from 1947 Q2 to 2004 Q4, and to 2012 Q2, the last whole quarter by August 2012


class Sizes(NamedTuple):
    chain_particles: tuple[int, ...]
    chains: int
    samples: int
    table_particles: int
    table_runs: int
    profile_particles: tuple[int, ...]
    profile_points: int
    profile_runs: int


FULL = Sizes((250, 500, 1000, 5000), 8, 20_000, 25_000, 8, (250, 500, 1000, 5000), 200, 400)
QUICK = Sizes((250,), 4, 500, 5000, 2, (250, 1000), 7, 8)


def quarterly_inflation(path=None):
    """100 times the change in the log of the quarterly average of US CPI-U."""
    prices = np.loadtxt(path or data_file("us_cpi_monthly.csv"), delimiter=",", skiprows=1, usecols=1)
    return 100 * np.diff(np.log(prices[: 3 * (EXTENDED + 1)].reshape(-1, 3).mean(axis=1)))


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
