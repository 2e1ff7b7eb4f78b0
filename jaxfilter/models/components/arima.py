"""Autoregressive moving averages, with differencing and seasons."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float

from jaxfilter.core.constraints import non_negative
from jaxfilter.core.lag_constraints import invertible, stationary
from jaxfilter.core.parameters import as_leaf, param
from jaxfilter.models.components.base import Volatility, variance_of
from jaxfilter.models.components.lag_regressions import Table, moving_average_start, shrunk
from jaxfilter.models.components.lagged import Lagged, require_mean
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.stationary import stationary_covariance
from jaxfilter.support.checks import require_count
from jaxfilter.support.limits import MOST_STATES, require_states

# Beyond this the binomial coefficients of the differences no longer fit in a float.
_MOST_DIFFERENCES = 50
_POLYNOMIALS = ("ar", "ma", "seasonal_ar", "seasonal_ma")


class ARIMA(Lagged):
    """A series whose differences are a stationary and invertible ARMA process (Box and Jenkins 1970).

    With L the lag, s the period and w the differences less their `mean`,
    (1 - ar₁ L - ...)(1 - seasonal_ar₁ Lˢ - ...) w = (1 + ma₁ L + ...)(1 + seasonal_ma₁ Lˢ + ...) scale e.
    The d + D s values that differencing removes have a flat prior.

    With no missing values the log-likelihood is that of statsmodels' `SARIMAX(simple_differencing=True)`,
    whose intercept is `mean` times the autoregressive polynomials at one. With gaps, `Noise` or `Regression`
    it is that of `SARIMAX(use_exact_diffuse=True, mle_regression=False)`, but for the constant of a flat
    start.

    Args:
        p: The number of autoregressive lags; by default the length of `ar`.
        d: The number of differences.
        q: The number of moving-average lags; by default the length of `ma`.
        seasonal: (P, D, Q, s), the same three orders for lags of a whole period s.
        ar: The coefficients, zero by default. `Structural.from_data` estimates any that are all zero.
        ma: The same for the moving average.
        seasonal_ar: The same for the seasonal autoregression.
        seasonal_ma: The same for the seasonal moving average.
        scale: The deviation of the shock.
        mean: The mean of the differences, which is a drift if there is one difference. None leaves it out.
            By default it is a parameter, starting at zero, only if there are no differences.
        volatility: A `Volatility` for the shock.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> from jaxfilter import components as c
        >>> model, y = jf.models.Structural(c.ARIMA(d=1, ar=[0.5])), [0.3, 1.2, 0.8, 1.6]
        >>> print(np.asarray(jf.forecast(model, y, horizon=3).mean).round(2))
        [2.  2.2 2.3]
    """

    _role: ClassVar[str] = "arima"

    p: int = eqx.field(static=True, default=0)
    d: int = eqx.field(static=True, default=0)
    q: int = eqx.field(static=True, default=0)
    seasonal: tuple[int, ...] | None = eqx.field(static=True, default=None)
    ar: Array | None = param(stationary, default=None)
    ma: Array | None = param(invertible, default=None)
    seasonal_ar: Array | None = param(stationary, default=None)
    seasonal_ma: Array | None = param(invertible, default=None)
    scale: float = param(non_negative, default=1.0)
    mean: float | None = param(default=None)

    def __init__(
        self,
        p: int | None = None,
        d: int = 0,
        q: int | None = None,
        seasonal: Sequence[int] | None = None,
        *,
        ar: ArrayLike | None = None,
        ma: ArrayLike | None = None,
        seasonal_ar: ArrayLike | None = None,
        seasonal_ma: ArrayLike | None = None,
        scale: float = 1.0,
        mean: Any = "auto",
        volatility: Volatility | None = None,
    ) -> None:
        if np.ndim(p):  # type: ignore[arg-type]
            raise TypeError(f"ARIMA takes its orders one by one, as in ARIMA(1, 1, 1), or ar=..., not {p!r}.")
        require_count("d", d, 0, _MOST_DIFFERENCES)
        self.d, self.seasonal = int(d), _seasonal_orders(seasonal)
        big_p, big_d, big_q, _ = self.seasonal or (0, 0, 0, 0)
        self.ar, self.ma = _coefficients("ar", ar, "p", p), _coefficients("ma", ma, "q", q)
        self.seasonal_ar = _coefficients("seasonal_ar", seasonal_ar, "P in seasonal=(P, D, Q, s)", big_p)
        self.seasonal_ma = _coefficients("seasonal_ma", seasonal_ma, "Q in seasonal=(P, D, Q, s)", big_q)
        self.p, self.q = (0 if given is None else len(given) for given in (self.ar, self.ma))
        require_mean(self, mean)
        self.mean = (None if d or big_d else 0.0) if isinstance(mean, str) and mean == "auto" else mean
        self.scale, self.volatility = scale, volatility
        require_states(self._size, "ARIMA", "Lower its orders, or the period in seasonal=(P, D, Q, s).")

    def _takes_array(self, field: str) -> bool:
        return field in _POLYNOMIALS

    @property
    def _period(self) -> int:
        return 1 if self.seasonal is None else self.seasonal[3]

    @property
    def _differences(self) -> Float[np.ndarray, " k+1"]:
        """The coefficients of the polynomial (1 - L)ᵈ (1 - Lˢ)ᴰ."""
        found = np.ones(1)
        for lag in [1] * self.d + [self._period] * (self.seasonal[1] if self.seasonal else 0):
            found = np.pad(found, (0, lag)) - np.pad(found, (lag, 0))
        return found

    # The state is the present value and its forecasts (Akaike 1974), which is as short as a state can be. The
    # first k are those of the series. The rest are those of its differences, so that they are stationary.

    @property
    def _num_flat(self) -> int:
        return self.d + self._period * (self.seasonal[1] if self.seasonal else 0)

    @property
    def _size(self) -> int:
        big_p, _, big_q, period = self.seasonal or (0, 0, 0, 0)
        return max(self._num_flat + self.p + big_p * period, self.q + big_q * period + 1)

    def _polynomial(self, name: str, sign: int) -> Float[Array, " lags"]:
        """The product of the plain and the seasonal polynomial, from the power zero."""
        plain, seasonal = getattr(self, name), getattr(self, f"seasonal_{name}")
        first = jnp.ones(1) if plain is None else jnp.append(1.0, sign * plain)
        product = first
        for power, coefficient in enumerate(() if seasonal is None else sign * seasonal, 1):
            product = jnp.pad(product, (0, self._period)) + jnp.pad(
                coefficient * first, (power * self._period, 0)
            )
        return product

    def _matrix(self) -> Float[Array, "size size"]:
        flat, size, lags = self._num_flat, self._size, self._polynomial("ar", -1)
        matrix = np.eye(size, k=1)
        if flat:
            matrix[flat - 1, :flat] = -self._differences[:0:-1]
        last = jnp.pad(-lags[:0:-1], (size + 1 - len(lags), 0))
        return as_float(matrix) + jnp.pad(last[None], ((size - 1, 0), (0, 0)))

    def _response(self) -> Float[Array, " size"]:
        """The effect of a shock on the state."""
        flat, size, response = self._num_flat, self._size, self._polynomial("ma", 1)
        response, lags = jnp.pad(response, (0, size - len(response))), self._polynomial("ar", -1)
        if len(lags) > 1:
            response = solve_triangular(_toeplitz(lags, size), response, lower=True)
        summing = np.eye(size)
        summing[:flat, :flat] = np.linalg.inv(_toeplitz(self._differences, flat)).round()
        return jnp.dot(summing, response, precision="highest")

    def _shocks(self) -> Float[Array, "size size"]:
        response = self._response()
        return variance_of(self.scale) * jnp.outer(response, response)

    def _stationary_covariance(self) -> Float[Array, "size size"] | None:
        flat = self._num_flat
        if flat == self._size:
            return None
        if self.ar is None and self.seasonal_ar is None:
            effects = _toeplitz(self.scale * self._response()[flat:][::-1], self._size - flat)[::-1]
            return jnp.pad(jnp.dot(effects, effects.T, precision="highest"), (flat, 0))
        return jnp.pad(
            stationary_covariance(self._matrix()[flat:, flat:], self._shocks()[flat:, flat:]), (flat, 0)
        )

    def _offset(self) -> Any:
        return None if self._num_flat else self.mean

    def _drift(self) -> Float[Array, " size"] | None:
        if self.mean is None or not self._num_flat:
            return None
        return self.mean * as_float(np.arange(self._size) == self._num_flat - 1)

    def _differenced(self, table: Table) -> Table:
        weights, length = self._differences, max(len(table) - self._num_flat, 0)
        return np.sum(
            [w * table[self._num_flat - lag :][:length] for lag, w in enumerate(weights) if w], axis=0
        )

    def _started(self, values: Table) -> tuple[Self, Float[np.ndarray, " series"]]:
        steps = dict(zip(_POLYNOMIALS, (1, 1, self._period, self._period), strict=True))
        lags = {n: step * np.arange(1, len(self.params.get(n, ())) + 1) for n, step in steps.items()}
        found, variance = moving_average_start(values[:, :1], lags)
        signs = {name: -1 if name.endswith("ma") else 1 for name in found if _is_zero(self.params.get(name))}
        given = {
            name: sign * shrunk(sign * found[name][:, None, None]).ravel() for name, sign in signs.items()
        }
        return self.replace(scale=np.sqrt(variance), **given), np.full(values.shape[1], variance / 10)


def _is_zero(value: Any) -> bool:
    return value is not None and not np.any(value)


def _toeplitz(column: Any, size: int) -> Any:
    """The lower triangular matrix that multiplies a sequence by a polynomial in the lag."""
    lags = np.subtract.outer(np.arange(size), np.arange(size))
    return column[np.clip(lags, 0, len(column) - 1)] * ((lags >= 0) & (lags < len(column)))


def _seasonal_orders(orders: Any) -> tuple[int, ...] | None:
    if orders is None:
        return None
    if np.shape(orders) != (4,):
        raise ValueError(f"seasonal must be (P, D, Q, s), such as (0, 1, 1, 12), not {orders!r}.")
    for name, value in zip(("P", "D", "Q", "The period s"), orders, strict=True):
        most = _MOST_DIFFERENCES if name == "D" else MOST_STATES
        require_count(f"{name} in seasonal=(P, D, Q, s)", value, 2 if len(name) > 1 else 0, most)
    return tuple(map(int, orders))


def _coefficients(name: str, given: Any, order_name: str, order: Any) -> Any:
    """A vector of the `order`'s length; None if that is zero."""
    if order is not None:
        require_count(order_name, order, 0, MOST_STATES)
    values = as_leaf(np.zeros(order or 0) if given is None else given)
    if not eqx.is_array(values) or values.ndim > 1:
        raise TypeError(f"The {name} of ARIMA must be a list of numbers, not {given!r}.")
    if order is not None and values.size != order:
        raise ValueError(f"ARIMA has {values.size} coefficient(s) in {name}, but {order_name} is {order}.")
    return (values if values.ndim else as_leaf(values[None])) if values.size else None
