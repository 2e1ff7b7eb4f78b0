"""The distribution of an observation whose error is masses on a grid (Ng 2012, equation 3.22)."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxfilter.core.model import Model
from jaxfilter.core.structure import Law, Structure, has_point_errors
from jaxfilter.filters.error_grid.roots import Measurement, Roots, find_roots
from jaxfilter.filters.error_grid.rule import Rule, own_grid
from jaxfilter.forecasting.law import Predictive
from jaxfilter.numerics.log_weights import log_sum_rows

# Searching for more roots costs little when each meets only one density.
_MOST_ROOTS = 4


class RootPredictive(Predictive):
    """Given the state such an observation has no density. It takes one from the state's, at the roots."""

    model: Model
    u: PyTree
    state: Predictive
    """The distribution of the state at the same time."""
    nodes: Predictive
    """The same law as a sum over states, which gives the moments."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.nodes.shape

    @property
    def has_marginals(self) -> bool:
        return self.shape in ((), (1,))

    def mean(self) -> Float[Array, "*value"]:
        return self.nodes.mean()

    def variance(self) -> Float[Array, "*value"]:
        return self.nodes.variance()

    def landmarks(self) -> Float[Array, "landmark *value"]:
        return self.nodes.landmarks()

    def _solved(self, y: Array) -> tuple[Measurement, Rule, Roots, Float[Array, " d"]]:
        measure = Measurement(self.model, self.u, self.state.shape)
        rule, marks = own_grid(measure.law()), self.state.landmarks()
        assert rule is not None
        middle = len(marks) // 2
        centre, spread = marks[middle].ravel(), (marks[middle + 1] - marks[middle - 1]).ravel()
        return measure, rule, find_roots(measure, y.ravel(), rule.errors, centre, spread, _MOST_ROOTS), centre

    def log_prob(self, y: Array, observed: Bool[Array, "*value"]) -> Float[Array, ""]:
        _, rule, roots, _ = self._solved(y)
        whole = jnp.ones(self.state.shape, bool)
        densities = jax.vmap(lambda x: self.state.log_prob(x, whole))(roots.points.reshape(-1, *whole.shape))
        total = log_sum_rows(((rule.log_masses[None] + roots.log_stretch).ravel() + densities)[:, None])[0]
        return jnp.where(jnp.all(observed), total, jnp.where(jnp.any(observed), jnp.nan, 0.0))

    def cdf(self, y: Array) -> Float[Array, "*value"]:
        if not self.has_marginals:
            return self.nodes.cdf(y)
        measure, rule, roots, centre = self._solved(y)

        def given(error: Float[Array, " 1"], points: Float[Array, "k 1"], exist: Bool[Array, " k"]) -> Array:
            """The chance of the states below y: an interval ends where the measurement rises through y."""
            slopes = jax.vmap(jax.grad(lambda x: measure(x, error)[0]))(points)[:, 0]
            signs = jnp.where(exist, jnp.sign(lax.stop_gradient(slopes)), 0.0)
            levels = jax.vmap(self.state.cdf)(points.reshape(-1, *self.state.shape)).ravel()
            last = signs[jnp.argmax(jnp.where(exist, points[:, 0], -jnp.inf))]
            beyond = jnp.where(exist.any(), last < 0, measure(centre, error)[0] <= y.reshape(()))
            return jnp.sum(signs * levels) + beyond

        each = jax.vmap(given, (0, 1, 1))(rule.errors, roots.points, roots.log_stretch > -jnp.inf)
        return jnp.clip(jnp.sum(jnp.exp(rule.log_masses) * each), 0, 1).reshape(self.shape)


def observed_law(structure: Structure) -> Law:
    """The facts about an observation's forecast, which is continuous even if its error is masses."""
    law = structure.observation
    return dataclasses.replace(law, discrete=False) if has_point_errors(structure) else law


def with_density(
    law: Predictive, model: Model, structure: Structure, u: PyTree, state: Callable[[], Predictive]
) -> Predictive:
    """An observation's `law`, completed by the distribution of its `state` if its error is masses."""
    return RootPredictive(model, u, state(), law) if has_point_errors(structure) else law
