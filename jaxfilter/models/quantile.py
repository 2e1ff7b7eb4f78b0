"""Quantile models of an interest rate (Johannes, Polson and Yae 2009, section 4.2)."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxfilter.core.arguments import to_numpy
from jaxfilter.core.constraints import interval, positive
from jaxfilter.core.parameters import as_leaf, check_value, param, substitute
from jaxfilter.distributions.gaussian import IndependentNormal
from jaxfilter.models.equations import Equation, EquationModel, require_law
from jaxfilter.models.errors.base import ErrorLaw
from jaxfilter.models.errors.mixtures import AsymmetricLaplace, Normal
from jaxfilter.models.moments import scalar_series
from jaxfilter.models.scalar_linear import LatentAutoregression, rough_values
from jaxfilter.support.checks import require_count
from jaxfilter.support.labels import as_pandas, require_time_order
from jaxfilter.support.limits import require_memory


def _lagged(series: Any, order: int = 1) -> tuple[Any, Float[np.ndarray, "time ..."]]:
    """Split a series into `y` and the `inputs` that hold its earlier values, the latest first.

    The first `order` values serve only as inputs. An observation counts as missing if one of its inputs is.
    """
    require_count("order", order, 1)
    require_time_order(series := as_pandas(series), "series")
    values = to_numpy(series, "series")
    if values.shape[1:] not in ((), (1,)) or values.size <= order:
        raise ValueError(f"series must be one column of more than {order} values, not shape {values.shape}.")
    require_memory(16 * values.size * order, {"order": order, "y": values})
    values = values.ravel()
    lags = np.stack([values[order - k : len(values) - k] for k in range(1, order + 1)], axis=1)
    y: Any = np.where(np.isnan(lags).any(axis=1), np.nan, values[order:])
    if hasattr(series, "iloc"):
        import pandas as pd

        y = pd.Series(y, series.index[order:], name=series.name if series.ndim == 1 else series.columns[0])
    lags = np.where(np.isnan(lags), 0.0, lags)
    return y, lags[:, 0] if order == 1 else lags


def _require_lags(name: str, found: tuple[int, ...] | None, needed: tuple[int, ...]) -> None:
    if found is None or np.prod(found) != np.prod(needed):
        raise ValueError(
            f"{name} needs the earlier values of the series as inputs, {int(np.prod(needed))} for each time: "
            f"y, inputs = {name}.lagged(series)."
        )


def _check_noise(model: Any) -> None:
    check_value(model, "tau", interval(0, 1), model.tau)
    if model.noise is not None:
        require_law(model, "noise")


def _noise(model: Any) -> ErrorLaw:
    return substitute(AsymmetricLaplace(), {"tau": model.tau}) if model.noise is None else model.noise


def _series_and_lags(name: str, y: Any, inputs: Any) -> tuple[np.ndarray, np.ndarray]:
    values = scalar_series(y, name)
    if np.shape(inputs)[:1] != values.shape:
        _require_lags(name, None, ())
    return values, to_numpy(inputs, "inputs")


class QuantileAutoregression(EquationModel):
    """The quantile `tau` of y is `intercept + slope * u`, where the input u is the value before.

    `y, inputs = QuantileAutoregression.lagged(series)` gives both. The errors are asymmetric Laplace, so
    maximum likelihood is quantile regression (Koenker and Xiao 2006; Johannes, Polson and Yae 2009). Nothing
    is latent: the state is a standard normal placeholder. Simulations and forecasts are given the inputs, so
    they look one step ahead.

    Standard errors and posteriors assume that the errors really are asymmetric Laplace.

    Args:
        intercept: The constant, or None for none.
        slope: The coefficient of the input, or a vector of them for several lags or other regressors.
        noise_scale: The scale of the errors.
        tau: The quantile. It is a choice, not a parameter, so estimators leave it alone.
        noise: Another law from `jf.errors` in place of the asymmetric Laplace, for comparison.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> y, lags = jf.models.QuantileAutoregression.lagged(jf.data.nile())
        >>> model = jf.models.QuantileAutoregression.from_data(y, inputs=lags, tau=0.75)
        >>> print(np.mean(np.asarray(y) < model.intercept + model.slope * np.asarray(lags)) > 0.7)
        True
    """

    intercept: float | None = param()
    slope: Any = param()
    noise_scale: float = param(positive)
    tau: float = eqx.field(default=0.5, kw_only=True, converter=as_leaf)
    noise: ErrorLaw | None = eqx.field(default=None, kw_only=True)

    lagged = staticmethod(_lagged)

    def __check_init__(self) -> None:
        _check_noise(self)
        if any(
            np.ndim(self.params.get(name, 0)) > (name == "slope")
            for name in ("intercept", "slope", "noise_scale")
        ):
            raise ValueError("slope must be a number or a vector, and intercept and noise_scale numbers.")

    def initial(self) -> Any:
        return IndependentNormal(0.0, 1.0)

    def _laws(self) -> dict[str, ErrorLaw]:
        return {"noise": _noise(self)}

    def _state_equation(self, x: Array, u: PyTree) -> None:
        return None

    def _observation_equation(self, x: Array, u: PyTree) -> Equation:
        _require_lags(type(self).__name__, getattr(u, "shape", None), np.shape(self.slope))
        constant = {} if self.intercept is None else {"intercept": 1.0}
        regressors = {**constant, "slope": jnp.reshape(u, np.shape(self.slope))}
        return Equation(0.0, regressors, "noise_scale", _noise(self))

    @classmethod
    def from_data(cls, y: ArrayLike, *, inputs: PyTree = None, tau: float = 0.5) -> Self:
        """Approach the quantile regression by reweighted least squares."""
        AsymmetricLaplace(tau)
        values, lags = _series_and_lags(cls.__name__, y, inputs)
        seen = ~np.isnan(values)
        values, design = values[seen], np.column_stack([np.ones(len(lags)), lags])[seen]
        roots, floor = np.ones(len(values)), 1e-6 * np.std(values)
        for _ in range(50):
            coefficients = np.linalg.lstsq(design * roots[:, None], values * roots)[0]
            errors = values - design @ coefficients
            tilts = np.where(errors < 0, 1 - tau, tau)
            roots = np.sqrt(tilts / np.maximum(np.abs(errors), floor))
        scale = max(2 * np.mean(tilts * np.abs(errors)), floor)
        return cls(coefficients[0], coefficients[1:].reshape(lags.shape[1:]), scale, tau=tau)


class LatentMeanRate(LatentAutoregression):
    """A rate whose change has a latent, slowly moving quantile: y = u + x + noise_scale * noise.

    The input u is the rate before: `y, inputs = LatentMeanRate.lagged(series)`. The state follows x' =
    intercept + phi x + state_scale * shock. Simulations and forecasts are given the inputs, so they look one
    step ahead. See Johannes, Polson and Yae (2009, section 4.2).

    Args:
        intercept: The constant of the state equation, or None for none.
        phi: The autoregressive coefficient, above -1 and at most 1.
        state_scale: The scale of the state's shocks.
        noise_scale: The scale of the asymmetric Laplace noise.
        tau: The quantile of the change that the state tracks. Estimators leave it alone.
        noise: Another law from `jf.errors` in place of the asymmetric Laplace.
        shock: The law of the shocks; normal by default.
        start: The distribution of the first state, as for `ScalarLinear`.

    Example:
        >>> import jaxfilter as jf
        >>> model = jf.models.LatentMeanRate(None, 0.9, 0.1, 0.2, tau=0.5)
        >>> y, inputs = model.lagged([5.0, 5.2, 5.3, 5.6, 5.7])
        >>> print(f"{jf.filter(model, y, inputs=inputs).mean[-1]:.1f}")  # the median change
        0.1
    """

    tau: float = eqx.field(default=0.5, kw_only=True, converter=as_leaf)
    noise: ErrorLaw | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        _check_noise(self)

    @staticmethod
    def lagged(series: Any) -> tuple[Any, Float[np.ndarray, " time"]]:
        """Split a series into `y` and the `inputs` that hold the value before."""
        return _lagged(series)

    def _laws(self) -> dict[str, ErrorLaw]:
        return {"noise": _noise(self), "shock": self.shock}

    def _observation_equation(self, x: Array, u: PyTree) -> Equation:
        _require_lags(type(self).__name__, getattr(u, "shape", None), ())
        return Equation(jnp.reshape(u, ()) + x, {}, "noise_scale", _noise(self))

    @classmethod
    def from_data(cls, y: ArrayLike, *, inputs: PyTree = None, tau: float = 0.5) -> Self:
        """Match the mean and the autocovariances of the changes."""
        values, lags = _series_and_lags(cls.__name__, y, inputs)
        _require_lags(cls.__name__, lags.shape[1:], ())
        changes = scalar_series(values - lags.ravel(), cls.__name__)
        intercept, phi, state_scale, noise_scale = rough_values(changes, AsymmetricLaplace(tau), Normal())
        return cls(intercept, phi, state_scale, noise_scale, tau=tau)
