"""The distribution of an observation or of the next state, given a belief about the state."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxfilter.beliefs import branching, kalman
from jaxfilter.beliefs.base import Belief
from jaxfilter.beliefs.conditional_mixture import RegimeMixture
from jaxfilter.beliefs.gaussian import GaussianBelief, GaussianMixture
from jaxfilter.beliefs.particles import Particles
from jaxfilter.beliefs.tangent import TangentMixture
from jaxfilter.core.model import Model, initial_of, observation_of, transition_of
from jaxfilter.core.opt_in.conditionally_gaussian import LatentMarkov
from jaxfilter.distributions import circular, marginals, operations, support
from jaxfilter.distributions.base import Turn
from jaxfilter.distributions.gaussian import MultivariateNormal, normal_cdf
from jaxfilter.distributions.normal_mixtures import is_linear_mixture
from jaxfilter.forecasting import nodes
from jaxfilter.forecasting.law import Predictive, rough_quantiles
from jaxfilter.forecasting.mesh_law import MeshPredictive
from jaxfilter.numerics import linalg
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.log_weights import in_support

Equation = Callable[[Model, Array, PyTree], Any]
"""`transition_of` or `observation_of`."""


class NormalPredictive(Predictive):
    """A mixture of normals, in closed form."""

    mixture: GaussianMixture

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mixture.components.loc.shape[1:]

    def _where_proper(self, values: Array) -> Array:
        return jnp.where(jnp.isinf(self.mixture.variance()), jnp.nan, values)

    def parts(self) -> tuple[Float[Array, " k"], Float[Array, "k *value"], Float[Array, "k *value"]]:
        """The weight, the mean and the deviation of each normal."""
        each = self.mixture.components
        variances = jnp.maximum(jnp.diagonal(each.covariance, axis1=1, axis2=2), 0.0).reshape(each.loc.shape)
        return self.mixture.weights, jax.vmap(self._where_proper)(each.loc), linalg.safe_sqrt(variances)

    def mean(self) -> Float[Array, "*value"]:
        return self._where_proper(self.mixture.mean())

    def variance(self) -> Float[Array, "*value"]:
        return self._where_proper(self.mixture.variance())

    def log_prob(self, y: Array, observed: Bool[Array, "*value"]) -> Float[Array, ""]:
        def each(part: GaussianBelief) -> Float[Array, ""]:
            return MultivariateNormal(part.loc.ravel(), part.covariance).marginal_log_prob(
                y.ravel(), observed.ravel()
            )

        total = logsumexp(self.mixture.log_weights + jax.vmap(each)(self.mixture.components))
        return jnp.where(jnp.any(observed & jnp.isinf(self.mixture.variance())), jnp.nan, total)

    def cdf(self, y: Array) -> Float[Array, "*value"]:
        weights, locs, deviations = self.parts()
        return jnp.minimum(_average(weights, normal_cdf(y[None] - locs, deviations)), 1.0)

    def landmarks(self) -> Float[Array, "landmark *value"]:
        return rough_quantiles(*self.parts())

    def component(self, index: Int[Array, ""]) -> "NormalPredictive":
        _, locs, deviations = self.parts()
        parts = GaussianBelief(locs[:, index], deviations[:, index, None, None] ** 2)
        return NormalPredictive(GaussianMixture(self.mixture.log_weights, parts))


class NodePredictive(Predictive):
    """One of the model's distributions, averaged over weighted states.

    What that distribution does not offer, such as a distribution function, is taken from draws.
    """

    model: Model
    u: PyTree
    states: Particles
    key: PRNGKeyArray
    equation: Equation = eqx.field(static=True)

    def _law(self, x: Array) -> Any:
        return self.equation(self.model, x, self.u)

    @property
    def _example(self) -> Any:
        return self._law(self.states.points[0])

    @property
    def shape(self) -> tuple[int, ...]:
        return operations.value_shape(self._example)

    @property
    def discrete(self) -> bool:
        return support.is_discrete(self._example)

    @property
    def whole(self) -> bool:
        return support.traits(self._example).whole

    @property
    def has_marginals(self) -> bool:
        return operations.allows_partial(self._example) or math.prod(self.shape) == 1

    @property
    def turn(self) -> Turn | None:
        if (example := circular.turn(self._example)) is None:
            return None
        turns: Any = jax.vmap(lambda x: circular.turn(self._law(x)))(self.states.points)
        return _average(self.states.weights, turns[0]), example[1]

    def _each(self, exact: Callable[[Any], Array], of_draws: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Weights, and `exact` of the distribution at each state or else `of_draws` of draws from them."""
        shape = self.shape
        try:
            values = jax.vmap(lambda x: jnp.broadcast_to(exact(self._law(x)), shape))(self.states.points)
        except NotImplementedError:
            draws = nodes.scatter(self._law, self.states, self.key)
            return draws.weights, as_float(jax.vmap(of_draws)(draws.points))
        return self.states.weights, as_float(values)

    def mean(self) -> Float[Array, "*value"]:
        weights, means = self._each(marginals.mean, lambda draw: draw)
        if (turn := self.turn) is None:
            return _average(weights, means)
        means = circular.gathered(means, weights.reshape(-1, *[1] * len(self.shape)), turn[1])
        return circular.nearest(_average(weights, means), turn[0] + turn[1] / 2, turn[1])

    def variance(self) -> Float[Array, "*value"]:
        mean, period = self.mean(), circular.period(self._example)

        def square(value: Array) -> Array:
            return ((value if period is None else circular.nearest(value, mean, period)) - mean) ** 2

        return _average(
            *self._each(lambda law: marginals.variance(law) + square(marginals.mean(law)), square)
        )

    def locate(self, y: Array) -> tuple[Float[Array, "*value"], Float[Array, "*value"]]:
        if (period := circular.period(self._example)) is None:
            return super().locate(y)
        mean = self.mean()
        y, opposite = circular.nearest(y, mean, period), mean - period / 2

        def level(law: Any) -> Array:
            start = jnp.where(period > 0, marginals.cdf(law, opposite, unrolled=True), 0.0)
            return marginals.cdf(law, y, unrolled=True) - start

        return y, _average(*self._each(level, lambda draw: circular.nearest(draw, mean, period) <= y))

    def log_prob(self, y: Array, observed: Bool[Array, "*value"]) -> Float[Array, ""]:
        densities = jax.vmap(lambda x: operations.log_density(self._law(x), y, observed))(self.states.points)
        terms = self.states.log_weights + densities
        # Outside the support every term is minus infinity, where logsumexp has no gradient.
        outside = jnp.all(terms == -jnp.inf)
        total = jnp.where(outside, -jnp.inf, logsumexp(jnp.where(outside, 0.0, terms)))
        return total if self.has_marginals else jnp.where(jnp.all(observed), total, jnp.nan)

    def cdf(self, y: Array) -> Float[Array, "*value"]:
        y = jnp.floor(y) if self.whole else y
        return jnp.clip(
            _average(*self._each(lambda law: marginals.cdf(law, y), lambda draw: draw <= y)), 0, 1
        )

    def cdf_below(self, y: Array) -> Float[Array, "*value"]:
        if not self.discrete:
            return self.cdf(y)
        if self.whole:
            return self.cdf(jnp.ceil(y) - 1)
        below = self._each(lambda law: marginals.cdf_below(law, y), lambda draw: draw < y)
        return jnp.clip(_average(*below), 0, 1)

    def landmarks(self) -> Float[Array, "landmark *value"]:
        found = jax.vmap(lambda x: operations.centre_and_spread(self._law(x)))(self.states.points)
        return rough_quantiles(self.states.weights, *found)


def _average(weights: Float[Array, " n"], values: Array) -> Array:
    """The weighted mean, in which a state of no weight counts for nothing, whatever its value."""
    weights = weights.reshape(-1, *[1] * (values.ndim - 1))
    return jnp.sum(weights * jnp.where(weights == 0, 0.0, values), axis=0)


def observe(model: Model, belief: Belief, u: PyTree, key: PRNGKeyArray) -> Predictive:
    """The distribution of the observation with inputs `u`, when its state is distributed as `belief`.

    It is exact for a Gaussian belief and a linear observation with normal or normal-mixture noise, and
    otherwise a quadrature rule, whose nodes `key` arranges.
    """
    if isinstance(belief, RegimeMixture) and isinstance(model, LatentMarkov):

        def given(part: GaussianBelief, z: Array) -> GaussianBelief:
            def make(x: Array) -> Any:
                return operations.canonical(model.observation_given(x, model._typed(z), u))

            return kalman.image(part, kalman.affine_form(make, part.loc.shape), make(part.loc).loc.shape)

        parts = jax.vmap(given)(belief.linear().components, belief.latent)
        return NormalPredictive(GaussianMixture(belief.log_weights, parts))
    return through(observation_of, model, belief, u, key)


def next_state(model: Model, belief: Belief, u: PyTree, key: PRNGKeyArray) -> Predictive:
    """The same for the state one period after `belief`. It has a density even if the belief has none."""
    return through(transition_of, model, belief, u, key)


def first_state(model: Model, key: PRNGKeyArray) -> Predictive:
    """The same for the first state."""
    nothing = Particles(jnp.zeros(1), jnp.zeros(1))
    return NodePredictive(model, None, nothing, key, lambda model, x, u: initial_of(model))


def through(equation: Equation, model: Model, belief: Belief, u: PyTree, key: PRNGKeyArray) -> Predictive:
    """The distribution of a draw from `equation`, when its argument is distributed as `belief`."""

    def make(x: Array) -> Any:
        return equation(model, x, u)

    if isinstance(belief, TangentMixture):
        return NormalPredictive(belief.image(make))
    if (mixture := belief._as_mixture()) is not None:
        x = mixture.components.loc[0]
        if is_linear_mixture(make, x):
            log_weights, parts = branching.tangent_parts(make, x)
            shape = operations.value_shape(make(x))

            def split(state: GaussianBelief) -> PyTree:
                return log_weights, jax.vmap(lambda part: kalman.image(state, part, shape))(parts)

            return NormalPredictive(branching.branch(mixture, split)[0])
    first, second = jax.random.split(key)
    states = nodes.as_points(belief, first)
    states = Particles(states.log_weights, in_support(states.points, states.log_weights))
    law = NodePredictive(model, u, states, second, equation)
    if belief._dense:
        return MeshPredictive(belief._image(make), (law.mean(), law.variance()))
    return law
