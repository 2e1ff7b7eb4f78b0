"""Distributions for writing models.

Every distribution of TensorFlow Probability's JAX substrate is available here under its own name, such as
`Normal`, `StudentT` or `Poisson`, and is built in JAX's default float type. The names in `__all__` are ours.

A model may also return the substrate's own distributions: while its methods run, they too read Python floats
in the default type. Batch dimensions are independent components. A value outside a family's support has a log
density of minus infinity, but shares and unit vectors may miss a sum or a length of one by 0.05.

The filters read a law through its wrappers, so two spellings of it get the same filters and the same answer.
The wrappers here hold our families too.

- `Independent`, `Sample`, `Blockwise`, `BatchBroadcast` and `BatchConcat` make independent components, of
  which any may be missing. Normal parts make a normal vector.
- `Shifted`, or `TransformedDistribution` with shifts, scales and matrices, is additive noise. A normal stays
  normal, so `Kalman` serves it.
- `TransformedDistribution` with another bijector is the law of the image; `Square` and `AbsoluteValue` count
  both roots. A scalar's moments come from quadrature if the base has a quantile function.
- `Mixture` and `MixtureSameFamily` are additive noise if every part is given the same `loc`.
- `Inflated`, or a `Deterministic` part of a mixture, has a probability at that value and a density elsewhere.
  It counts as discrete.

A few cannot be used:

- For the joint distributions, `Autoregressive` and families of matrices, take `Blockwise` or a family of
  vectors. A `JointDistributionNamed` of independent parts is a named state.
- The density of `Bates` cannot be traced. Take `Triangular`, `PERT` or a shifted `Beta`.
- TensorFlow Probability doubles `inflated_loc_logits`, and a warning says so. For log odds write
  `inflated_loc_probs=jax.nn.sigmoid(logits)`.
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
