"""What the filters ask of a distribution, whether it is ours or TensorFlow Probability's.

Batch dimensions count as independent components of one value. All but `canonical` expect its results.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxfilter.distributions import families, inversion, packing, support, tfp
from jaxfilter.distributions.base import Distribution, as_constant
from jaxfilter.distributions.gaussian import Gaussian
from jaxfilter.numerics import noise
from jaxfilter.numerics.arrays import as_float, gradient_only
from jaxfilter.tracing import both_ways, is_one_way

Reader = Callable[[Any], Any]
_READERS: dict[str, Reader] = {}


def reads(*names: str) -> Callable[[Reader], Reader]:
    """Register the function that puts these families of TensorFlow Probability's in canonical form."""

    def register(reader: Reader) -> Reader:
        _READERS.update(dict.fromkeys(names, reader))
        return reader

    return register


def canonical(distribution: Any) -> Any:
    """The same law in the default float type, as a `Gaussian` if it is one, and with its wrappers ours."""
    if not isinstance(distribution, Distribution):
        distribution = tfp.unwrap(distribution)
    if isinstance(distribution, Distribution):
        return distribution._canonical()
    if not tfp.is_distribution(distribution):
        raise TypeError(f"Expected a distribution, but got {type(distribution).__name__}.")
    if tfp.family(distribution).startswith("JointDistribution"):
        raise TypeError(
            "The values of a JointDistribution are not arrays. Join its parts with dist.Blockwise."
        )
    distribution = tfp.recast(distribution)
    name = tfp.family(distribution)
    return _READERS[name](distribution) if name in _READERS else distribution


def made_by(make: Callable[..., Any], *args: PyTree) -> Any:
    """The distribution `make(*args)` from a user's code, with both derivatives in whatever that computes."""
    if not is_one_way(_taken_apart, make, *args):
        return make(*args)
    tree, parts = both_ways(_taken_apart, make, *args)
    return jax.tree.unflatten(tree, packing.unpack(parts, Distribution))


def _taken_apart(make: Callable[..., Any], *args: PyTree) -> Any:
    """A simulator keeps its numbers in a closure, where they cannot be reached."""
    if support.traits(law := make(*args)).sampled_only:
        return None
    parts, tree = jax.tree.flatten(law, is_leaf=tfp.is_foreign)
    return tree, packing.pack(parts)


def name_of(distribution: Any) -> str:
    """The name of the family, or of the noise's if it is only shifted and scaled."""
    return distribution._name() if isinstance(distribution, Distribution) else tfp.family(distribution)


def value_shape(distribution: Any) -> tuple[int, ...]:
    """The shape of one draw."""
    return (*distribution.batch_shape, *distribution.event_shape)


def log_prob(distribution: Any, value: Array) -> Float[Array, "..."]:
    """The log density of each independent component; minus infinity outside the support."""
    inside, value = support.confine(distribution, value)
    if tfp.family(distribution) == "Bates":
        raise ValueError("The density of Bates cannot be traced. Use Triangular, PERT or a Shifted Beta.")
    if isinstance(distribution, Distribution) and not type(distribution).__module__.startswith("jaxfilter."):
        result = as_float(both_ways(type(distribution).log_prob, distribution, value))
    else:
        with families.evaluating(distribution):
            result = as_float(distribution.log_prob(value))
    return result if inside is None else jnp.where(inside, result, -jnp.inf)


def log_mass(distribution: Any, value: Array) -> Float[Array, "..."]:
    """The log probability that each independent component is exactly its entry of `value`."""
    if not support.is_discrete(distribution):
        return jnp.full_like(log_prob(distribution, value), -jnp.inf)
    if isinstance(distribution, Distribution):
        return distribution._log_mass(value)
    return log_prob(distribution, value)


def stretched_log_prob(distribution: Any, value: Array, log_stretch: Array) -> Float[Array, "..."]:
    """`log_prob` after a change of variable, which thins a density but leaves a probability as it is."""
    known, found = support.traits(distribution), log_prob(distribution, value)
    if not known.density:
        return found
    found, log_stretch = jnp.broadcast_arrays(found, log_stretch)
    if known.atoms:
        log_stretch = jnp.where(log_mass(distribution, value) > -jnp.inf, 0.0, log_stretch)
    return found - log_stretch


def allows_partial(distribution: Any) -> bool:
    """Whether `log_density` can leave out some components of a value."""
    separable = hasattr(distribution, "marginal_log_prob") and getattr(distribution, "_separable", True)
    return separable or not tuple(distribution.event_shape)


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
    with warnings.catch_warnings(), families.evaluating(distribution):
        warnings.filterwarnings("ignore", "Explicitly requested dtype")
        return inversion.sample(distribution, (), key)


def draw_filling(distribution: Any, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """Independent draws of a scalar distribution in an array of `shape`, to which its batch broadcasts."""
    batch = tuple(distribution.batch_shape)
    leading = shape[: len(shape) - len(batch)]
    if leading + batch == shape:
        return inversion.sample(distribution, leading, key)
    own = jnp.broadcast_to(jnp.arange(math.prod(batch)).reshape(batch), shape)
    draws = inversion.sample(distribution, shape, key).reshape(*shape, -1)
    return jnp.take_along_axis(draws, own[..., None], axis=-1)[..., 0]


def scored_draw(distribution: Any, key: PRNGKeyArray) -> tuple[Array, Float[Array, ""]]:
    """One draw, and a zero whose gradient is the score of whatever in it is not differentiable."""
    if hasattr(distribution, "_scored_draw") and support.traits(distribution).sampled_only:
        return distribution._scored_draw(key)
    value = draw(distribution, key)
    if is_reparameterised(distribution) or support.traits(distribution).opaque:
        return value, jnp.zeros(())
    value = lax.stop_gradient(value)
    return value, gradient_only(log_density(distribution, value))


def draw_each(
    make: Callable[[PyTree], Any], given: PyTree, key: PRNGKeyArray, stream: int = 0, *, smooth: bool = False
) -> tuple[Array, Float[Array, " n"]]:
    """One draw from `make(x)` for each row x of `given`, and a log weight for each.

    The log weights are zero. Where draws are not differentiable, their gradient is the score of the draw.

    Args:
        make: A function from one row to a distribution.
        given: The rows, such as particles.
        key: A JAX key.
        stream: Calls that share a key draw independently if this number differs.
        smooth: Whether differentiable draws must never jump as the parameters move, which can cost more.
    """
    count = jax.tree.leaves(given)[0].shape[0]
    example = make(jax.tree.map(lambda rows: rows[0], given))
    if isinstance(example, Gaussian):
        z = noise.normal(key, (count, *value_shape(example)), stream)
        return jax.vmap(lambda x, z: make(x).from_standard(z))(given, z), jnp.zeros(count)

    keys = jax.random.split(jax.random.fold_in(key, stream), count)
    with inversion.smoothly(smooth):
        return jax.vmap(lambda x, key: scored_draw(make(x), key))(given, keys)


def split_location(distribution: Any) -> tuple[Float[Array, "..."], list[Array]] | None:
    """The location and the other array parameters of a location family; None for other distributions."""
    if isinstance(distribution, Distribution):
        found = distribution._split_location()
    elif type(distribution).__name__ in families.LOCATION:
        found = distribution.loc, {**distribution.parameters, "loc": None}
    else:
        found = None
    if found is None:
        return None
    return jnp.broadcast_to(found[0], value_shape(distribution)), arrays_in(found[1])


def arrays_in(tree: Any) -> list[Array]:
    """The arrays that a tree of parameters and distributions depends on."""
    return [leaf for leaf in jax.tree.leaves(packing.pack(tree)) if eqx.is_array(leaf)]


def without_location(distribution: Any) -> Any:
    """A member of a location family that has a `loc`, moved to zero."""
    shape = jnp.shape(distribution.loc)
    zero = jnp.zeros(shape) if shape else as_constant(0.0)
    if isinstance(distribution, Distribution):
        return eqx.tree_at(lambda law: law.loc, distribution, as_float(zero))
    return tfp.build(type(distribution), {**tfp.arguments_of(distribution), "loc": zero})


def centre_and_spread(distribution: Any) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """A typical value and a typical deviation of each component, finite also where moments are not."""
    shape = value_shape(distribution)
    if isinstance(distribution, Distribution) and (own := distribution._centre_and_spread()) is not None:
        centre, spread = own
    elif split_location(distribution) is not None and eqx.is_array(getattr(distribution, "scale", None)):
        centre, spread = distribution.loc, jnp.abs(distribution.scale)
    else:
        try:
            with families.evaluating(distribution):
                centre, spread = as_float(distribution.mean()), as_float(distribution.stddev())
            spread = jnp.where(jnp.isfinite(spread), spread, jnp.abs(centre))
        except NotImplementedError:
            draws = as_float(distribution.sample(32, seed=jax.random.key(0)))
            centre, spread = jnp.mean(draws, axis=0), jnp.std(draws, axis=0)
    return jnp.broadcast_to(centre, shape), jnp.broadcast_to(spread, shape)


def has_inverse(distribution: Any) -> bool:
    """Whether `invert` works."""
    return hasattr(distribution, "from_standard") or has_quantile(distribution)


def invert(distribution: Any, level: Float[Array, ""]) -> Array:
    """The quantile of a distribution over a scalar or a vector of one."""
    levels = jnp.broadcast_to(level, value_shape(distribution))
    if hasattr(distribution, "from_standard"):
        return distribution.from_standard(noise.normal_quantile(levels))
    return distribution.quantile(levels)
