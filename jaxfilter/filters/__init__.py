"""Filtering algorithms. Each is a module of settings, passed to a verb as `method`."""

from jaxfilter.filters.approximate import ExtendedKalman, UnscentedKalman
from jaxfilter.filters.auxiliary import Auxiliary
from jaxfilter.filters.bootstrap import Bootstrap
from jaxfilter.filters.continuous import Continuous
from jaxfilter.filters.eis import EIS
from jaxfilter.filters.error_grid import ErrorGrid
from jaxfilter.filters.gaussian_sum import GaussianSum
from jaxfilter.filters.grid import Grid
from jaxfilter.filters.kalman import Kalman
from jaxfilter.filters.mesh import Mesh
from jaxfilter.filters.mixture_kalman import MixtureKalman
from jaxfilter.filters.robust import RobustKalman
from jaxfilter.filters.whisker import Whisker

__all__ = [
    "EIS",
    "Auxiliary",
    "Bootstrap",
    "Continuous",
    "ErrorGrid",
    "ExtendedKalman",
    "GaussianSum",
    "Grid",
    "Kalman",
    "Mesh",
    "MixtureKalman",
    "RobustKalman",
    "UnscentedKalman",
    "Whisker",
]
