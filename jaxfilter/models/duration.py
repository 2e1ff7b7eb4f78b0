"""The stochastic conditional duration model (Bauwens and Veredas 2004; Ng 2012, section 4.4.1)."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxfilter.core.constraints import interval, positive
from jaxfilter.core.opt_in.invertible import InvertibleModel
from jaxfilter.core.parameters import param
from jaxfilter.distributions.gaussian import IndependentNormal
from jaxfilter.models.equations import require_law
from jaxfilter.models.errors.base import ErrorLaw
from jaxfilter.models.errors.skewed import LogDuration, LogWeibull
from jaxfilter.models.moments import persistent_part, scalar_series


class StochasticDuration(InvertibleModel):
    """Positive durations y = exp(x + noise_scale * noise), where x' = intercept + phi x + state_scale * v.

    The shock v is standard normal, and the state starts from its stationary distribution. See Bauwens and
    Veredas (2004).

    Args:
        intercept: The constant of the state equation.
        phi: The autoregressive coefficient.
        state_scale: The standard deviation of the state's shocks.
        noise_scale: The scale of the noise, or None for 1. Leave it out for the three laws below.
        noise: The law of the log error, from `jf.errors`. With `LogExponential()`, `LogWeibull(shape)`, the
            default, or `LogGamma(shape)`, the durations are of that family with mean exp(x).

    Example:
        >>> import jaxfilter as jf
        >>> model, y = jf.models.StochasticDuration(0.0, 0.9, 0.2), [0.3, 1.2, 0.8, 1.9]
        >>> print(f"{jf.log_likelihood(model, y):.1f}")
        -4.5
    """

    intercept: float = param()
    phi: float = param(interval(-1, 1))
    state_scale: float = param(positive)
    noise_scale: float | None = param(positive, default=None)
    noise: ErrorLaw = eqx.field(default_factory=LogWeibull, kw_only=True)

    def __check_init__(self) -> None:
        require_law(self, "noise")

    def _row_steps(self) -> None:
        """Its rows are events, whose times are uneven by nature."""

    def initial(self) -> Any:
        return IndependentNormal(
            self.intercept / (1 - self.phi), self.state_scale / jnp.sqrt(1 - self.phi**2)
        )

    def transition(self, x: Array, u: PyTree) -> Any:
        return IndependentNormal(self.intercept + self.phi * x, self.state_scale)

    def error(self, u: PyTree) -> Any:
        return self.noise.distribution(0.0, 1.0 if self.noise_scale is None else self.noise_scale)

    def measure(self, x: Array, error: Array, u: PyTree) -> Array:
        return jnp.exp(x + error)

    def roots(self, y: Array, error: Array, u: PyTree) -> Array:
        return jnp.log(y) - error

    def solve_error(self, y: Array, x: Array, u: PyTree) -> Array:
        return jnp.log(y) - x

    @classmethod
    def from_data(cls, y: ArrayLike, *, inputs: PyTree = None, noise: ErrorLaw | None = None) -> Self:
        """Match the mean and the autocovariances of the log durations, for the given law."""
        durations = scalar_series(y, cls.__name__)
        if len(bad := np.flatnonzero(durations <= 0)):
            raise ValueError(
                f"Durations must be positive, but y is {durations[bad[0]]:g} at index {bad[0]}. "
                "Merge simultaneous events, or mark the value as missing with NaN."
            )
        noise = cls(0.0, 0.0, 1.0, noise=LogWeibull() if noise is None else noise).noise
        logs = np.log(durations)
        (phi, variance), total = persistent_part(logs, lags=5), float(np.nanvar(logs))
        variance = float(np.clip(variance, 0.05 * total, 0.9 * total))
        centre, spread = map(float, noise.centre_and_spread())  # type: ignore[arg-type]
        scale = None if isinstance(noise, LogDuration) else np.sqrt(total - variance) / spread
        level = np.nanmean(logs) - (scale or 1.0) * centre
        return cls(level * (1 - phi), phi, np.sqrt(variance * (1 - phi**2)), scale, noise=noise)
