"""Error laws, to pass to a model such as `ScalarLinear` as its `noise` or its `shock`."""

from jaxfilter.models.errors.base import ErrorLaw, NormalMixture
from jaxfilter.models.errors.mixtures import (
    AsymmetricLaplace,
    Cauchy,
    ExponentialPower,
    Laplace,
    Normal,
    StudentT,
)
from jaxfilter.models.errors.skewed import LogExponential, LogGamma, LogWeibull, SkewedT
from jaxfilter.models.errors.unknown import UnknownMasses, UnknownMixture

__all__ = [
    "AsymmetricLaplace",
    "Cauchy",
    "ErrorLaw",
    "ExponentialPower",
    "Laplace",
    "LogExponential",
    "LogGamma",
    "LogWeibull",
    "Normal",
    "NormalMixture",
    "SkewedT",
    "StudentT",
    "UnknownMasses",
    "UnknownMixture",
]
