"""A regime whose variance shrinks onto a few observations, where the likelihood has no upper bound."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.core.model import initial_of, observation_of
from jaxfilter.distributions import finite, operations
from jaxfilter.distributions.gaussian import Gaussian
from jaxfilter.engine.driver import run
from jaxfilter.engine.problem import Problem
from jaxfilter.filters.finite.forward import Forward
from jaxfilter.inference.space import Space
from jaxfilter.numerics.linalg import ldl, safe_sqrt
from jaxfilter.numerics.stacks import at

# A deviation below the first share of the widest is looked into. Below the second it counts as zero.
_NARROW, _VANISHED = 0.2, 1e-6
_FEWEST_VALUES = 5


class Collapse(NamedTuple):
    """The narrowest regime of an estimate that lives off it."""

    deviation: float
    times: np.ndarray
    """Those that it holds."""

    def note(self) -> str:
        """The cause and a remedy."""
        first = f", first at index {self.times[0]}" if len(self.times) else ""
        return (
            "The fit did not converge: the variance of a regime collapses. Its deviation of "
            f"{self.deviation:.2g} rests on {len(self.times)} observation(s){first}, which are too few or "
            "too alike, and the likelihood has no upper bound nearby. Mark repeated values or outliers as "
            "missing, let the regimes share one variance, or use fewer regimes."
        )


def find_collapse(problem: Problem, space: Space, vector: Float[np.ndarray, " k"]) -> Collapse | None:
    """The collapse, if any, in a model with a finite state."""

    if problem.structure.observation.discrete or Forward().obstacle(problem.structure):
        return None
    y, vector = np.asarray(problem.y).reshape(len(problem.y), -1), np.asarray(vector, jnp.result_type(float))
    seen = np.isfinite(y).any(axis=1) & (np.arange(len(y)) <= problem.last)
    deviations = np.asarray(
        problem.solved(_deviations, space, vector, np.int32(np.argmax(seen * np.arange(len(y)))))
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = np.nan_to_num(deviations / deviations.max(axis=0, keepdims=True)).min(axis=1)
        changes = np.ma.masked_invalid(np.diff(y, axis=0)).std(axis=0).filled(0.0)
    least = max(_VANISHED, 100 * np.finfo(vector.dtype).eps)
    vanished = shares.min() < least or np.any(deviations < least * changes[None])
    if not (vanished or shares.min() < _NARROW):
        return None
    narrow = shares <= shares.min() * (1 + least)
    held = seen & (np.asarray(problem.solved(_filtered, space, vector))[: len(y), narrow].sum(axis=1) > 0.5)
    # A regime can fit as many observations exactly as it has parameters.
    needed = max(_FEWEST_VALUES, space.size / len(np.unique(shares)))
    if not vanished and len(np.unique(y[held], axis=0)) >= needed:
        return None
    return Collapse(float(deviations[narrow].min()), np.flatnonzero(held))


def _deviations(problem: Problem, space: Space, vector: Array, time: Array) -> Float[Array, "state n"]:
    """In each state, that of each component of the observation at `time`, given the earlier ones."""
    model, u = space.model(problem.model, vector), at(problem.data().u, time)

    def one(x: Array) -> Array:
        law = observation_of(model, x, u)
        if isinstance(law, Gaussian):
            return safe_sqrt(ldl(law.covariance())[1])
        return operations.centre_and_spread(law)[1].ravel()

    return jax.vmap(one)(finite.listing(initial_of(model)).values)


def _filtered(problem: Problem, space: Space, vector: Array) -> Float[Array, "time state"]:
    model = space.model(problem.model, vector)
    exact = dataclasses.replace(problem, model=model, method=Forward(), key=None)
    return run(exact, lambda belief: belief.weights).records
