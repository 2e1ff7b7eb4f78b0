"""Alpha-stable distributions."""

from jaxfilter.distributions.stable.elliptical import EllipticalStable
from jaxfilter.distributions.stable.sampling import sample_positive_stable
from jaxfilter.distributions.stable.univariate import Stable

__all__ = ["EllipticalStable", "Stable", "sample_positive_stable"]
