"""The distribution of one observation, given a belief about its state."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp, ndtr
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxfilter.core.beliefs import Belief, GaussianBelief, GaussianMixture, Particles
from jaxfilter.core.interface import Datum
from jaxfilter.core.model import Model, observation_of
from jaxfilter.distributions import linalg, operations, support
from jaxfilter.distributions.base import as_float
from jaxfilter.distributions.gaussian import Gaussian, MultivariateNormal
from jaxfilter.filters import gaussian, mixtures
from jaxfilter.forecasting import nodes


class Predictive(eqx.Module):
    """The distribution of one observation. Whatever depends on a flat direction of the state is NaN."""

    @abc.abstractmethod
    def mean(self) -> Float[Array, "*observation"]:
        """The mean."""

    @abc.abstractmethod
    def variance(self) -> Float[Array, "*observation"]:
        """The variance of each component."""

    @abc.abstractmethod
    def log_prob(self, y: Array, observed: Bool[Array, "*observation"]) -> Float[Array, ""]:
        """The joint log density of the `observed` components of y. The others must be finite."""

    @abc.abstractmethod
    def cdf(self, y: Array) -> Float[Array, "*observation"]:
        """The chance that each component is at most its entry of y."""

    def cdf_below(self, y: Array) -> Float[Array, "*observation"]:
        """The chance that each component is less than its entry of y, which differs from `cdf` for counts."""
        return self.cdf(y)

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, count: int) -> Array:
        """Independent draws."""


class NormalPredictive(Predictive):
    """A mixture of normals, in closed form."""

    mixture: GaussianMixture

    def _where_proper(self, values: Array) -> Array:
        return jnp.where(jnp.isinf(self.mixture.variance()), jnp.nan, values)

    def mean(self) -> Float[Array, "*observation"]:
        return self._where_proper(self.mixture.mean())

    def variance(self) -> Float[Array, "*observation"]:
        return self._where_proper(self.mixture.variance())

    def log_prob(self, y: Array, observed: Bool[Array, "*observation"]) -> Float[Array, ""]:
        def each(part: GaussianBelief) -> Float[Array, ""]:
            return MultivariateNormal(part.loc.ravel(), part.covariance).marginal_log_prob(
                y.ravel(), observed.ravel()
            )

        total = logsumexp(self.mixture.log_weights + jax.vmap(each)(self.mixture.components))
        return jnp.where(jnp.any(observed & jnp.isinf(self.mixture.variance())), jnp.nan, total)

    def cdf(self, y: Array) -> Float[Array, "*observation"]:
        def each(part: GaussianBelief) -> Array:
            return ndtr((y - part.loc) / jnp.sqrt(jnp.diagonal(part.covariance)).reshape(part.loc.shape))

        return self._where_proper(_average(self.mixture.weights, jax.vmap(each)(self.mixture.components)))

    def sample(self, key: PRNGKeyArray, count: int) -> Array:
        return jax.vmap(self._where_proper)(self.mixture.sample(key, count))


class NodePredictive(Predictive):
    """The model's observation distribution, averaged over weighted states.

    What that distribution does not offer, such as a distribution function, is taken from one draw a state.
    """

    model: Model
    u: PyTree
    states: Particles
    key: PRNGKeyArray

    def _law(self, x: Array) -> Any:
        return observation_of(self.model, x, self.u)

    def _each(self, exact: Callable[[Any], Array], of_draws: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Weights, and `exact` of the distribution at each state or else `of_draws` of draws from them."""
        shape = operations.value_shape(self._law(self.states.points[0]))
        try:
            values = jax.vmap(lambda x: jnp.broadcast_to(exact(self._law(x)), shape))(self.states.points)
        except NotImplementedError:
            draws = nodes.scatter(self._law, self.states, self.key)
            return draws.weights, as_float(jax.vmap(of_draws)(draws.points))
        return self.states.weights, as_float(values)

    def mean(self) -> Float[Array, "*observation"]:
        return _average(*self._each(lambda law: law.mean(), lambda draw: draw))

    def variance(self) -> Float[Array, "*observation"]:
        mean = self.mean()
        return _average(
            *self._each(
                lambda law: law.variance() + (law.mean() - mean) ** 2, lambda draw: (draw - mean) ** 2
            )
        )

    def log_prob(self, y: Array, observed: Bool[Array, "*observation"]) -> Float[Array, ""]:
        densities = Datum(y, observed, self.u, None).log_densities(self.model, self.states.points)
        return logsumexp(self.states.log_weights + densities)

    def cdf(self, y: Array) -> Float[Array, "*observation"]:
        return jnp.clip(
            _average(*self._each(lambda law: _marginal_cdf(law, y), lambda draw: draw <= y)), 0, 1
        )

    def cdf_below(self, y: Array) -> Float[Array, "*observation"]:
        if not support.is_discrete(self._law(self.states.points[0])):
            return self.cdf(y)

        def below(law: Any) -> Array:
            return _marginal_cdf(law, y) - jnp.exp(operations.log_prob(law, y))

        return jnp.clip(_average(*self._each(below, lambda draw: draw < y)), 0, 1)

    def sample(self, key: PRNGKeyArray, count: int) -> Array:
        first, second = jax.random.split(key)
        return operations.draw_each(self._law, self.states.sample(first, count), second)[0]


def _average(weights: Float[Array, " n"], values: Array) -> Array:
    """The weighted mean, in which a state of no weight counts for nothing, whatever its value."""
    weights = weights.reshape(-1, *[1] * (values.ndim - 1))
    return jnp.sum(weights * jnp.where(weights == 0, 0.0, values), axis=0)


def _marginal_cdf(law: Any, y: Array) -> Array:
    if isinstance(law, Gaussian):
        return ndtr((y - law.loc) / jnp.sqrt(law.variance()))
    if tuple(law.event_shape):
        raise NotImplementedError
    return law.cdf(y)


def observe(model: Model, belief: Belief, u: PyTree, key: PRNGKeyArray) -> Predictive:
    """The distribution of the observation with inputs `u`, when its state is distributed as `belief`.

    It is exact for a Gaussian belief and a linear observation with normal or normal-mixture noise, and
    otherwise a quadrature rule, whose nodes `key` arranges.
    """

    def make(x: Array) -> Any:
        return observation_of(model, x, u)

    if (mixture := nodes.as_mixture(belief)) is not None:
        x = mixture.components.loc[0]
        if mixtures.is_linear_mixture(make, x):
            log_weights, parts = mixtures.tangent_parts(make, x)
            shape = operations.value_shape(make(x))

            def split(state: GaussianBelief) -> PyTree:
                return log_weights, jax.vmap(lambda part: _image(state, part, shape))(parts)

            return NormalPredictive(mixtures.branch(mixture, split)[0])
    first, second = jax.random.split(key)
    return NodePredictive(model, u, nodes.as_points(belief, first), second)


def _image(state: GaussianBelief, law: gaussian.Affine, shape: tuple[int, ...]) -> GaussianBelief:
    """The distribution of a linear observation, which is flat where it sees a flat direction."""
    loc = law.offset + linalg.matvec(law.matrix, state.loc.ravel())
    covariance = linalg.matmul(linalg.matmul(law.matrix, state.covariance), law.matrix.T) + law.noise
    flat = None
    if (directions := state.diffuse) is not None:
        sees = jax.vmap(lambda row: gaussian.identify(directions, row, jnp.array(True))[0])(law.matrix)
        flat = jnp.diag(sees.astype(float))
    return GaussianBelief(loc.reshape(shape), covariance, flat)
