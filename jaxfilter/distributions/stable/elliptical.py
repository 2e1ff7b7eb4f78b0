"""The elliptical (sub-Gaussian) multivariate stable distribution."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxfilter.distributions.base import Distribution
from jaxfilter.distributions.stable.checks import common_shape, concrete, require
from jaxfilter.distributions.stable.sampling import sample_positive_stable
from jaxfilter.distributions.traits import Traits, infinite_variance
from jaxfilter.numerics.arrays import as_float


def _check_coscale(coscale: ArrayLike) -> None:
    require("EllipticalStable's coscale", coscale, np.isfinite, "finite")
    matrix = concrete(coscale)
    if matrix is None:
        return
    if np.any(np.abs(matrix - matrix.mT) > 1e-5 * np.abs(matrix).max(axis=(-2, -1), keepdims=True)):
        raise ValueError("EllipticalStable's coscale must be symmetric.")
    require(
        "Each eigenvalue of EllipticalStable's coscale",
        np.linalg.eigvalsh(matrix),
        lambda e: e > 0,
        "positive",
    )


class EllipticalStable(Distribution):
    """A stable vector with elliptical contours (McCulloch 2021, section 15), for simulation.

    Its log characteristic function is `i t'loc - (t' coscale t)^(alpha / 2)`, so a projection `w'X` is
    `Stable(alpha, 0, w'loc, sqrt(w' coscale w))`. At alpha = 2 it is normal with covariance `2 coscale`. It
    has no density.

    Args:
        alpha: The tail exponent, from 0.5 to 2.
        coscale: A symmetric positive definite matrix.
        loc: The centre: a vector, or one number for all components.

    Example:
        >>> import jax
        >>> from jaxfilter import distributions as dist
        >>> law = dist.EllipticalStable(1.5, [[1.0, 0.5], [0.5, 1.0]])
        >>> law.sample(5, seed=jax.random.key(0)).shape
        (5, 2)
    """

    alpha: Float[Array, "..."]
    coscale: Float[Array, "... k k"]
    loc: Float[Array, "... k"]

    def __init__(self, alpha: ArrayLike, coscale: ArrayLike, loc: ArrayLike = 0.0) -> None:
        self.alpha, self.coscale, centre = map(as_float, (alpha, coscale, loc))
        shape = self.coscale.shape
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ValueError(f"EllipticalStable's coscale must be a square matrix, but has shape {shape}.")
        if centre.shape[-1:] not in ((), shape[-1:]):
            raise ValueError(
                f"EllipticalStable's loc must have {shape[-1]} components, not {centre.shape[-1]}."
            )
        self.loc = jnp.broadcast_to(centre, centre.shape[:-1] + shape[-1:])
        require("EllipticalStable's alpha", alpha, lambda a: (a >= 0.5) & (a <= 2), "between 0.5 and 2")
        require("EllipticalStable's loc", loc, np.isfinite, "finite")
        _check_coscale(coscale)
        _ = self.batch_shape

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The broadcast shape of the parameters, without their vector and matrix axes."""
        return common_shape(
            "EllipticalStable",
            alpha=self.alpha.shape,
            coscale=self.coscale.shape[:-2],
            loc=self.loc.shape[:-1],
        )

    @property
    def event_shape(self) -> tuple[int, ...]:
        """The number of components."""
        return self.coscale.shape[-1:]

    def _traits(self) -> Traits:
        return Traits(sampled_only=True, no_moments=infinite_variance("EllipticalStable"))

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        """Not available."""
        raise NotImplementedError(
            "EllipticalStable can be sampled but has no log_prob. "
            "Use it as a transition with a filter that only simulates, such as Bootstrap."
        )

    def mean(self) -> Float[Array, "... k"]:
        """`loc` if alpha > 1, and otherwise undefined (NaN)."""
        centre = jnp.where(self.alpha[..., None] > 1, self.loc, jnp.nan)
        return jnp.broadcast_to(centre, self.batch_shape + self.event_shape)

    def variance(self) -> Float[Array, "... k"]:
        """Twice the diagonal of `coscale` at alpha = 2, and otherwise infinite."""
        normal = 2 * jnp.diagonal(self.coscale, axis1=-2, axis2=-1)
        variance = jnp.where(self.alpha[..., None] == 2, normal, jnp.inf)
        return jnp.broadcast_to(variance, self.batch_shape + self.event_shape)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "... k"]:
        mixing_key, normal_key = jax.random.split(key)
        mixing = sample_positive_stable(mixing_key, self.alpha / 2, shape[:-1])
        normal = jax.random.normal(normal_key, shape, dtype=float)
        factor = jnp.broadcast_to(jnp.linalg.cholesky(self.coscale), shape + self.event_shape)
        correlated = jnp.sum(factor * normal[..., None, :], axis=-1)
        return jnp.broadcast_to(self.loc, shape) + jnp.sqrt(2 * mixing)[..., None] * correlated
