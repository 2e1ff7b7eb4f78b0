"""A predictive distribution that is known only through draws."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.forecasting.law import LANDMARK_SCORES, Predictive
from jaxfilter.numerics.arrays import as_float


class SampledPredictive(Predictive):
    """The empirical distribution of each component. Only whole numbers have probabilities of their own."""

    ordered: Float[Array, "draw *value"]
    """Each component's draws, in increasing order."""
    worth: Float[Array, ""]
    """How many independent draws they equal."""
    is_discrete: bool = eqx.field(static=True)
    is_whole: bool = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.ordered.shape[1:]

    @property
    def discrete(self) -> bool:
        return self.is_discrete

    @property
    def whole(self) -> bool:
        return self.is_whole

    def mean(self) -> Float[Array, "*value"]:
        return self.ordered.mean(axis=0)

    def variance(self) -> Float[Array, "*value"]:
        return self.ordered.var(axis=0)

    def log_prob(self, y: Array, observed: Bool[Array, "*value"]) -> Float[Array, ""]:
        if not self.whole or math.prod(self.shape) > 1:
            raise NotImplementedError(
                "This forecast comes from simulated paths, so it has no density, which log_prob, scores and "
                "highest_density need. Use cdf, pit, quantile or sample."
            )
        return jnp.log(self.cdf(y) - self.cdf_below(y)).reshape(())

    def _share(self, y: Array, side: str) -> Float[Array, "*value"]:
        columns = self.ordered.reshape(len(self.ordered), -1).T
        counts = jax.vmap(lambda column, y: jnp.searchsorted(column, y, side))(columns, y.ravel())
        return jnp.where(
            jnp.isnan(self.ordered[-1]), jnp.nan, as_float(counts).reshape(self.shape) / len(self.ordered)
        )

    def cdf(self, y: Array) -> Float[Array, "*value"]:
        return self._share(y, "right")

    def cdf_below(self, y: Array) -> Float[Array, "*value"]:
        return self._share(y, "left")

    def quantiles(self, p: Float[Array, " k"]) -> Float[Array, "k *value"]:
        """The least draw at which the distribution function reaches each of `p`."""
        count = len(self.ordered)
        found = self.ordered[jnp.clip(jnp.ceil(p * count).astype(int) - 1, 0, count - 1)]
        return jnp.where(jnp.isnan(self.ordered[-1:]), jnp.nan, found)

    def landmarks(self) -> Float[Array, "landmark *value"]:
        return self.quantiles(as_float(np.vectorize(math.erfc)(-LANDMARK_SCORES / math.sqrt(2)) / 2))

    def component(self, index: Int[Array, ""]) -> "SampledPredictive":
        return SampledPredictive(self.ordered[:, index], self.worth, self.is_discrete, self.is_whole)
