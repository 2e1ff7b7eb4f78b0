"""The origin of a forecast from a posterior: the last state and the parameters, jointly."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxfilter.beliefs.base import Belief
from jaxfilter.beliefs.gaussian import GaussianBelief
from jaxfilter.beliefs.particles import Particles
from jaxfilter.beliefs.tangent import TangentMixture
from jaxfilter.core.arguments import as_key
from jaxfilter.core.model import Model, transition_of
from jaxfilter.engine.filter import Filter
from jaxfilter.engine.problem import Problem
from jaxfilter.engine.status import Status
from jaxfilter.filters import Bootstrap, Kalman
from jaxfilter.inference.averaging import NUM_DRAWS, POINTS_A_DRAW, ParameterDraws, over_draws, points_of
from jaxfilter.inference.mending import Choice, Mended
from jaxfilter.learning.uncertain import WithParameters


class _GivenParameters(Kalman):
    """Predicts each draw's normal belief exactly, which no other belief about the joint state could be."""

    def predicted_belief(self, model: Model, belief: Belief, u: PyTree) -> Belief | None:
        if not isinstance(belief, TangentMixture):
            return None
        return belief.image(lambda z: transition_of(model, z, u))


def joint_origin(
    draws: ParameterDraws,
    problem: Problem,
    last_belief: Callable[..., Any],
    choice: Choice,
) -> tuple[Model, Filter, Mended]:
    """A model whose state ends with the parameters, a filter that predicts it, and the run to report.

    The run's result is that of `last_belief`, with the joint belief in place of the state's.
    """
    values, normal = draws._spread(NUM_DRAWS), isinstance(problem.method, Kalman)
    key = None if choice.key is None else as_key(choice.key, "forecast")
    (states, identified, past), shown = over_draws(
        lambda each, key, offset: each.solved(_last, last_belief, normal, key, offset),
        problem,
        values,
        choice,
        key,
    )
    rows = np.hstack([x.reshape(NUM_DRAWS, -1) for x in values.values()]).astype(jnp.result_type(float))
    belief = _normals(states, rows) if normal else _points(states, rows)
    result = (jax.tree.map(jnp.asarray, belief), identified.all(), None if past is None else past[0])
    model = WithParameters(problem.model, tuple(values))
    return model, _GivenParameters() if normal else Bootstrap(), shown._replace(result=result)


def _last(
    problem: Problem, last_belief: Callable[..., Any], normal: bool, key: PRNGKeyArray, offset: Array
) -> tuple[Any, Status]:
    (belief, identified, past), status = last_belief(problem)
    if normal:
        return (belief, identified, past), status
    known = identified & jnp.isfinite(belief.variance()).all()
    return (points_of(belief, key, offset, POINTS_A_DRAW), known, past), status


def _normals(states: GaussianBelief, rows: np.ndarray) -> TangentMixture:
    extra = (0, rows.shape[1])
    loc = np.hstack([np.reshape(states.loc, (len(rows), -1)), rows])
    flat = None if states.diffuse is None else np.pad(states.diffuse, ((0, 0), extra, extra))
    parts = GaussianBelief(loc, np.pad(states.covariance, ((0, 0), extra, extra)), flat)  # type: ignore[arg-type]
    return TangentMixture(_even(len(rows), rows.dtype), parts)


def _points(states: np.ndarray, rows: np.ndarray) -> Particles:
    count = len(rows) * POINTS_A_DRAW
    points = np.hstack([states.reshape(count, -1), np.repeat(rows, POINTS_A_DRAW, axis=0)])
    return Particles(_even(count, rows.dtype), points)  # type: ignore[arg-type]


def _even(count: int, dtype: Any) -> Any:
    return np.full(count, -math.log(count), dtype)
