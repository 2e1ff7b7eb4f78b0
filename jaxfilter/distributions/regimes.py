"""The distribution of a regime, or of the latest few regimes of a chain."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxfilter.distributions.base import Distribution
from jaxfilter.distributions.traits import Traits
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.log_weights import safe_log
from jaxfilter.numerics.resampling import discrete


class Regimes(Distribution):
    """Whole numbers from zero with the joint probabilities `chances`, and then the certain ones `earlier`.

    `earlier` must be the previous state without its last component. The forward filter relies on that to
    sum over the few states from which each can be reached.
    """

    chances: Float[Array, "..."]
    earlier: Int[Array, " lags"] | None = None

    @property
    def counts(self) -> tuple[int, ...]:
        """How many values each component has."""
        return self.chances.shape + self.chances.shape[:1] * (
            0 if self.earlier is None else len(self.earlier)
        )

    @property
    def event_shape(self) -> tuple[int, ...]:
        return (len(self.counts),) if len(self.counts) > 1 else ()

    @property
    def dtype(self) -> Any:
        """The type of a value."""
        return jnp.int32

    @property
    def discrete(self) -> bool:
        return True

    def _name(self) -> str:
        return "Categorical"

    def _traits(self) -> Traits:
        return super()._traits()._replace(whole=True, non_negative=True, fixed_support=True)

    def every_value(self) -> Int[np.ndarray, "k n"]:
        """All combinations, whatever `earlier` is."""
        return np.array(list(np.ndindex(self.counts)), np.int32)

    def _possible(self) -> Int[Array, "m n"]:
        drawn = jnp.asarray(list(np.ndindex(self.chances.shape)), jnp.int32)
        if self.earlier is None:
            return drawn
        return jnp.hstack([drawn, jnp.tile(self.earlier.astype(jnp.int32), (len(drawn), 1))])

    def _average(self, values: Array) -> Array:
        return jnp.tensordot(self.chances.ravel(), as_float(values), 1, precision="highest")

    def _against(self, value: ArrayLike) -> list[Array]:
        """The possible values along a first axis and the given ones, with the components last."""
        value = as_float(value) if self.event_shape else as_float(value)[..., None]
        possible = self._possible().reshape(self.chances.size, *[1] * (value.ndim - 1), -1)
        return jnp.broadcast_arrays(possible, value[None])

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        return safe_log(self._average(jnp.equal(*self._against(value)).all(axis=-1)))

    def marginal_log_prob(self, value: Array, observed: Array) -> Float[Array, ""]:
        """The log probability of the `observed` components alone."""
        agrees = jnp.equal(*self._against(value)) | ~observed.reshape(1, -1)
        return safe_log(self._average(agrees.all(axis=-1)))

    def _marginal_cdf(self, value: Array, unrolled: bool) -> Float[Array, "..."]:
        return self._average(jnp.less_equal(*self._against(value))).reshape(jnp.shape(value))

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Int[Array, "..."]:
        count = math.prod(shape) // len(self.counts)
        return self._possible()[discrete.multinomial(key, self.chances.ravel(), count)].reshape(shape)

    def mean(self) -> Float[Array, "..."]:
        return self._average(self._possible()).reshape(self.event_shape)

    def covariance(self) -> Float[Array, "n n"]:
        """The covariance matrix."""
        gaps = self._possible() - self.mean().reshape(1, -1)
        return self._average(gaps[:, :, None] * gaps[:, None, :])

    def variance(self) -> Float[Array, "..."]:
        return jnp.diagonal(self.covariance()).reshape(self.event_shape)
