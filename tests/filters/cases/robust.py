from jaxfilter.filters.kalman.robust import RobustKalman
from tests.filters.cases import Case

# Under normal noise this rule is exact, so it meets the suite's references. The other rules share its code.
CASES = [Case(RobustKalman("gordon-smith"), 1e-8, vector_observations=False, counts=False, approximate=True)]
