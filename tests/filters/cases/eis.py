from jaxfilter.filters.eis import EIS
from tests.filters.cases import Case

# On these linear Gaussian models only the quantiles are inexact.
CASES = [Case(EIS(), 0.02)]
