"""The distribution of a logged series on its original scale."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.forecasting.law import Predictive, each_component, frozen
from jaxfilter.forecasting.panels import Panels
from jaxfilter.forecasting.predictive import NormalPredictive

# An integral whose outermost panels hold more than this share of it is taken to diverge.
_DIVERGENT = 1e-3


class Exponentiated(Predictive):
    """The distribution of exp(factor * value), for a continuous value and a positive factor."""

    base: Predictive
    factor: Float[Array, ""]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.base.shape

    @property
    def has_marginals(self) -> bool:
        return self.base.has_marginals

    def _log_moment(self, power: int) -> Float[Array, "*value"]:
        return each_component(lambda law: _cumulant(law, power * self.factor), self.base)

    def mean(self) -> Float[Array, "*value"]:
        return jnp.exp(self._log_moment(1))

    def variance(self) -> Float[Array, "*value"]:
        first, second = self._log_moment(1), self._log_moment(2)
        variance = jnp.exp(2 * first) * jnp.expm1(jnp.maximum(second - 2 * first, 0.0))
        return jnp.where(second == jnp.inf, jnp.inf, variance)

    def log_prob(self, y: Array, observed: Bool[Array, "*value"]) -> Float[Array, ""]:
        logs = jnp.log(jnp.where(y > 0, y, 1.0))
        stretch = jnp.sum(jnp.where(observed, logs + jnp.log(self.factor), 0.0))
        found = self.base.log_prob(logs / self.factor, observed) - stretch
        return jnp.where(jnp.any(observed & (y <= 0)), -jnp.inf, found)

    def cdf(self, y: Array) -> Float[Array, "*value"]:
        return jnp.where(y > 0, self.base.cdf(jnp.log(jnp.where(y > 0, y, 1.0)) / self.factor), 0.0)

    def landmarks(self) -> Float[Array, "landmark *value"]:
        found = jnp.exp(frozen(self.factor) * self.base.landmarks())
        # The lowest is the end of the support, where the density may be steep.
        return jnp.minimum(found, jnp.finfo(found.dtype).max ** 0.5).at[0].set(0.0)

    def component(self, index: Int[Array, ""]) -> "Exponentiated":
        return Exponentiated(self.base.component(index), self.factor)


def _cumulant(law: Predictive, rate: Float[Array, ""]) -> Float[Array, ""]:
    """The log of the mean of exp(rate * value), for a scalar."""
    if isinstance(law, NormalPredictive):
        weights, locs, deviations = law.parts()
        exponents = rate * locs + (rate * deviations) ** 2 / 2
        top = frozen(jnp.max(jnp.where(weights > 0, exponents, -jnp.inf)))
        return top + jnp.log(jnp.sum(weights * jnp.exp(jnp.minimum(exponents - top, 0.0))))
    if not law.has_marginals:
        return jnp.array(jnp.nan)
    panels = Panels.of(law, tilt=rate)
    total, outermost = jnp.sum(panels.masses), panels.masses[-1]
    diverges = jnp.isinf(total) | (outermost > _DIVERGENT * total)
    found = rate * panels.axis.centre + jnp.log(total)
    return jnp.where(diverges, jnp.inf, jnp.where(total > 0, found, jnp.nan))
