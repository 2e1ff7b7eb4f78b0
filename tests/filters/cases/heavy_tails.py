import numpy as np

from jaxfilter.filters.mesh.method import Mesh
from jaxfilter.filters.particle.whisker import Whisker
from tests.filters.cases import Case

SCALAR = {"vector_states": False, "vector_observations": False, "counts": False}
CASES = [
    Case(Mesh(), 1e-5, **SCALAR, non_linear=False),
    Case(Whisker(256), 0.1, **SCALAR, quadrature=2 * np.log(256) / 256**2),
]
