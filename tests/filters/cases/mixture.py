from jaxfilter.filters import Kim
from jaxfilter.filters.mixture.mixture_kalman import MixtureKalman
from tests.filters.cases import Case

CASES = [
    Case(MixtureKalman(8), 1e-4, non_linear=False, counts=False),
    Case(Kim(), 1e-8, non_linear=False, counts=False),
]
