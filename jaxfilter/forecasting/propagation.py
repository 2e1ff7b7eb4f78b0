"""Moves a belief on by one period with no observation, in closed form where the model allows."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxfilter.core.beliefs import Belief, GaussianMixture, GridBelief, Particles
from jaxfilter.core.interface import Datum
from jaxfilter.core.model import Model, initial_of, observation_of, transition_of
from jaxfilter.distributions import operations
from jaxfilter.distributions.gaussian import Diffuse, Gaussian
from jaxfilter.filters import gaussian, mixtures
from jaxfilter.filters.grid import Grid
from jaxfilter.forecasting import nodes

# A predicted grid is finer than a filter's, because the observation may be much sharper than the prediction.
_GRID_POINTS = 512
# A mixture that would grow beyond this is first merged down to the smaller size.
_MOST_COMPONENTS, _MERGED_COMPONENTS = 4096, 64


def initial_belief(model: Model, key: PRNGKeyArray) -> Belief:
    """The distribution of the first state, before any observation."""
    prior = initial_of(model)
    if isinstance(prior, Diffuse) or mixtures.normal_parts(prior) is not None:
        return mixtures.as_mixture(prior)
    return nodes.scatter(lambda _: prior, Particles(jnp.zeros(1), jnp.zeros(1)), key)


def advance(model: Model, belief: Belief, u: PyTree, key: PRNGKeyArray) -> Belief:
    """The distribution of the next state, whose inputs are `u`.

    It is exact for Gaussian beliefs under a linear transition with normal or normal-mixture noise, and for
    particles under any Gaussian transition. Otherwise it is a quadrature rule; `key` pairs its nodes, and
    must differ from one period to the next. The class and the size of the result depend only on the model
    and on those of `belief`. They settle after a few periods.
    """

    def make(x: Array) -> Any:
        return transition_of(model, x, u)

    if (mixture := nodes.as_mixture(belief)) is not None:
        x = mixture.components.loc[0]
        if mixtures.is_linear_mixture(make, x):
            return mixtures.predict(make, _with_room(mixture, len(mixtures.require_parts(make(x))[0])))[0]
    first, second = jax.random.split(key)
    points = nodes.as_points(belief, first)
    if isinstance(make(points.points[0]), Gaussian):
        return GaussianMixture(
            points.log_weights, jax.vmap(lambda x: gaussian.as_belief(make(x)))(points.points)
        )
    if type(points) is GridBelief:  # an even grid, which the uneven meshes of subclasses are not
        return _next_grid(model, points, u)
    return nodes.scatter(make, points, second)


def _with_room(mixture: GaussianMixture, parts: int) -> GaussianMixture:
    count = len(mixture.log_weights)
    if parts == 1 or count * parts <= _MOST_COMPONENTS or count <= _MERGED_COMPONENTS:
        return mixture
    return mixtures.merge(mixture, mixtures.nearest_groups(mixture, _MERGED_COMPONENTS), _MERGED_COMPONENTS)


def _next_grid(model: Model, belief: GridBelief, u: PyTree) -> GridBelief:
    shape = operations.value_shape(observation_of(model, belief.points[0], u))
    nothing = Datum(jnp.ones(shape), jnp.zeros(shape, bool), u, None)
    return Grid(max(_GRID_POINTS, len(belief.points))).step(model, belief, nothing).state
