"""The estimates of constant states with a flat prior, such as regression coefficients."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.core.coefficients import HasCoefficients
from jaxfilter.core.model import initial_of, state_layout, transition_of
from jaxfilter.distributions.operations import draw
from jaxfilter.engine.driver import run, run_whole, sees_whole_series
from jaxfilter.engine.problem import Problem
from jaxfilter.numerics.stacks import at


def coefficient_fields(problem: Problem) -> dict[str, Any]:
    """The fields of a `Fit` for the coefficients of the problem's model, which is the fitted one.

    A constant state is the same at all times, so its last estimate rests on all of the data.
    """
    if not (places := _places(problem)):
        return {}
    found = problem.solved(_last_moments, np.array(list(places.values()), np.int32))
    mean, covariance, variance = (np.array(each, np.float64) for each in found)
    unknown = np.isinf(variance)
    covariance[unknown] = covariance[:, unknown] = np.nan
    covariance[unknown, unknown] = np.inf
    return {
        "coefficients": dict(zip(places, mean.tolist(), strict=True)),
        "coefficient_covariance": covariance,
    }


def _places(problem: Problem) -> dict[str, int]:
    model = problem.model
    if isinstance(model, HasCoefficients):
        drifting = model._drifting_coefficients()
        return {name: place for name, place in model._flat_coefficients().items() if name not in drifting}
    if not problem.structure.diffuse or (layout := state_layout(model)) is None:
        return {}
    return {f"state.{layout.labels[i]}": int(i) for i in np.flatnonzero(problem.solved(_flat_and_constant))}


def _flat_and_constant(problem: Problem) -> Bool[Array, " n"]:
    """Which flat components of the state no transition moves, from zero or from random states."""
    u, keys = problem.data().u, jax.random.split(jax.random.key(0, impl="threefry2x32"), (2, len(problem.y)))

    def stays(u: Any, first: Array, second: Array) -> Bool[Array, " n"]:
        states = jnp.outer(jnp.arange(2.0), jax.random.normal(first, problem.structure.state_shape))
        return jax.vmap(lambda x: draw(transition_of(problem.model, x, u), second) == x)(states).all(axis=0)

    return initial_of(problem.model).flat & jax.vmap(stays)(u, *keys)[1:].all(axis=0)


def _last_moments(problem: Problem, places: Int[Array, " c"]) -> tuple[Array, Float[Array, "c c"], Array]:
    """The mean, the covariance and the variance, which may be infinite, of some of the last state."""
    if sees_whole_series(problem):
        belief = at(run_whole(problem).records.smooth(0, None)[0], problem.last)
    else:
        belief = problem.method.belief(run(problem.unwatched()).state)
    mean = belief.mean()[places]

    def square(x: Array) -> Float[Array, "c c"]:
        return jnp.outer(x[places] - mean, x[places] - mean)

    if (mixture := belief._as_mixture()) is None:
        covariance = belief.expectation(square)
    else:
        normals = mixture.components
        each = normals.covariance[:, places][:, :, places] + jax.vmap(square)(normals.loc)
        covariance = jnp.sum(mixture.weights[:, None, None] * each, axis=0)
    return mean, covariance, belief.variance()[places]
