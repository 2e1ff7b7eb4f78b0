"""A noisy autoregression with any errors (Johannes, Polson and Yae 2009, section 2.1; Ng 2012, 4.4.1)."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxfilter.core.constraints import interval, positive
from jaxfilter.core.parameters import param
from jaxfilter.distributions import operations
from jaxfilter.distributions.gaussian import Diffuse, IndependentNormal
from jaxfilter.models.equations import Equation, EquationModel, require_law
from jaxfilter.models.errors.base import ErrorLaw
from jaxfilter.models.errors.mixtures import Normal
from jaxfilter.models.moments import persistent_part, scalar_series
from jaxfilter.tracing import is_traced


def _as_start(start: Any) -> Any:
    if start is None:
        return None
    law = operations.canonical(start) if hasattr(start, "log_prob") else None
    if not isinstance(law, IndependentNormal | Diffuse) or operations.value_shape(law):
        raise TypeError(f"start must be a scalar dist.Normal, dist.Diffuse() or None, not {start!r}.")
    return law


class LatentAutoregression(EquationModel):
    """The state equation x' = intercept + phi x + state_scale * shock, and its start."""

    intercept: float | None = param()
    phi: float = param(interval(-1, 1, closed="right"))
    state_scale: float = param(positive)
    noise_scale: float = param(positive)
    shock: ErrorLaw = eqx.field(default_factory=Normal, kw_only=True)
    start: Any = eqx.field(default=None, kw_only=True, converter=_as_start)

    def __check_init__(self) -> None:
        require_law(self, "shock")
        for name in ("intercept", "phi", "state_scale", "noise_scale", "loading"):
            if shape := np.shape(getattr(self, name, 0.0)):
                raise ValueError(f"{name} of {type(self).__name__} must be a number, but has shape {shape}.")
        if self.start is None and not is_traced(self.phi) and self.phi == 1:
            raise ValueError("With phi = 1 there is no stationary start. Pass start=dist.Diffuse().")

    def initial(self) -> Any:
        if self.start is not None:
            return self.start
        centre, spread = self.shock.centre_and_spread()
        push = self.state_scale * centre + (0.0 if self.intercept is None else self.intercept)
        return IndependentNormal(
            jnp.divide(push, 1 - self.phi), self.state_scale * spread / jnp.sqrt(1 - self.phi**2)
        )

    def _state_equation(self, x: Array, u: PyTree) -> Equation:
        regressors = {"phi": x} if self.intercept is None else {"intercept": 1.0, "phi": x}
        return Equation(0.0, regressors, "state_scale", self.shock)


def rough_values(values: Float[np.ndarray, " time"], noise: ErrorLaw, shock: ErrorLaw) -> list[float]:
    """The intercept, phi and the two scales that match the autocovariances, with outliers pulled in."""
    low, high = np.nanquantile(values, [0.02, 0.98])
    values = np.clip(values, low, high) if low < high else values
    total = float(np.nanvar(values))
    phi, variance = persistent_part(values, lags=2)
    variance = float(np.clip(variance, 0.1 * total, 0.9 * total))
    (noise_centre, noise_spread), (centre, spread) = (
        map(float, law.centre_and_spread())  # type: ignore[arg-type]
        for law in (noise, shock)
    )
    state_scale, noise_scale = (
        np.sqrt(variance * (1 - phi**2)) / spread,
        np.sqrt(total - variance) / noise_spread,
    )
    level = np.nanmean(values) - noise_scale * noise_centre
    return [level * (1 - phi) - state_scale * centre, phi, state_scale, noise_scale]


class ScalarLinear(LatentAutoregression):
    """y = loading x + noise_scale * noise, where x' = intercept + phi x + state_scale * shock.

    With errors that are mixtures of normals it is the model of Johannes, Polson and Yae (2009, section 2.1).

    Args:
        intercept: The constant of the state equation, or None for none.
        phi: The autoregressive coefficient, above -1 and at most 1.
        state_scale: The scale of the state's shocks.
        noise_scale: The scale of the observation's noise.
        loading: The coefficient of the state in the observation. By default it is 1 and no parameter, since
            the data cannot tell it from the state's scale.
        shock: The law of the shocks, likewise.
        start: The distribution of the first state: a `dist.Normal`, or `dist.Diffuse()`. By default it is
            normal with the stationary mean and variance, for which t and Cauchy shocks count as normal. A
            `phi` of 1 needs one.
        noise: The law of the noise, from `jf.errors`; normal by default.

    Example:
        >>> import jaxfilter as jf
        >>> model = jf.models.ScalarLinear(None, 0.9, 0.3, 1.0, noise=jf.errors.StudentT(3.0))
        >>> list(model.params)
        ['phi', 'state_scale', 'noise_scale', 'noise.df']
        >>> print(f"{jf.log_likelihood(model, [0.9, 1.2, 20.0, 1.1]):.1f}")
        -15.0
    """

    loading: float | None = param(default=None)
    noise: ErrorLaw = eqx.field(default_factory=Normal, kw_only=True)

    def __check_init__(self) -> None:
        require_law(self, "noise")

    def _laws(self) -> dict[str, ErrorLaw]:
        return {"noise": self.noise, "shock": self.shock}

    def _observation_equation(self, x: Array, u: PyTree) -> Equation:
        if self.loading is None:
            return Equation(x, {}, "noise_scale", self.noise)
        return Equation(0.0, {"loading": x}, "noise_scale", self.noise)

    @classmethod
    def from_data(
        cls,
        y: ArrayLike,
        *,
        inputs: PyTree = None,
        noise: ErrorLaw | None = None,
        shock: ErrorLaw | None = None,
    ) -> Self:
        """Match the mean and the autocovariances, for the given error laws."""
        laws = cls(0.0, 0.0, 1.0, 1.0, noise=noise or Normal(), shock=shock or Normal())._laws()
        intercept, phi, state_scale, noise_scale = rough_values(scalar_series(y, cls.__name__), **laws)
        return cls(intercept, phi, state_scale, noise_scale, noise=laws["noise"], shock=laws["shock"])
