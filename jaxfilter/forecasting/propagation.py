"""Moves a belief on by one period with no observation, in closed form where the model allows."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxfilter.beliefs import branching, kalman
from jaxfilter.beliefs.base import Belief
from jaxfilter.beliefs.finite import FiniteBelief
from jaxfilter.beliefs.gaussian import GaussianBelief, GaussianMixture
from jaxfilter.beliefs.particles import Particles
from jaxfilter.core.model import Model, initial_of, transition_of
from jaxfilter.distributions import finite
from jaxfilter.distributions.gaussian import Diffuse, Gaussian
from jaxfilter.distributions.normal_mixtures import is_linear_mixture, normal_parts, require_parts
from jaxfilter.engine.filter import Filter
from jaxfilter.forecasting import nodes
from jaxfilter.numerics.arrays import as_float

# A mixture that would grow beyond this is first merged down to the smaller size.
_MOST_COMPONENTS, _MERGED_COMPONENTS = 4096, 64


def initial_belief(model: Model, key: PRNGKeyArray) -> Belief:
    """The distribution of the first state, before any observation."""
    prior = initial_of(model)
    if isinstance(prior, Diffuse) or normal_parts(prior) is not None:
        return branching.as_mixture(prior)
    if (parts := finite.factors(prior)) and math.prod(finite.counts_of(parts)) <= nodes.NUM_NODES:
        return FiniteBelief.of(listed := finite.listing(prior), listed.log_chances)
    return nodes.scatter(lambda _: prior, Particles(jnp.zeros(1), jnp.zeros(1)), key)


def predict(
    model: Model, belief: Belief, u: PyTree, key: PRNGKeyArray, method: Filter | None = None
) -> Belief:
    """The distribution of the next state, whose inputs are `u`: the filter's own prediction, if it has one.

    Otherwise it is exact under a linear transition with normal or normal-mixture noise, and for points under
    any Gaussian transition. The rest is a quadrature rule; `key` pairs its nodes, and must differ from one
    period to the next.
    """

    def make(x: Array) -> Any:
        return transition_of(model, x, u)

    if method is not None and (own := method.predicted_belief(model, belief, u)) is not None:
        return own
    parts, (first, second) = _linear_parts(model, belief, u), jax.random.split(key)
    if parts and (mixture := belief._as_mixture()) is not None:
        return branching.predict(make, _with_room(mixture, parts))[0]
    points = nodes.as_points(belief, first)
    if isinstance(make(points.points[0]), Gaussian):
        return GaussianMixture(
            points.log_weights, jax.vmap(lambda x: kalman.as_belief(make(x)))(points.points)
        )
    if parts and points._least_copies > 1:
        return branching.predict(make, _certain(points))[0]
    return nodes.scatter(make, points, second)


def _certain(points: Particles) -> GaussianMixture:
    """The points as normals of no variance."""
    covariances = jnp.zeros((len(points.points), points.points[0].size, points.points[0].size))
    return GaussianMixture(points.log_weights, GaussianBelief(points.points, covariances))


def _with_room(mixture: GaussianMixture, parts: int) -> GaussianMixture:
    count = len(mixture.log_weights)
    if parts == 1 or count * parts <= _MOST_COMPONENTS or count <= _MERGED_COMPONENTS:
        return mixture
    return _merged(mixture)


def _merged(mixture: GaussianMixture) -> GaussianMixture:
    return branching.merge(mixture, branching.nearest_groups(mixture, _MERGED_COMPONENTS), _MERGED_COMPONENTS)


def _linear_parts(model: Model, belief: Belief, u: PyTree) -> int:
    """The number of normals in the noise of a linear transition; zero for any other transition."""
    x = belief.mean() if (points := belief._as_points()) is None else points.points[0]
    if not eqx.is_inexact_array(x) or not is_linear_mixture(lambda x: transition_of(model, x, u), x):
        return 0
    return len(require_parts(transition_of(model, x, u))[0])


def horizon_start(model: Model, belief: Belief, u: PyTree, method: Filter) -> Belief:
    """A filter's belief in the form that `horizon_step` takes: a mixture of normals if it can stay one."""
    if (
        belief._dense
        or not (parts := _linear_parts(model, belief, u))
        or _predicts_itself(model, belief, u, method)
    ):
        return belief
    mixture = belief._as_mixture() or _certain(
        nodes.as_points(belief, jax.random.key(0, impl="threefry2x32"))
    )
    count = len(mixture.log_weights)
    if parts == 1 or count >= _MERGED_COMPONENTS:
        return mixture
    # Copies fill the room that later periods need. Merging loses nothing while there are copies left.
    source = np.arange(_MERGED_COMPONENTS) % count
    mixture = jax.tree.map(lambda rows: rows[source], mixture)
    return GaussianMixture(
        mixture.log_weights - as_float(np.log(np.bincount(source)[source])), mixture.components
    )


def _predicts_itself(model: Model, belief: Belief, u: PyTree, method: Filter) -> bool:
    return jax.eval_shape(lambda: method._repeated_prediction(model, belief, u)) is not None


def horizon_step(
    model: Model, belief: Belief, u: PyTree, key: PRNGKeyArray, method: Filter, first: bool
) -> tuple[Belief, Belief]:
    """The distribution of the next state, and a form of it to go on from.

    After the `first` period the latter keeps its class and its size, so that it can be a loop's carry.
    """
    if (own := method._repeated_prediction(model, belief, u)) is not None:
        return own, own
    keys = jax.random.split(key)
    moved = predict(model, belief, u, keys[0])
    if parts := _linear_parts(model, belief, u):
        return moved, moved if parts == 1 else _merged(moved._as_mixture())
    points = nodes.as_points(moved, keys[1])
    return moved, nodes.equalise(points) if first else points
