from tests.filters.cases import Case
from tests.filters.outside.cubature import Cubature
from tests.filters.outside.resampling import Resampling

CASES = [Case(Cubature(), 1e-8, approximate=True), Case(Resampling(), 0.5)]
