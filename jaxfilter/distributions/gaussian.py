"""The two forms to which the library reduces every Gaussian distribution, and the diffuse prior."""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxfilter.distributions.base import Distribution
from jaxfilter.distributions.traits import WHOLE_LINE, Traits
from jaxfilter.numerics import linalg, noise
from jaxfilter.numerics.arrays import as_float

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


def normal_cdf(errors: Array, deviations: Array) -> Array:
    """The distribution function of a centred normal, whose deviation may be zero."""
    certain = deviations == 0
    return jnp.where(certain, jnp.heaviside(errors, 1.0), ndtr(errors / jnp.where(certain, 1.0, deviations)))


class Gaussian(Distribution):
    """A Gaussian distribution over a scalar or a vector."""

    loc: eqx.AbstractVar[Float[Array, "..."]]

    @abc.abstractmethod
    def covariance(self) -> Float[Array, "n n"]:
        """The covariance matrix; a scalar counts as a vector of one."""

    @abc.abstractmethod
    def from_standard(self, z: Float[Array, "..."]) -> Float[Array, "..."]:
        """Turn standard normal noise of the shape of one value into a draw."""

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        z = noise.normal(key, shape).reshape(-1, *self.loc.shape)
        return jax.vmap(self.from_standard)(z).reshape(shape)

    def _name(self) -> str:
        return "Normal"

    def _traits(self) -> Traits:
        return WHOLE_LINE._replace(normal_mixture=True, smooth=True)

    def _marginal_cdf(self, value: Array, unrolled: bool) -> Float[Array, "..."]:
        value, loc, deviation = jnp.broadcast_arrays(value, self.loc, linalg.safe_sqrt(self.variance()))
        return normal_cdf(value - loc, deviation)

    def mean(self) -> Float[Array, "..."]:
        return self.loc


class IndependentNormal(Gaussian):
    """Independent normal components, whose scales may be zero."""

    loc: Float[Array, "..."]
    scale: Float[Array, "..."]

    def __init__(self, loc: ArrayLike, scale: ArrayLike) -> None:
        shape = jnp.broadcast_shapes(as_float(loc).shape, as_float(scale).shape)
        self.loc = jnp.broadcast_to(as_float(loc), shape)
        self.scale = jnp.broadcast_to(as_float(scale), shape)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.loc.shape

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        # XLA simplifies the reciprocal and the logarithm of an exponential, the usual form of a volatility.
        z = (as_float(value) - self.loc) * (1 / self.scale)
        return -0.5 * z * z - (jnp.log(self.scale) + HALF_LOG_TWO_PI)

    def cdf(self, value: ArrayLike) -> Float[Array, "..."]:
        return ndtr((as_float(value) - self.loc) / self.scale)

    def survival_function(self, value: ArrayLike) -> Float[Array, "..."]:
        return ndtr((self.loc - as_float(value)) / self.scale)

    def quantile(self, value: ArrayLike) -> Float[Array, "..."]:
        return self.from_standard(noise.normal_quantile(as_float(value)))

    def from_standard(self, z: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.loc + self.scale * z

    def variance(self) -> Float[Array, "..."]:
        return self.scale**2

    def covariance(self) -> Float[Array, "n n"]:
        return jnp.diag(self.variance().ravel())


class MultivariateNormal(Gaussian):
    """A normal vector given by its mean and its covariance matrix.

    The matrix may be singular: such a distribution can be sampled and used by `Kalman`, but has no density.

    Args:
        loc: The mean.
        covariance: A symmetric positive semi-definite matrix.

    Example:
        >>> from jaxfilter import distributions as dist
        >>> print(dist.MultivariateNormal([0.0, 0.0], [[4.0, 1.0], [1.0, 1.0]]).stddev())
        [2. 1.]
    """

    loc: Float[Array, " n"]
    _covariance: Float[Array, "n n"]

    def __init__(self, loc: ArrayLike, covariance: ArrayLike) -> None:
        loc, covariance = as_float(loc), as_float(covariance)
        if (
            covariance.shape != covariance.shape[:1] * 2
            or not covariance.ndim
            or loc.shape
            not in (
                (),
                covariance.shape[:1],
            )
        ):
            raise ValueError(
                "MultivariateNormal needs a mean of shape (n,) and a covariance of shape (n, n), "
                f"not {loc.shape} and {covariance.shape}."
            )
        self.loc = jnp.broadcast_to(loc, covariance.shape[:1])
        self._covariance = linalg.symmetrise(covariance)

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self.loc.shape

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        everything = jnp.ones(self.event_shape, bool)
        return jnp.vectorize(lambda v: self.marginal_log_prob(v, everything), signature="(n)->()")(
            as_float(value)
        )

    def marginal_log_prob(self, value: Float[Array, " n"], observed: Bool[Array, " n"]) -> Float[Array, ""]:
        """The log density of the `observed` components alone."""
        lower, pivots = linalg.ldl(linalg.restrict(self._covariance, observed))
        errors = linalg.solve_unit_lower(lower, jnp.where(observed, value - self.loc, 0.0)[:, None])[:, 0]
        return -0.5 * jnp.sum(errors**2 / pivots + jnp.log(pivots)) - HALF_LOG_TWO_PI * jnp.sum(observed)

    def from_standard(self, z: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.loc + linalg.matvec(linalg.square_root(self._covariance), z)

    def variance(self) -> Float[Array, " n"]:
        return jnp.diagonal(self._covariance)

    def covariance(self) -> Float[Array, "n n"]:
        return self._covariance


class Diffuse(Distribution):
    """A flat prior on the first state, or on some of its components.

    `Diffuse()` is flat on a scalar and `Diffuse(jnp.zeros(3))` on a vector. The likelihood is conditional on
    the observations that identify the flat components. Gaussian filters and `Laplace` take any flat prior.
    The others take one on a scalar state with a scalar observation that is linear in it.
    See Durbin and Koopman (2012, chapter 5).

    Args:
        loc: The mean of the Gaussian components, and where `simulate` starts the flat ones. No likelihood
            depends on the latter.
        covariance: A matrix whose entries for the Gaussian components are their covariance.
        flat: Whether each component is flat; by default all are.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> from jaxfilter import distributions as dist
        >>> model = jf.models.ScalarLinear(None, 1.0, 0.5, 1.0, start=dist.Diffuse())
        >>> print(np.asarray(jf.filter(model, [300.0, 300.0]).mean).round(1))  # not pulled towards zero
        [300. 300.]
    """

    loc: Float[Array, "..."]
    proper_covariance: Float[Array, "n n"]
    flat: Bool[Array, " n"]

    def __init__(
        self, loc: ArrayLike = 0.0, covariance: ArrayLike | None = None, flat: ArrayLike | None = None
    ) -> None:
        if (covariance is None) != (flat is None):
            raise ValueError("A partly flat prior needs both `covariance` and `flat`.")
        self.loc = as_float(loc)
        size = self.loc.size
        self.flat = jnp.ones(size, bool) if flat is None else jnp.asarray(flat, bool)
        matrix = jnp.zeros((size, size)) if covariance is None else as_float(covariance)
        if self.flat.shape != (size,) or matrix.shape != (size, size):
            raise ValueError(
                f"Diffuse with {size} components needs `flat` of shape ({size},) and `covariance` of shape "
                f"({size}, {size}), not {self.flat.shape} and {matrix.shape}."
            )
        self.proper_covariance = jnp.where(self.flat[:, None] | self.flat[None, :], 0.0, matrix)

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self.loc.shape

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        """The log density of the Gaussian components; the flat ones add nothing."""
        value = as_float(value)
        leading = value.shape[: value.ndim - self.loc.ndim]
        rows = value.reshape(-1, self.loc.size)
        return jax.vmap(lambda row: self._proper().marginal_log_prob(row, ~self.flat))(rows).reshape(leading)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        return self._proper().sample(math.prod(shape) // self.loc.size, key).reshape(shape)

    def _traits(self) -> Traits:
        return WHOLE_LINE

    def _proper(self) -> MultivariateNormal:
        return MultivariateNormal(self.loc.ravel(), self.proper_covariance)
