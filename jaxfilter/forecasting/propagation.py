"""Moves a belief on by one period with no observation, in closed form where the model allows."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxfilter.beliefs import branching, kalman
from jaxfilter.beliefs.base import Belief
from jaxfilter.beliefs.gaussian import GaussianBelief
from jaxfilter.beliefs.grid import GridBelief
from jaxfilter.beliefs.mixture import GaussianMixture
from jaxfilter.beliefs.particles import Particles
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import Model, initial_of, observation_of, transition_of
from jaxfilter.distributions import operations
from jaxfilter.distributions.gaussian import Diffuse, Gaussian
from jaxfilter.distributions.normal_mixtures import is_linear_mixture, normal_parts, require_parts
from jaxfilter.filters.grid.method import Grid
from jaxfilter.filters.mesh.layout import MeshBelief
from jaxfilter.forecasting import nodes
from jaxfilter.forecasting.predictive import move_mesh
from jaxfilter.numerics.arrays import as_float

# A predicted grid is finer than a filter's, because the observation may be much sharper than the prediction.
_GRID_POINTS = 512
# A mixture that would grow beyond this is first merged down to the smaller size.
_MOST_COMPONENTS, _MERGED_COMPONENTS = 4096, 64


def initial_belief(model: Model, key: PRNGKeyArray) -> Belief:
    """The distribution of the first state, before any observation."""
    prior = initial_of(model)
    if isinstance(prior, Diffuse) or normal_parts(prior) is not None:
        return branching.as_mixture(prior)
    return nodes.scatter(lambda _: prior, Particles(jnp.zeros(1), jnp.zeros(1)), key)


def advance(model: Model, belief: Belief, u: PyTree, key: PRNGKeyArray) -> Belief:
    """The distribution of the next state, whose inputs are `u`.

    It is exact for Gaussian beliefs under a linear transition with normal or normal-mixture noise, and for
    particles under any Gaussian transition. Otherwise it is a quadrature rule; `key` pairs its nodes, and
    must differ from one period to the next.
    """

    def make(x: Array) -> Any:
        return transition_of(model, x, u)

    if isinstance(belief, MeshBelief):
        return move_mesh(make, belief)
    if (mixture := nodes.as_mixture(belief)) is not None:
        x = mixture.components.loc[0]
        if is_linear_mixture(make, x):
            return branching.predict(make, _with_room(mixture, len(require_parts(make(x))[0])))[0]
    first, second = jax.random.split(key)
    points = nodes.as_points(belief, first)
    if isinstance(make(points.points[0]), Gaussian):
        return GaussianMixture(
            points.log_weights, jax.vmap(lambda x: kalman.as_belief(make(x)))(points.points)
        )
    if type(points) is GridBelief:
        return _next_grid(model, points, u)
    return nodes.scatter(make, points, second)


def _with_room(mixture: GaussianMixture, parts: int) -> GaussianMixture:
    count = len(mixture.log_weights)
    if parts == 1 or count * parts <= _MOST_COMPONENTS or count <= _MERGED_COMPONENTS:
        return mixture
    return _merged(mixture)


def _merged(mixture: GaussianMixture) -> GaussianMixture:
    return branching.merge(mixture, branching.nearest_groups(mixture, _MERGED_COMPONENTS), _MERGED_COMPONENTS)


def _next_grid(model: Model, belief: GridBelief, u: PyTree) -> GridBelief:
    shape = operations.value_shape(observation_of(model, belief.points[0], u))
    nothing = Datum(jnp.ones(shape), jnp.zeros(shape, bool), u, None)
    return Grid(max(_GRID_POINTS, len(belief.points))).step(model, belief, nothing).state


def _linear_parts(model: Model, belief: Belief, u: PyTree) -> int:
    """The number of normals in the noise of a linear transition; zero for any other transition."""
    mixture = nodes.as_mixture(belief)
    x = jnp.zeros_like(belief.mean()) if mixture is None else mixture.components.loc[0]
    if isinstance(belief, Particles):
        x = belief.points[0]
    if not eqx.is_inexact_array(x) or not is_linear_mixture(lambda x: transition_of(model, x, u), x):
        return 0
    return len(require_parts(transition_of(model, x, u))[0])


def departure(model: Model, belief: Belief, u: PyTree) -> Belief:
    """A filter's belief in the form from which `journey` starts: a mixture of normals if it can stay one."""
    if isinstance(belief, MeshBelief) or not (parts := _linear_parts(model, belief, u)):
        return belief
    if (mixture := nodes.as_mixture(belief)) is None:
        points = nodes.as_points(belief, jax.random.key(0, impl="threefry2x32"))
        certain = jnp.zeros((len(points.points), points.points[0].size, points.points[0].size))
        mixture = GaussianMixture(points.log_weights, GaussianBelief(points.points, certain))
    count = len(mixture.log_weights)
    if parts == 1 or count >= _MERGED_COMPONENTS:
        return mixture
    # Copies fill the room that later periods need. Merging loses nothing while there are copies left.
    source = np.arange(_MERGED_COMPONENTS) % count
    mixture = jax.tree.map(lambda rows: rows[source], mixture)
    return GaussianMixture(
        mixture.log_weights - as_float(np.log(np.bincount(source)[source])), mixture.components
    )


def journey(model: Model, belief: Belief, u: PyTree, key: PRNGKeyArray, first: bool) -> tuple[Belief, Belief]:
    """The distribution of the next state, and a form of it to go on from.

    After the `first` period the latter keeps its class and its size, so that it can be a loop's carry.
    """
    if type(belief) is GridBelief:
        grid = _next_grid(model, belief, u)
        return grid, grid
    keys = jax.random.split(key)
    moved = advance(model, belief, u, keys[0])
    if isinstance(moved, MeshBelief):
        return moved, moved
    if parts := _linear_parts(model, belief, u):
        assert isinstance(moved, GaussianMixture)
        return moved, moved if parts == 1 else _merged(moved)
    points = nodes.as_points(moved, keys[1])
    return moved, nodes.equalise(points) if first else points
