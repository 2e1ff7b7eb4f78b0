"""Filtering algorithms. Each is a module of settings, passed to a verb as `method`."""

from jaxfilter.filters.approximate import ExtendedKalman, UnscentedKalman
from jaxfilter.filters.auxiliary import Auxiliary
from jaxfilter.filters.bootstrap import Bootstrap
from jaxfilter.filters.continuous import Continuous
from jaxfilter.filters.gaussian_sum import GaussianSum
from jaxfilter.filters.grid import Grid
from jaxfilter.filters.kalman import Kalman
from jaxfilter.filters.mixture_kalman import MixtureKalman

__all__ = [
    "Auxiliary",
    "Bootstrap",
    "Continuous",
    "ExtendedKalman",
    "GaussianSum",
    "Grid",
    "Kalman",
    "MixtureKalman",
    "UnscentedKalman",
]
