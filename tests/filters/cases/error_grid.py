from jaxfilter.filters.error_grid import ErrorGrid
from tests.filters.cases import Case

# The accuracy is that of the 21 by 21 grid for a vector. A scalar's 64 nodes are held to more elsewhere.
CASES = [Case(ErrorGrid(), 1e-3, counts=False)]
