"""What the filters ask of a distribution, whether it is ours or TensorFlow Probability's.

Batch dimensions count as independent components of one value. All but `canonical` expect its results.
"""

import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxfilter.distributions import operations, support, tfp
from jaxfilter.distributions.base import Distribution
from jaxfilter.distributions.gaussian import Gaussian, IndependentNormal, MultivariateNormal
from jaxfilter.numerics import linalg, noise
from jaxfilter.numerics.arrays import as_float, gradient_only

# TensorFlow Probability's families in which `loc` only shifts the density.
_LOCATION_FAMILIES = frozenset(
    {"Cauchy", "ExponentiallyModifiedGaussian", "GeneralizedExtremeValue", "GeneralizedNormal"}
    | {"GeneralizedPareto", "Gumbel", "HalfCauchy", "HalfStudentT", "JohnsonSU", "Laplace", "Logistic"}
    | {"Moyal", "NormalInverseGaussian", "SinhArcsinh", "StudentT", "TwoPieceNormal", "TwoPieceStudentT"}
)


def canonical(distribution: Any) -> Any:
    """The same law in the default float type, with every kind of Gaussian reduced to a `Gaussian`."""
    if isinstance(distribution, Distribution):
        return distribution._canonical()
    if not tfp.is_distribution(distribution):
        raise TypeError(f"Expected a distribution, but got {type(distribution).__name__}.")
    distribution = tfp.recast(distribution)
    name = type(distribution).__name__
    if name == "Independent":
        return canonical(distribution.distribution)
    if name == "Normal":
        return IndependentNormal(distribution.loc, distribution.scale)
    if name in ("Deterministic", "VectorDeterministic"):
        return IndependentNormal(distribution.loc, 0.0)
    if name.startswith("MultivariateNormal") and not tuple(distribution.batch_shape):
        return _multivariate_normal(distribution)
    return distribution


def _multivariate_normal(distribution: Any) -> Gaussian:
    arguments = distribution.parameters
    loc = 0.0 if arguments.get("loc") is None else arguments["loc"]
    if arguments.get("scale_diag") is not None:
        return IndependentNormal(loc, jnp.abs(arguments["scale_diag"]))
    if arguments.get("scale_tril") is not None:
        factor = jnp.tril(arguments["scale_tril"])
        return MultivariateNormal(loc, linalg.matmul(factor, factor.T))
    if arguments.get("covariance_matrix") is not None:
        return MultivariateNormal(loc, arguments["covariance_matrix"])
    return MultivariateNormal(loc, distribution.covariance())


def value_shape(distribution: Any) -> tuple[int, ...]:
    """The shape of one draw."""
    return (*distribution.batch_shape, *distribution.event_shape)


def log_prob(distribution: Any, value: Array) -> Float[Array, "..."]:
    """The log density of each independent component; minus infinity outside the support."""
    inside, value = support.confine(distribution, value)
    result = as_float(distribution.log_prob(value))
    return result if inside is None else jnp.where(inside, result, -jnp.inf)


def allows_partial(distribution: Any) -> bool:
    """Whether `log_density` can leave out some components of a value."""
    return hasattr(distribution, "marginal_log_prob") or not tuple(distribution.event_shape)


def log_density(
    distribution: Any, value: Array, observed: Bool[Array, "..."] | None = None
) -> Float[Array, ""]:
    """The joint log density of the `observed` components of `value`; zero if there are none."""
    if observed is None:
        return jnp.sum(log_prob(distribution, value))
    if hasattr(distribution, "marginal_log_prob"):
        return distribution.marginal_log_prob(value, observed)
    whole_events = jnp.all(observed, axis=tuple(range(len(distribution.batch_shape), observed.ndim)))
    return jnp.sum(jnp.where(whole_events, log_prob(distribution, value), 0.0))


def is_reparameterised(distribution: Any) -> bool:
    """Whether draws are differentiable in the parameters."""
    if isinstance(distribution, Distribution):
        return distribution.reparameterised
    return distribution.reparameterization_type == tfp.library().distributions.FULLY_REPARAMETERIZED


def has_quantile(distribution: Any) -> bool:
    """Whether the quantile function is implemented."""
    try:
        jax.eval_shape(lambda: distribution.quantile(jnp.full(value_shape(distribution), 0.5)))
    except NotImplementedError:
        return False
    return True


def draw(distribution: Any, key: PRNGKeyArray) -> Array:
    """One draw. Some of TensorFlow Probability's samplers ask for float64 and warn when JAX has none."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Explicitly requested dtype")
        return distribution.sample(seed=key)


def draw_each(
    make: Callable[[PyTree], Any], given: PyTree, key: PRNGKeyArray, stream: int = 0
) -> tuple[Array, Float[Array, " n"]]:
    """One draw from `make(x)` for each row x of `given`, and a log weight for each.

    The log weights are zero. Where draws are not differentiable, their gradient is the score of the draw.
    """
    count = jax.tree.leaves(given)[0].shape[0]
    example = make(jax.tree.map(lambda rows: rows[0], given))
    if isinstance(example, Gaussian):
        z = noise.normal(key, (count, *value_shape(example)), stream)
        return jax.vmap(lambda x, z: make(x).from_standard(z))(given, z), jnp.zeros(count)

    def draw_one(x: PyTree, key: PRNGKeyArray) -> tuple[Array, Float[Array, ""]]:
        distribution = make(x)
        value = draw(distribution, key)
        if is_reparameterised(distribution):
            return value, jnp.zeros(())
        value = lax.stop_gradient(value)
        return value, gradient_only(log_density(distribution, value))

    return jax.vmap(draw_one)(given, jax.random.split(jax.random.fold_in(key, stream), count))


def split_location(distribution: Any) -> tuple[Float[Array, "..."], list[Array]] | None:
    """The location and the other array parameters of a location family; None for other distributions."""
    if isinstance(distribution, Distribution):
        if "loc" not in vars(distribution):
            return None
        others = dict(vars(distribution))
        loc = others.pop("loc")
    elif type(distribution).__name__ in _LOCATION_FAMILIES:
        loc, others = distribution.loc, {**distribution.parameters, "loc": None}
    else:
        return None
    arrays = [leaf for leaf in jax.tree.leaves(others) if eqx.is_array(leaf)]
    return jnp.broadcast_to(loc, value_shape(distribution)), arrays


def centre_and_spread(distribution: Any) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """A typical value and a typical deviation of each component, finite also where moments are not."""
    shape = value_shape(distribution)
    if isinstance(distribution, Distribution) and (own := distribution._centre_and_spread()) is not None:
        centre, spread = own
    elif split_location(distribution) is not None and hasattr(distribution, "scale"):
        centre, spread = distribution.loc, jnp.abs(distribution.scale)
    else:
        try:
            centre, spread = as_float(distribution.mean()), as_float(distribution.stddev())
            spread = jnp.where(jnp.isfinite(spread), spread, jnp.abs(centre))
        except NotImplementedError:
            draws = as_float(distribution.sample(32, seed=jax.random.key(0)))
            centre, spread = jnp.mean(draws, axis=0), jnp.std(draws, axis=0)
    return jnp.broadcast_to(centre, shape), jnp.broadcast_to(spread, shape)


def has_inverse(distribution: Any) -> bool:
    """Whether `invert` works."""
    return hasattr(distribution, "from_standard") or operations.has_quantile(distribution)


def invert(distribution: Any, level: Float[Array, ""]) -> Array:
    """The quantile of a distribution over a scalar or a vector of one."""
    levels = jnp.broadcast_to(level, operations.value_shape(distribution))
    if hasattr(distribution, "from_standard"):
        return distribution.from_standard(noise.normal_quantile(levels))
    return distribution.quantile(levels)
