"""Smoothed states with the parameters integrated out over a posterior."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfilter.beliefs.particles import PathDraws
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.results import StateEstimates
from jaxfilter.inference.averaging import NUM_DRAWS, POINTS_A_DRAW, points_of
from jaxfilter.inference.mending import Mended
from jaxfilter.numerics.arrays import as_float

# The most numbers that the points of all times may hold together.
_MOST_NUMBERS = 2**25


class Averaged(PathDraws):
    """Points from the beliefs at many values of the parameters, with the mean of their probabilities."""

    chances: tuple[Float[Array, " m"], ...]

    def _probabilities(self) -> tuple[Float[Array, " m"], ...]:
        return self.chances


def points_a_draw(problem: Problem) -> int:
    """How many points stand for each belief."""
    numbers = NUM_DRAWS * len(problem.y) * math.prod(problem.structure.state_shape)
    return max(1, min(POINTS_A_DRAW, _MOST_NUMBERS // numbers))


def condensed(
    problem: Problem,
    smooth: Callable[..., StateEstimates],
    count: int,
    offset: Array,
    key: PRNGKeyArray,
    *rest: Any,
) -> tuple[dict[str, Any], Any]:
    """What the average needs of one smoother's run, in shapes that do not depend on the filter."""
    result = smooth(problem, *rest, key, True)
    # One key serves all times, so that the bands are as smooth as the beliefs.
    points = jax.vmap(lambda belief: points_of(belief, key, offset, count))(result.beliefs) if count else None
    chances = jax.vmap(lambda belief: belief._probabilities())(result.beliefs)
    parts = {name: getattr(result, name) for name in ("mean", "variance", "increments", "paths")}
    return parts | {"points": points, "chances": chances}, result.status


def averaged(parts: dict[str, Any], shown: Mended, num_paths: int) -> StateEstimates:
    """One result from the stacked `condensed` runs. The moments follow the law of total variance."""
    means, points, paths = parts["mean"], parts["points"], parts["paths"]
    with np.errstate(invalid="ignore"):
        variance = as_float(parts["variance"].mean(axis=0) + means.var(axis=0))
    beliefs, length, count = None, means.shape[1], len(means)
    if points is not None:
        points = as_float(np.moveaxis(points, 0, 1).reshape(length, -1, *means.shape[2:]))
        count, chances = points.shape[1], tuple(as_float(each.mean(axis=0)) for each in parts["chances"])
        fields = as_float(np.full((length, count), -math.log(count))), points, jnp.isinf(variance)
        beliefs = Averaged(*fields, chances) if chances else PathDraws(*fields)
    if paths is not None:
        paths = jnp.asarray(np.swapaxes(paths, 0, 1).reshape(-1, *paths.shape[2:])[:num_paths])
    increments = parts["increments"].mean(axis=0)
    return StateEstimates(
        log_likelihood=as_float(increments.sum()),
        increments=as_float(increments),
        mean=as_float(means.mean(axis=0)),
        variance=variance,
        ess=as_float(np.full(length, count)),
        status=shown.status,
        method=shown.problem.method._reported,
        beliefs=beliefs,
        _identified=jnp.ones(length, bool),
        paths=paths,
    )
