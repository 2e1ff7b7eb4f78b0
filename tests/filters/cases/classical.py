import numpy as np

from jaxfilter import filters
from tests.filters.cases import Case

CASES = [
    Case(filters.Kalman(), 1e-8, non_linear=False, counts=False),
    Case(filters.Grid(64), 1e-7, vector_states=False),
    Case(filters.Laplace(64), 0.02, approximate=True),
    Case(filters.Continuous(256), 0.15, quadrature=2 * np.log(256) / 256**2),
    Case(filters.Bootstrap(512), 0.5),
    Case(filters.Auxiliary(512), 0.3),
]
