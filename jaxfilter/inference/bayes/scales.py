"""What the priors say of the range and the scale of each coordinate."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.core.constraints import Interval
from jaxfilter.core.model import Model
from jaxfilter.distributions import operations, support, tfp
from jaxfilter.inference.priors import Priors, RelativeNormal
from jaxfilter.inference.space import Block, Space
from jaxfilter.tracing import compiled


def within_supports(priors: Priors) -> Priors:
    """The same priors in coordinates that reach only where they have mass, so that no path meets a wall."""
    space = Space(tuple(_narrowed(priors, block) for block in priors.space.blocks))
    return Priors(space, priors.laws)


def _narrowed(priors: Priors, block: Block) -> Block:
    old = block.constraint
    if type(old) is not Interval or isinstance(priors.laws[block.name], RelativeNormal):
        return block
    law = priors.law(block.name, {})
    if not tfp.is_distribution(law) or (ends := support.range_of(law)) is None:
        return block
    low = max(old.low, -math.inf if ends.low is None else float(np.min(ends.low)))
    high = min(old.high, math.inf if ends.high is None else float(np.max(ends.high)))
    if (low, high) == (old.low, old.high) or not low < high:
        return block
    return dataclasses.replace(block, constraint=Interval(low, high))


def prior_spreads(priors: Priors, model: Model, start: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
    """The prior's deviation in each coordinate that has units, or failing that the size of its start."""
    fallback = np.where(start != 0, np.abs(start), 1.0)
    if priors.space.bounded.all():
        return fallback
    found = np.asarray(compiled(_spreads)(priors, model), np.float64)
    return np.where(np.isfinite(found) & (found > 0), found, fallback)


def _spreads(priors: Priors, model: Model) -> Float[Array, " k"]:
    def of(block: Block) -> Array:
        if block.free_shape != block.shape or np.all(block.constraint._transformed(block.free_shape)):
            return jnp.full(block.size, jnp.nan)
        spread = operations.centre_and_spread(priors.law(block.name, model.params))[1]
        return jnp.broadcast_to(spread, block.shape).ravel()

    return jnp.concatenate([of(block) for block in priors.space.blocks])
