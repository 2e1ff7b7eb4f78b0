"""Filtering algorithms. Each is a module of settings, passed to a verb as `method`."""

from jaxfilter.filters.auxiliary import Auxiliary
from jaxfilter.filters.bootstrap import Bootstrap
from jaxfilter.filters.continuous import Continuous
from jaxfilter.filters.grid import Grid
from jaxfilter.filters.kalman import Kalman

__all__ = [
    "Auxiliary",
    "Bootstrap",
    "Continuous",
    "Grid",
    "Kalman",
]
