"""Optax's L-BFGS as a state machine that asks for one evaluation at a time.

The objective is therefore compiled once, outside the optimiser, and the evaluations of many fits can be
pooled. The line search brackets the weak Wolfe conditions, which also works where the objective
has kinks (Lewis and Overton 2013).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxfilter.numerics.stacks import select

_SUFFICIENT_RISE, _FLATTENED_SLOPE = 1e-4, 0.9
# No transformed coordinate moves further than this in a step: far out, gradients vanish.
_LONGEST_MOVE = 2.0
_memory = optax.scale_by_lbfgs(memory_size=20)


class Settings(NamedTuple):
    """The search runs in coordinates w, with `vector = origin + basis @ w`."""

    origin: Float[Array | np.ndarray, " k"]
    basis: Float[Array | np.ndarray, "k k"]
    """Columns about one standard error long. A zero row holds a coordinate still."""
    bounded: Bool[Array | np.ndarray, " k"]
    tolerance: Float[Array | np.ndarray, ""]
    """Stop when the maximum seems to be this many standard errors away."""
    patience: Int[ArrayLike, ""]
    """Stop when a line search has failed this many times."""


class Search(NamedTuple):
    """The best point so far and the line search from it."""

    position: Float[Array, " k"]
    value: Float[Array, ""]
    gradient: Float[Array, " k"]
    memory: Any
    direction: Float[Array, " k"]
    step: Float[Array, ""]
    low: Float[Array, ""]
    high: Float[Array, ""]
    failures: Int[Array, ""]
    done: Bool[Array, ""]
    trial: Float[Array, " k"]
    """The vector to evaluate next."""


def _longest_step(settings: Settings, direction: Float[Array, " k"]) -> Float[Array, ""]:
    return _LONGEST_MOVE / jnp.max(jnp.abs(settings.basis @ direction) * settings.bounded)


def _new_line(settings: Settings, position: Array, value: Array, gradient: Array, memory: Any) -> Search:
    direction, updated = _memory.update(-gradient, memory, position)
    # With no memory yet, the basis is the best guess at the curvature.
    direction = jnp.where((memory.count > 0) & (gradient @ direction < 0), -direction, gradient)
    step = jnp.minimum(1.0, _longest_step(settings, direction))
    done = ~(gradient @ direction > settings.tolerance**2)
    trial = settings.origin + settings.basis @ (position + step * direction)
    zero = jnp.zeros_like(step)
    return Search(
        position, value, gradient, updated, direction, step, zero, zero + jnp.inf, jnp.int32(0), done, trial
    )


@jax.jit
def begin(settings: Settings, value: Float[Array, ""], gradient: Float[Array, " k"]) -> Search:
    """Start a search from the origin, given the objective and its gradient there."""
    position = jnp.zeros_like(settings.origin)
    return _new_line(settings, position, value, gradient @ settings.basis, _memory.init(position))


@jax.jit
def update(
    settings: Settings, search: Search, value: Float[Array, ""], gradient: Float[Array, " k"]
) -> Search:
    """Take in the objective and its gradient at `search.trial`. A finished search stays as it is."""
    gradient, step = gradient @ settings.basis, search.step
    slope, longest = search.gradient @ search.direction, _longest_step(settings, search.direction)
    rose = (value >= search.value + _SUFFICIENT_RISE * step * slope) & jnp.isfinite(gradient).all()
    flattened = gradient @ search.direction <= _FLATTENED_SLOPE * slope
    accept = rose & (flattened | (step >= longest) | (search.failures > 0))

    # A step with no sign of curvature would spoil the memory, so that starts afresh.
    curved = gradient @ search.direction < slope
    memory = select(curved, search.memory, _memory.init(search.position))
    moved = _new_line(settings, search.position + step * search.direction, value, gradient, memory)

    low, high = jnp.where(rose, step, search.low), jnp.where(rose, search.high, step)
    summit = slope * step**2 / (2 * (search.value + slope * step - value))
    shorter = jnp.clip(jnp.nan_to_num(summit), low + 0.1 * (high - low), low + 0.5 * (high - low))
    step = jnp.where(rose, jnp.minimum(4 * step, longest), shorter)
    failures = search.failures + ~rose
    trial = settings.origin + settings.basis @ (search.position + step * search.direction)
    retry = search._replace(
        step=step, low=low, high=high, failures=failures, done=failures >= settings.patience, trial=trial
    )
    return select(search.done, search, select(accept, moved, retry))
