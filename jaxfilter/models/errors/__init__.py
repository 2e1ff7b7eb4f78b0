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

__all__ = [
    "AsymmetricLaplace",
    "Cauchy",
    "ErrorLaw",
    "ExponentialPower",
    "Laplace",
    "Normal",
    "NormalMixture",
    "StudentT",
]
