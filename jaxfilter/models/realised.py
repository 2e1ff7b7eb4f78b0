"""Realised volatility (Ng 2012, sections 5.2 and 5.3)."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxfilter import distributions as dist
from jaxfilter.core.constraints import interval, positive
from jaxfilter.core.opt_in.invertible import InvertibleModel
from jaxfilter.core.parameters import param
from jaxfilter.distributions.positive_normal import PositiveNormal
from jaxfilter.models import priors
from jaxfilter.models.equations import require_law
from jaxfilter.models.errors.base import ErrorLaw
from jaxfilter.models.errors.mixtures import Normal
from jaxfilter.models.moments import persistent_part, scalar_series
from jaxfilter.numerics.gamma import fast_log


class RealisedVolatility(InvertibleModel):
    """The logarithm of realised variance, y = log x + noise_scale * noise, where x is the true variance.

    The variance follows x' = intercept + phi x + state_scale sqrt(x) v, for a standard normal v cut off so
    that x' is positive. It starts from a normal with the stationary mean and variance, cut off likewise. See
    Ng (2012, section 5.2). A forecast's `exp()` is of realised variance itself.

    Args:
        intercept: The constant of the variance's equation.
        phi: Its autoregressive coefficient.
        state_scale: The scale of its shocks.
        noise_scale: The scale of the noise.
        noise: The law of the noise, from `jf.errors`; normal by default.

    Example:
        >>> import jaxfilter as jf
        >>> model, y = jf.models.RealisedVolatility(0.2, 0.8, 0.2, 0.3), [0.1, -0.2, 0.4, 0.3]
        >>> print(f"{jf.log_likelihood(model, y):.1f}")
        -1.1
    """

    intercept: float = param(positive)
    phi: float = param(interval(0, 1, closed="left"))
    state_scale: float = param(positive)
    noise_scale: float = param(positive)
    noise: ErrorLaw = eqx.field(default_factory=Normal, kw_only=True)

    def __check_init__(self) -> None:
        require_law(self, "noise")

    def initial(self) -> Any:
        mean = self.intercept / (1 - self.phi)
        return PositiveNormal(mean, self.state_scale * jnp.sqrt(mean / (1 - self.phi**2)))

    def transition(self, x: Array, u: PyTree) -> Any:
        # A Gaussian filter's mean can stray below zero.
        x = jnp.maximum(x, 1e-8 * self.intercept)
        return PositiveNormal(self.intercept + self.phi * x, self.state_scale * jnp.sqrt(x))

    def observation(self, x: Array, u: PyTree) -> Any:
        return self.noise.distribution(jnp.log(x), self.noise_scale)

    def error(self, u: PyTree) -> Any:
        return self.noise.distribution(0.0, self.noise_scale)

    def measure(self, x: Array, error: Array, u: PyTree) -> Array:
        return fast_log(x) + error

    def roots(self, y: Array, error: Array, u: PyTree) -> Array:
        return jnp.exp(y - error)

    def default_priors(self, y: ArrayLike, *, inputs: PyTree = None) -> dict[str, Any]:
        """A Beta(5, 1.5) `phi`, and half-normal laws for the rest that are as wide as the data allow."""
        logs = scalar_series(y, type(self).__name__)
        level = float(np.nanmean(np.exp(logs)))
        widths = {"intercept": level, "state_scale": np.sqrt(level), "noise_scale": priors.deviation(logs)}
        return {"phi": dist.Beta(5.0, 1.5)} | {name: priors.half_normal(x) for name, x in widths.items()}

    @classmethod
    def from_data(cls, y: ArrayLike, *, inputs: PyTree = None, noise: ErrorLaw | None = None) -> Self:
        """Match the level and the autocovariances of the log realised variances, for the given law."""
        logs = scalar_series(y, cls.__name__)
        if np.nanmax(np.abs(logs)) > 80:
            raise ValueError(
                f"y must be the logarithm of realised variance, but reaches {np.nanmax(logs):g}."
            )
        noise = cls(1.0, 0.5, 1.0, 1.0, noise=Normal() if noise is None else noise).noise
        (phi, variance), total = persistent_part(logs, lags=2), float(np.nanvar(logs))
        variance = float(np.clip(variance, 0.1 * total, 0.9 * total))
        centre, spread = map(float, noise.centre_and_spread())  # type: ignore[arg-type]
        scale = np.sqrt(total - variance) / spread
        mean = np.exp(np.nanmean(logs) - scale * centre + variance / 2)
        return cls(mean * (1 - phi), phi, np.sqrt(mean * variance * (1 - phi**2)), scale, noise=noise)
