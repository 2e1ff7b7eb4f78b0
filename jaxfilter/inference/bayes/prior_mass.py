"""How much of the priors lies within the constraints, by which a marginal likelihood is renormalised."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfilter.core.constraints import Interval, real
from jaxfilter.core.model import Model
from jaxfilter.distributions import marginals, operations, support
from jaxfilter.distributions.gaussian import Diffuse
from jaxfilter.inference.priors import Priors, RelativeNormal
from jaxfilter.inference.space import Block
from jaxfilter.numerics.arrays import as_float
from jaxfilter.tracing import compiled

_DRAWS = 2**16


def log_prior_mass(priors: Priors, model: Model, key: PRNGKeyArray) -> tuple[float, float] | None:
    """The log of that mass and its standard error; None if the priors cannot be normalised."""
    if any(_is_improper(priors, model, block) for block in priors.space.blocks):
        return None
    try:
        return float(compiled(_closed_form)(priors)), 0.0
    except NotImplementedError:
        pass
    try:
        share = float(compiled(_share_inside)(priors, model, key))
    except (NotImplementedError, TypeError):  # a law that cannot be drawn from
        return None
    return (math.log(share), math.sqrt((1 - share) / (share * _DRAWS))) if share else None


def _is_improper(priors: Priors, model: Model, block: Block) -> bool:
    """Whether it is flat, or a law of single elements for a matrix whose elements are tied."""
    law = priors.law(block.name, model.params)
    return isinstance(law, Diffuse) or (block.size < math.prod(block.shape) and not tuple(law.event_shape))


def _closed_form(priors: Priors) -> Float[Array, ""] | float:
    return sum((_log_mass(priors, block) for block in priors.space.blocks), jnp.zeros(()))


def _log_mass(priors: Priors, block: Block) -> Float[Array, ""] | float:
    cut = block.constraint
    if cut == real:
        return 0.0
    if not isinstance(cut, Interval) or isinstance(priors.laws[block.name], RelativeNormal):
        raise NotImplementedError
    law = priors.law(block.name, {})
    if (cut.low, cut.high) == (0, math.inf) and support.traits(law).non_negative:
        return 0.0
    if tuple(law.event_shape):
        raise NotImplementedError

    def beyond(tail: Callable[..., Array], end: float, otherwise: float) -> Array:
        ends = jnp.full(operations.value_shape(law), end)
        return jnp.broadcast_to(tail(law, ends) if math.isfinite(end) else as_float(otherwise), block.shape)

    # The smaller tails lose no digits, however far out the constraint lies.
    below = beyond(marginals.cdf, cut.low, 0.0), beyond(marginals.cdf, cut.high, 1.0)
    above = beyond(marginals.survival, cut.low, 1.0), beyond(marginals.survival, cut.high, 0.0)
    return jnp.sum(jnp.log(jnp.where(below[0] < 0.5, below[1] - below[0], above[0] - above[1])))


def _share_inside(priors: Priors, model: Model, key: PRNGKeyArray) -> Float[Array, ""]:
    return jnp.mean(as_float(priors.trial(model, jax.random.fold_in(key, 0), _DRAWS)[1]))
