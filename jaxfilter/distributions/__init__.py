"""Distributions for writing models.

Every distribution of TensorFlow Probability's JAX substrate is available here under its own name, such as
`Normal`, `StudentT` or `Poisson`, and is built in JAX's default float type. The names in `__all__` are ours.
"""

from typing import Any

from jaxfilter.distributions import reading as _reading  # noqa: F401  It registers the readers.
from jaxfilter.distributions import tfp as _tfp
from jaxfilter.distributions.asymmetric_laplace import AsymmetricLaplace
from jaxfilter.distributions.base import Distribution
from jaxfilter.distributions.circular import WrappedCauchy
from jaxfilter.distributions.gaussian import Diffuse, MultivariateNormal
from jaxfilter.distributions.shifted import Shifted
from jaxfilter.distributions.simulated import Simulated
from jaxfilter.distributions.size_biased import SizeBiasedNormal, SqrtInverseGamma
from jaxfilter.distributions.skewed_t import SkewedT
from jaxfilter.distributions.stable import EllipticalStable, Stable

__all__ = [
    "AsymmetricLaplace",
    "Diffuse",
    "Distribution",
    "EllipticalStable",
    "MultivariateNormal",
    "Shifted",
    "Simulated",
    "SizeBiasedNormal",
    "SkewedT",
    "SqrtInverseGamma",
    "Stable",
    "WrappedCauchy",
]


def __getattr__(name: str) -> Any:
    found = _tfp.constructor(name) if name[:1].isupper() else None
    if found is None:
        raise AttributeError(f"jaxfilter.distributions has no distribution {name!r}.")
    return found


def __dir__() -> list[str]:
    inherited = [name for name in dir(_tfp.library().distributions) if _tfp.constructor(name)]
    return sorted({*__all__, *inherited})
