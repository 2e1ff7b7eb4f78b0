"""Learning algorithms. Each is a module of settings, passed to `learn` as `method`."""

from jaxfilter.inference.priors import RelativeNormal
from jaxfilter.learning.conjugate import ParticleLearning, Storvik
from jaxfilter.learning.smc2 import SMC2

__all__ = ["SMC2", "ParticleLearning", "RelativeNormal", "Storvik"]
