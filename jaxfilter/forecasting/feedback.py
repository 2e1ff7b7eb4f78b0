"""Forecasts of a model that reads its past. From the second period on, that past is itself uncertain.

The belief is then about one vector: the state, followed by the last observations. It stays a mixture of
normals where both equations are Gaussian and linear in that vector, and is otherwise simulated paths.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxfilter.beliefs import kalman
from jaxfilter.beliefs.base import Belief
from jaxfilter.beliefs.gaussian import GaussianBelief, GaussianMixture
from jaxfilter.beliefs.particles import Particles
from jaxfilter.core.context import Context
from jaxfilter.core.model import Model, observation_of, transition_of
from jaxfilter.core.structure import example_state
from jaxfilter.distributions.gaussian import Gaussian
from jaxfilter.distributions.normal_mixtures import is_linear_mixture
from jaxfilter.forecasting import nodes
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.linalg import matmul, matvec

NUM_PATHS = 2**14


def _split(model: Model, joint: Array, u: Context) -> tuple[Array, Context]:
    like = example_state(model)
    x, past = jnp.split(joint, [like.size])
    return x.reshape(like.shape).astype(like.dtype), u._replace(past=past.reshape(u.past.shape))


def joint_transition(model: Model, joint: Array, u: Context) -> Any:
    """The next state's distribution, given the state before it and its past."""
    return transition_of(model, *_split(model, joint, u))


def joint_observation(model: Model, joint: Array, u: Context) -> Any:
    """The observation's distribution, given its state and its past."""
    return observation_of(model, *_split(model, joint, u))


def joined(model: Model, belief: Belief, u: Context, key: PRNGKeyArray) -> Belief:
    """The belief about the last filtered state, with the certain past of the next time's `u` behind it."""
    past, mixture = u.past.ravel(), belief._as_mixture()
    if mixture is None or not _stays_normal(model, u):
        return _paths(belief, past, key)

    def widen(part: GaussianBelief) -> GaussianBelief:
        loc = jnp.where(jnp.isinf(part.variance()).any(), jnp.nan, part.loc).ravel()
        return GaussianBelief(jnp.concatenate([loc, past]), jnp.pad(part.covariance, (0, len(past))))

    return GaussianMixture(mixture.log_weights, jax.vmap(widen)(mixture.components))


def _paths(belief: Belief, past: Array, key: PRNGKeyArray) -> Particles:
    start = nodes.equalise(nodes.as_points(belief, key), NUM_PATHS)
    states = as_float(start.points).reshape(len(start.points), -1)
    return Particles(start.log_weights, jnp.hstack([states, jnp.tile(past[None], (len(states), 1))]))


def _stays_normal(model: Model, u: Context) -> bool:
    like = example_state(model)
    joint = jnp.zeros(like.size + u.past.size)
    return jnp.issubdtype(like.dtype, jnp.floating) and all(
        isinstance(equation(model, joint, u), Gaussian)
        and is_linear_mixture(lambda joint, equation=equation: equation(model, joint, u), joint)  # type: ignore[misc]
        for equation in (joint_transition, joint_observation)
    )


def moved(model: Model, belief: Belief, u: Context, key: PRNGKeyArray) -> Belief:
    """The joint belief with the next state in place of the last."""
    size = example_state(model).size
    return _with_draw(
        belief,
        lambda joint: joint_transition(model, joint, u),
        lambda joint, x: jnp.concatenate([x, joint[size:]]),
        key,
    )


def observed(model: Model, belief: Belief, u: Context, key: PRNGKeyArray) -> Belief:
    """The joint belief once this time's observation has joined the past."""
    size, width = example_state(model).size, math.prod(u.past.shape[1:])
    return _with_draw(
        belief,
        lambda joint: joint_observation(model, joint, u),
        lambda joint, y: jnp.concatenate([joint[:size], y, joint[size:-width]]),
        key,
    )


def _with_draw(
    belief: Any, make: Callable[[Array], Any], place: Callable[[Array, Array], Array], key: PRNGKeyArray
) -> Belief:
    """The belief about `place(joint, draw)`, which is linear, for a draw from `make(joint)`."""
    if isinstance(belief, Particles):
        drawn = nodes.scatter(make, belief, key)
        draws = as_float(drawn.points).reshape(len(drawn.points), -1)
        return Particles(drawn.log_weights, jax.vmap(place)(belief.points, draws))
    zero = jnp.zeros(belief.components.loc.shape[1:])
    law = kalman.affine_form(make, zero.shape)
    kept, taken = jax.jacfwd(place, (0, 1))(zero, jnp.zeros(len(law.matrix)))
    whole = kalman.Affine(
        kept + matmul(taken, law.matrix), matvec(taken, law.offset), matmul(matmul(taken, law.noise), taken.T)
    )
    return GaussianMixture(
        belief.log_weights, jax.vmap(lambda part: kalman.predict(part, whole))(belief.components)
    )
