"""Observations at which a model's density has no upper bound, as exact zeros have under a volatility."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxfilter.engine.problem import Problem
from jaxfilter.inference.space import Space
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.stacks import at

# A scale collapses where the state is huge or tiny.
_SIZES = 10.0 ** np.arange(-15, 4, 0.5)
# A log density counts as unbounded if some state lifts it this far above that of an atom.
_UNBOUNDED = 10.0
# A smaller share of such observations hardly moves an ordinary maximum.
_NOTABLE_SHARE = 0.05
_LEAST_REPEATS = 3


class Stale(NamedTuple):
    """The observations of one value that leave the likelihood unbounded."""

    value: float
    times: Int[np.ndarray, " n"]
    share: float
    runaway: bool
    """Whether the estimate lives off them: it predicts that value as if it had a probability of its own."""

    def note(self, troubled: bool) -> str:
        """A sentence that names them, unless they are few and the fit is not otherwise `troubled`."""
        if not (self.runaway or troubled or self.share >= _NOTABLE_SHARE):
            return ""
        verdict = (
            "The fit did not converge: it ran away towards an infinite likelihood."
            if self.runaway
            else "The estimate is at best a local maximum."
        )
        return (
            f"{verdict} The series is exactly {self.value or 'zero'} at {len(self.times)} of its times, "
            f"first at index {self.times[0]}, and the density there has no upper bound as the model's scale "
            "shrinks. If these are stale prices or holidays, mark them as missing with NaN; otherwise model "
            "the rounding."
        )


def find_stale(
    problem: Problem, space: Space, vector: Float[np.ndarray, " k"], increments: Float[np.ndarray, " time"]
) -> Stale | None:
    """The exact zeros, or else the most repeated value, if they leave the likelihood unbounded."""
    law = problem.structure.observation
    if law.discrete or law.additive or problem.structure.discrete_state:
        return None
    y = np.asarray(problem.y).reshape(len(problem.y), -1)
    values, counts = np.unique(y[np.isfinite(y)], return_counts=True)
    if 0 not in values and counts.max(initial=0) < _LEAST_REPEATS:
        return None
    value = 0.0 if 0 in values else float(values[np.argmax(counts)])
    seen, stale = np.isfinite(y).any(axis=1), (y == value).any(axis=1)
    times, others = np.flatnonzero(stale), increments[seen & ~stale]
    # At this log density, the gap between neighbouring observations would hold all of the probability.
    atom = float(np.median(others)) + math.log(100 + len(others)) if len(others) else 0.0
    time = np.int32(times[np.argmax(increments[times])])
    if not float(problem.solved(_highest_density, space, vector, time)) > atom + _UNBOUNDED:
        return None
    return Stale(value, times, len(times) / seen.sum(), not len(others) or increments[times].mean() > atom)


def _highest_density(problem: Problem, space: Space, vector: Array, time: ArrayLike) -> Float[Array, ""]:
    """The greatest log density of one observation, over states along each axis and the diagonal."""
    shape = problem.structure.state_shape
    directions = np.vstack([np.eye(math.prod(shape)), np.ones(math.prod(shape))])
    states = as_float(np.multiply.outer(np.concatenate([-_SIZES, _SIZES]), directions).reshape(-1, *shape))
    return jnp.nanmax(at(problem.data(), time).log_densities(space.model(problem.model, vector), states))
