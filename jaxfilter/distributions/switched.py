"""A normal value together with the regime that decides its mean and its covariance."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxfilter.distributions.base import Distribution
from jaxfilter.distributions.gaussian import MultivariateNormal, normal_cdf
from jaxfilter.distributions.traits import Traits
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.linalg import safe_sqrt
from jaxfilter.numerics.log_weights import log_sum_rows
from jaxfilter.numerics.resampling import discrete


class Switched(Distribution):
    """The vector of a normal part and then one row of `regimes`, each row with a normal of its own."""

    log_chances: Float[Array, " k"]
    locs: Float[Array, "k n"]
    covariances: Float[Array, "k n n"]
    regimes: Float[Array, "k m"]

    @property
    def event_shape(self) -> tuple[int, ...]:
        return (self.locs.shape[1] + self.regimes.shape[1],)

    @property
    def discrete(self) -> bool:
        return True

    def _name(self) -> str:
        return "Blockwise"

    def _traits(self) -> Traits:
        return Traits(atoms=True, density=False)

    def _average(self, values: Array) -> Array:
        return jnp.tensordot(jnp.exp(self.log_chances), values, 1, precision="highest")

    def _normals(self, function: Any, *rows: Array) -> Array:
        def each(loc: Array, covariance: Array, *row: Array) -> Array:
            return function(MultivariateNormal(loc, covariance), *row)

        return jax.vmap(each)(self.locs, self.covariances, *rows)

    def marginal_log_prob(self, value: Float[Array, " n"], observed: Array) -> Float[Array, ""]:
        """The log density of the `observed` components alone."""
        (x, z), (seen, known) = (jnp.split(row, [self.locs.shape[1]]) for row in (value, observed))
        logs = self.log_chances + self._normals(lambda law: law.marginal_log_prob(x, seen))
        agrees = jnp.all((self.regimes == z[None]) | ~known[None], axis=1)
        return log_sum_rows(jnp.where(agrees, logs, -jnp.inf)[:, None])[0]

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        whole = jnp.ones(self.event_shape, bool)
        return jnp.vectorize(lambda row: self.marginal_log_prob(row, whole), signature="(n)->()")(
            as_float(value)
        )

    def _marginal_cdf(self, value: Array, unrolled: bool) -> Float[Array, " n"]:
        x, z = jnp.split(value[None], [self.locs.shape[1]], axis=1)
        deviations = safe_sqrt(jnp.diagonal(self.covariances, axis1=1, axis2=2))
        return self._average(jnp.hstack([normal_cdf(x - self.locs, deviations), self.regimes <= z]))

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        count = jnp.zeros(shape[:-1]).size
        chosen = discrete.multinomial(key, jnp.exp(self.log_chances), count)
        draws = self._normals(lambda law: law.sample(count, key))[chosen, jnp.arange(count)]
        return jnp.hstack([draws, self.regimes[chosen]]).reshape(shape)

    def mean(self) -> Float[Array, " n"]:
        return self._average(jnp.hstack([self.locs, self.regimes]))

    def covariance(self) -> Float[Array, "n n"]:
        """The covariance matrix."""
        gaps = jnp.hstack([self.locs, self.regimes]) - self.mean()[None]
        within = jnp.pad(self._average(self.covariances), (0, self.regimes.shape[1]))
        return within + self._average(gaps[:, :, None] * gaps[:, None, :])

    def variance(self) -> Float[Array, " n"]:
        return jnp.diagonal(self.covariance())
