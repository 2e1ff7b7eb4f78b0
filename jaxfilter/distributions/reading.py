"""Rewrites TensorFlow Probability's normals and wrappers as ours, which know what they hold."""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfilter.distributions import families, operations, packing, support, tfp
from jaxfilter.distributions.base import Distribution, is_whole_constant
from jaxfilter.distributions.gaussian import Gaussian, IndependentNormal, MultivariateNormal
from jaxfilter.distributions.mixed import Atom, Mixed
from jaxfilter.distributions.operations import canonical, reads, value_shape
from jaxfilter.distributions.rounded import Rounded
from jaxfilter.distributions.shifted import Shifted
from jaxfilter.distributions.stacked import Stacked, side_by_side
from jaxfilter.distributions.transformed import Linear, Transformed
from jaxfilter.numerics import linalg
from jaxfilter.numerics.arrays import as_float

# A constant Jacobian determinant, which is all that a bijector declares, does not make it linear.
_LINEAR = frozenset(
    {"Cumsum", "Householder", "MatvecLU", "Permute", "ScaleMatvecLU", "ScaleMatvecLinearOperator"}
    | {"ScaleMatvecTriL"}
)


@reads("Normal")
def _normal(law: Any) -> Gaussian:
    return IndependentNormal(law.loc, law.scale)


@reads("Deterministic", "VectorDeterministic")
def _deterministic(law: Any) -> Gaussian:
    return IndependentNormal(law.loc, 0.0)


@reads("MultivariateNormalDiag")
def _diagonal_normal(law: Any) -> Gaussian:
    scale = law.parameters["scale_diag"]
    loc = jnp.broadcast_to(0.0 if law.loc is None else law.loc, value_shape(law))
    return IndependentNormal(loc, 1.0 if scale is None else jnp.abs(scale))


@reads("MultivariateNormalDiagPlusLowRank", "MultivariateNormalDiagPlusLowRankCovariance")
@reads("MultivariateNormalFullCovariance", "MultivariateNormalLinearOperator", "MultivariateNormalTriL")
def _multivariate_normal(law: Any) -> Any:
    if tuple(law.batch_shape):
        return law
    arguments = law.parameters
    if arguments.get("scale_tril") is not None:
        factor = jnp.tril(arguments["scale_tril"])
        covariance = linalg.matmul(factor, factor.T)
    elif (covariance := arguments.get("covariance_matrix")) is None:
        covariance = law.covariance()
    return MultivariateNormal(
        jnp.broadcast_to(0.0 if law.loc is None else law.loc, value_shape(law)), covariance
    )


@reads("GaussianProcess", "GaussianProcessRegressionModel", "VariationalGaussianProcess")
def _gaussian_process(law: Any) -> Any:
    if tuple(law.batch_shape):
        return law
    return MultivariateNormal(law.mean(), law.covariance())


@reads("FlatDirichlet")
def _flat_dirichlet(law: Any) -> Any:
    return tfp.library().distributions.Dirichlet(jnp.ones(value_shape(law)))


@reads("RelaxedBernoulli")
def _relaxed_bernoulli(law: Any) -> Transformed:
    logistic = tfp.library().distributions.Logistic(
        law.logits_parameter() / law.temperature, 1 / law.temperature
    )
    return Transformed(logistic, packing.pack(tfp.library().bijectors.Sigmoid()))


@reads("Autoregressive")
def _autoregressive(law: Any) -> Any:
    if law.event_shape.rank is None:
        raise ValueError("Autoregressive does not declare the shape of its values, so no filter can use it.")
    return law


@reads("Independent")
def _independent(law: Any) -> Any:
    return canonical(law.distribution)


@reads("BatchBroadcast", "BatchReshape", "Sample")
def _repeated(law: Any) -> Any:
    inner, shape = canonical(law.distribution), value_shape(law)
    if value_shape(inner) == shape:
        return inner
    if tfp.family(law) == "Sample" and value_shape(inner) and not tuple(inner.event_shape):
        # The copies follow the batch, whereas broadcasting would put them first.
        return _copies(canonical(law.distribution[..., None]), shape)
    if tfp.family(law) == "BatchReshape" and value_shape(inner):
        raise ValueError(
            "BatchReshape of a batch cannot be read. Reshape the distribution's arguments instead."
        )
    return _copies(inner, shape)


def _copies(law: Any, shape: tuple[int, ...]) -> Any:
    """Independent copies of a distribution in canonical form, to fill `shape`."""
    if tuple(law.event_shape):
        raise ValueError(f"States and observations must be scalars or vectors, not of shape {shape}.")
    if not isinstance(law, Distribution):
        return law._broadcast_parameters_with_batch_shape(shape)
    if support.is_discrete(law) and len(shape) == 1 and math.prod(value_shape(law)) == 1:
        return Stacked((law,) * shape[0])  # A shift would hide that the values are whole.
    return Shifted(law, jnp.zeros(shape))._canonical()


@reads("Blockwise", "BatchConcat")
def _blocks(law: Any) -> Any:
    if not isinstance(law.distributions, list | tuple):
        return law
    if tfp.family(law) == "Blockwise" and tuple(law.batch_shape):
        raise ValueError(
            "The parts of Blockwise must have no batch. Join the components of each with dist.Independent."
        )
    return side_by_side([canonical(part) for part in law.distributions])


@reads("QuantizedDistribution")
def _quantised(law: Any) -> Any:
    if tfp.family(law.distribution) in families.SYMMETRIC:
        return law  # whose logarithms reach further into the tails
    low, high = (
        as_float(end if given is None else given) for given, end in ((law.low, -jnp.inf), (law.high, jnp.inf))
    )
    return Rounded(canonical(law.distribution), low, high)


def _part(law: Any) -> Any:
    """A part of a mixture, in which a certain value has a probability and not a density."""
    if tfp.family(law) not in ("Deterministic", "VectorDeterministic"):
        return canonical(law)
    return _atom(law.parameters["loc"], law.atol, law.rtol)


def _atom(at: Any, atol: Any, rtol: Any) -> Atom:
    loc = as_float(at)
    absolute, relative = (0.0 if tolerance is None else tolerance for tolerance in (atol, rtol))
    return Atom(
        loc, absolute + (relative + 4 * jnp.finfo(loc.dtype).eps) * jnp.abs(loc), is_whole_constant(at)
    )


def _shared_location(parts: list[Any], batched: bool) -> Any:
    """The location that the code gives to every one of `parts`; None if there is none."""
    if any(type(part).__name__ not in families.LOCATION or tuple(part.event_shape) for part in parts):
        return None
    loc = parts[0].parameters["loc"]
    if any(part.parameters["loc"] is not loc for part in parts):
        return None
    if not batched or not loc.ndim:
        return loc
    return loc[..., 0] if loc.shape[-1] == 1 else None


@reads("Mixture", "MixtureSameFamily")
def _mixture(law: Any) -> Any:
    batched = tfp.family(law) == "MixtureSameFamily"
    parts = [law.components_distribution] if batched else list(law.components)
    chances = (law.mixture_distribution if batched else law.cat).probs_parameter()
    if (loc := _shared_location(parts, batched)) is None:
        return Mixed(law, chances, [_part(part) for part in parts], batched=batched)
    parts = [operations.without_location(part) for part in parts]
    moved = {"components_distribution": parts[0]} if batched else {"components": parts}
    centred = tfp.build(tfp.public_class(law), tfp.arguments_of(law) | moved)
    return Shifted(Mixed(centred, chances, [canonical(part) for part in parts], batched=batched), loc)


@reads("Inflated", "ZeroInflatedNegativeBinomial")
def _inflated(law: Any) -> Mixed:
    given = tfp.arguments_of(law)
    if given.get("inflated_loc_logits") is not None:
        warnings.warn(
            "TensorFlow Probability reads inflated_loc_logits as half of the log odds. "
            "Pass inflated_loc_probs=jax.nn.sigmoid(logits) instead.",
            stacklevel=2,
        )
        share = jax.nn.sigmoid(2 * law.inflated_loc_logits)
    else:
        share = law.inflated_loc_probs
    atom = _atom(
        given.get("inflated_loc", 0.0), given.get("inflated_loc_atol"), given.get("inflated_loc_rtol")
    )
    return Mixed(law, jnp.stack([share, 1 - share], axis=-1), [atom, _part(law.distribution)], batched=False)


@reads("SinhArcsinh")
def _sinh_arcsinh(law: Any) -> Any:
    return law if law.parameters["distribution"] is None else _transformed(law)


@reads("TransformedDistribution", "LambertWDistribution")
def _transformed(law: Any) -> Any:
    found = canonical(law.distribution)
    for bijector, inverted in _steps(law.bijector, False):
        found = _apply(found, bijector, inverted)
    return found


def _steps(bijector: Any, inverted: bool) -> list[tuple[Any, bool]]:
    """The simple bijectors in the order in which they act, and whether each acts backwards."""
    name = tfp.public_class(bijector).__name__
    if name in ("Invert", "Log", "Log1p"):
        return _steps(bijector.bijector, not inverted)
    if name != "Chain":
        return [] if name == "Identity" else [(bijector, inverted)]
    order = bijector.bijectors if inverted else reversed(bijector.bijectors)
    return [step for inner in order for step in _steps(inner, inverted)]


def _apply(law: Any, bijector: Any, inverted: bool) -> Any:
    name, arguments = tfp.public_class(bijector).__name__, bijector.parameters
    if name == "Shift":
        return _affine(law, -arguments["shift"] if inverted else arguments["shift"], 1.0)
    if name in ("Scale", "ScaleMatvecDiag"):
        scale = arguments.get("scale_diag", arguments.get("scale"))
        scale = jnp.exp(arguments["log_scale"]) if scale is None else scale
        return _affine(law, 0.0, 1 / scale if inverted else scale)
    bijector = tfp.library().bijectors.Invert(bijector) if inverted else bijector
    if name in _LINEAR and len(shape := value_shape(law)) == 1:
        return _linear(
            law,
            jnp.zeros(shape),
            jax.jacfwd(packing.unpack(packing.pack(bijector)).forward)(jnp.zeros(shape)),
        )
    if name == "Exp" and not inverted and isinstance(law, IndependentNormal):
        return tfp.library().distributions.LogNormal(law.loc, law.scale)
    if name == "Exp" and inverted and tfp.family(law) == "LogNormal":
        return IndependentNormal(law.loc, law.scale)
    return Transformed(law, packing.pack(bijector))


def _affine(law: Any, loc: Any, scale: Any) -> Any:
    if not tuple(law.event_shape):
        return Shifted(law, loc, scale)._canonical()
    loc, scale = (jnp.broadcast_to(as_float(x), value_shape(law)) for x in (loc, scale))
    if not isinstance(law, Stacked):
        return _linear(law, loc, jnp.diag(scale))
    pairs = zip(law.pieces(loc), law.pieces(scale), strict=True)
    return Stacked(tuple(_affine(part, shift, factor) for (part, shift), (_, factor) in pairs))


def _linear(law: Any, loc: Array, matrix: Array) -> Any:
    if isinstance(law, Linear):
        return Linear(law.base, loc + linalg.matvec(matrix, law.loc), linalg.matmul(matrix, law.matrix))
    image = Linear(law, loc, matrix)
    return MultivariateNormal(*image.image(law.loc, law.covariance())) if isinstance(law, Gaussian) else image
