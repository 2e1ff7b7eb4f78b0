from jaxfilter.filters.ensemble import EnsembleKalman
from jaxfilter.filters.kalman.approximate import ExtendedKalman, UnscentedKalman
from jaxfilter.filters.mixture.gaussian_sum import GaussianSum
from tests.filters.cases import Case

CASES = [
    Case(ExtendedKalman(), 1e-8, approximate=True),
    Case(UnscentedKalman(), 1e-8, approximate=True),
    Case(EnsembleKalman(512), 0.5, approximate=True),
    Case(GaussianSum(2), 1e-8, counts=False, approximate=True),
]
