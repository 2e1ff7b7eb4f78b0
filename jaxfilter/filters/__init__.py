"""Filtering algorithms. Each is a module of settings, passed as `method` to `filter`, `fit` and the rest."""

from jaxfilter.filters.eis import EIS
from jaxfilter.filters.ensemble import EnsembleKalman
from jaxfilter.filters.error_grid import ErrorGrid
from jaxfilter.filters.finite.forward import Forward
from jaxfilter.filters.grid.method import Grid
from jaxfilter.filters.kalman.approximate import ExtendedKalman, UnscentedKalman
from jaxfilter.filters.kalman.exact import Kalman
from jaxfilter.filters.kalman.robust import RobustKalman
from jaxfilter.filters.laplace.method import Laplace
from jaxfilter.filters.mesh.method import Mesh
from jaxfilter.filters.mixture.gaussian_sum import GaussianSum
from jaxfilter.filters.mixture.kim import Kim
from jaxfilter.filters.mixture.mixture_kalman import MixtureKalman
from jaxfilter.filters.particle.auxiliary import Auxiliary
from jaxfilter.filters.particle.bootstrap import Bootstrap
from jaxfilter.filters.particle.continuous import Continuous
from jaxfilter.filters.particle.whisker import Whisker

# Best first: with no method given, the first that is recommended for the model is taken.
__all__ = [  # noqa: RUF022
    "Kalman",
    "Forward",
    "ErrorGrid",
    "Mesh",
    "Grid",
    "EIS",
    "Kim",
    "MixtureKalman",
    "Laplace",
    "Whisker",
    "Continuous",
    "Bootstrap",
    "Auxiliary",
    "UnscentedKalman",
    "ExtendedKalman",
    "GaussianSum",
    "RobustKalman",
    "EnsembleKalman",
]
