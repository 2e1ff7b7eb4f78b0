"""Vector autoregressions, of the series themselves or of a few factors."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxfilter.core import constraints
from jaxfilter.core.lag_constraints import Loadings, StableMatrices, companion
from jaxfilter.core.parameters import as_leaf, param
from jaxfilter.models.components.base import Volatility
from jaxfilter.models.components.lag_regressions import Table, autoregression_start
from jaxfilter.models.components.lagged import Lagged, require_mean
from jaxfilter.models.factor_analysis import factor_analysis
from jaxfilter.numerics.arrays import as_float
from jaxfilter.numerics.stationary import stationary_covariance
from jaxfilter.support.checks import require_count
from jaxfilter.support.limits import require_states


class _Autoregression(Lagged):
    """A stationary vector whose last `order` values, the latest first, are the state."""

    order: eqx.AbstractVar[int]
    coefficients: eqx.AbstractVar[Array | None]

    def _takes_array(self, field: str) -> bool:
        return "." not in field

    @property
    def _size(self) -> int:
        return self.order * self._num_shocks

    def _matrix(self) -> Float[Array, "size size"]:
        return companion(as_float(self.coefficients))

    def _stationary_covariance(self) -> Float[Array, "size size"]:
        shocks = jnp.pad(self._shocks(), (0, self._size - self._num_shocks))
        return stationary_covariance(self._matrix(), shocks)

    def _offset(self) -> Any:
        return self.mean

    def _checked(self, label: str, given: Any, shape: tuple[int, ...]) -> Any:
        values = as_leaf(given)
        if not eqx.is_array(values) or values.shape != shape:
            found = f"has shape {values.shape}" if eqx.is_array(values) else f"is {given!r}"
            raise ValueError(f"The {label} of {type(self).__name__} must have shape {shape}, but {found}.")
        return values

    def _lags(self, given: Any, order: int | None, size: int | None) -> tuple[int, Any]:
        """The order and its matrices, for a vector of `size` if that is known."""
        if order is not None:
            require_count("order", order, 1)
        require_states((order or 1) * (size or 1), type(self).__name__, "Lower its order.")
        if given is None:
            return int(order or 1), None if size is None else np.zeros((order or 1, size, size))
        if eqx.is_array(values := as_leaf(given)) and values.ndim < 3:
            given = values.reshape(-1, 1, 1) if size == 1 else values[None]
        order = int(order or max(len(given), 1))
        return order, self._checked("coefficients", given, (order, *[size or np.shape(given)[-1]] * 2))

    def _means(self, given: Any, count: int | None) -> Any:
        require_mean(self, given)
        if given is None or count is None:
            return given
        return self._checked("mean", given if np.ndim(given) else [given] * count, (count,))


class VAR(_Autoregression):
    """A stationary vector autoregression (Lütkepohl 2005), with one variable for each series.

    With x the series less their `mean`, x' = A₁ x + A₂ x_before + ... + N(0, covariance).

    The log-likelihood is that of statsmodels' `VARMAX(order=(p, 0))`, whose intercept is (I - A₁ - ...)
    `mean`.

    Args:
        order: The number of lags; by default that of `coefficients`, or one.
        coefficients: The matrices A, of shape (order, series, series), with a row for each equation. They are
            zero by default, and `Structural.from_data` then estimates them.
        covariance: That of the shocks; by default the identity.
        mean: One number, or one for each series. None leaves it out.
        volatility: A `Volatility`, of which each shock has its own.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> from jaxfilter import components as c
        >>> model = jf.models.Structural(c.VAR(coefficients=[[[0.5, 0.2], [0.0, 0.8]]]))
        >>> print(np.asarray(jf.forecast(model, [[0.3, 1.2], [1.0, 2.0]], horizon=1).mean).round(2))
        [[0.9 1.6]]
    """

    _role: ClassVar[str] = "var"

    order: int = eqx.field(static=True, default=1)
    coefficients: Array | None = param(StableMatrices(), default=None)
    covariance: Array | None = param(constraints.covariance, default=None)
    mean: Array | None = param(default=None)

    def __init__(
        self,
        order: int | None = None,
        *,
        coefficients: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        mean: ArrayLike | None = 0.0,
        volatility: Volatility | None = None,
    ) -> None:
        shapes = (np.shape(as_leaf(given)) for given in (covariance, coefficients, mean))
        count = next((shape[-1] for shape in shapes if shape), None)
        if count is None and not (covariance is None and coefficients is None):
            raise ValueError(
                "The coefficients and the covariance of VAR are matrices. For one series use ARIMA."
            )
        self.order, self.coefficients = self._lags(coefficients, order, count)
        if count is not None:
            given = np.eye(count) if covariance is None else covariance
            covariance = self._checked("covariance", given, (count, count))
        self.covariance, self.mean, self.volatility = covariance, self._means(mean, count), volatility  # type: ignore[assignment]

    @property
    def _num_series(self) -> int | None:
        return None if self.covariance is None else len(self.covariance)

    @property
    def _lacks(self) -> str | None:
        return "coefficients" if self.covariance is None else None

    def _shocks(self) -> Float[Array, "k k"]:
        return as_float(self.covariance)

    def _loadings(self, u: PyTree) -> Float[Array, "series size"]:
        return jnp.eye(self._num_shocks, self._size)

    def _scaled_to(self, covariance: Float[np.ndarray, "series series"], u: PyTree) -> Self:
        return self.replace(covariance=covariance)

    def _sized(self, count: int) -> Self:
        return type(self)(self.order, covariance=np.eye(count), mean=self.mean, volatility=self.volatility)

    def _started(self, values: Table) -> tuple[Self, Float[np.ndarray, " series"]]:
        coefficients, covariance = autoregression_start(values, self.order)
        kept: Any = self.coefficients if np.any(self.coefficients) else coefficients  # type: ignore[arg-type]
        return self.replace(coefficients=kept, covariance=covariance), np.diag(covariance) / 10


class DynamicFactors(_Autoregression):
    """A few factors that all series share (Geweke 1977; Stock and Watson 1989).

    It adds `mean` + `loadings` f to the series, where f' = A₁ f + A₂ f_before + ... + N(0, I). The loadings
    are zero above a positive diagonal, which identifies the factors: the first series loads on the first
    factor alone, the second on the first two, and so on. Add `Noise` or a family for the rest.

    With `mean=None` and `Noise` the log-likelihood is that of statsmodels' `DynamicFactor`, which leaves the
    rotation of the factors open. A gradient costs time in proportion to the number of series. A fit with
    standard errors takes about four for each parameter, and outer-product errors need more times than
    parameters.

    Args:
        num_factors: The number of factors; by default that of the columns of `loadings`, or one.
        order: The number of their lags; by default that of `coefficients`, or one.
        loadings: A row for each series. By default `Structural.from_data` takes them from principal factors.
        coefficients: The matrices A, of shape (order, factors, factors). They are zero by default, and
            `Structural.from_data` then estimates them.
        mean: One number, or one for each series. None leaves it out.
        volatility: A `Volatility`, of which each factor has its own.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> from jaxfilter import components as c
        >>> model = jf.models.Structural(c.DynamicFactors(loadings=[[1.0], [2.0]]), c.Noise(0.1))
        >>> series = model.series(jf.smooth(model, [[0.3, 0.6], [1.0, float("nan")]]))
        >>> print(np.asarray(series["signal"].mean[-1]).round(1))  # with the missing value filled in
        [1. 2.]
    """

    _role: ClassVar[str] = "factors"

    num_factors: int = eqx.field(static=True, default=1)
    order: int = eqx.field(static=True, default=1)
    loadings: Array | None = param(Loadings(), default=None)
    coefficients: Array | None = param(StableMatrices(), default=None)
    mean: Array | None = param(default=None)

    def __init__(
        self,
        num_factors: int | None = None,
        order: int | None = None,
        *,
        loadings: ArrayLike | None = None,
        coefficients: ArrayLike | None = None,
        mean: ArrayLike | None = 0.0,
        volatility: Volatility | None = None,
    ) -> None:
        given, count = as_leaf(loadings), None
        given = given[:, None] if eqx.is_array(given) and given.ndim == 1 else given
        if num_factors is None:
            num_factors = given.shape[-1] if eqx.is_array(given) and given.ndim else 1
        require_count("num_factors", num_factors, 1)
        self.num_factors = int(num_factors)
        if given is not None:
            count = len(given) if eqx.is_array(given) and given.ndim else self.num_factors
            given = self._checked("loadings", given, (count, self.num_factors))
            self._require_series(count)
        self.order, self.coefficients = self._lags(coefficients, order, self.num_factors)
        self.loadings, self.mean, self.volatility = given, self._means(mean, count), volatility

    def _require_series(self, count: int) -> None:
        if count < self.num_factors:
            raise ValueError(f"DynamicFactors has {self.num_factors} factors, but only {count} series.")

    @property
    def _num_series(self) -> int | None:
        return None if self.loadings is None else len(self.loadings)

    @property
    def _num_shocks(self) -> int:
        return self.num_factors

    @property
    def _lacks(self) -> str | None:
        return "loadings" if self.loadings is None else None

    def _shocks(self) -> Float[Array, "k k"]:
        return jnp.eye(self.num_factors)

    def _loadings(self, u: PyTree) -> Float[Array, "series size"]:
        return jnp.pad(as_float(self.loadings), ((0, 0), (0, self._size - self.num_factors)))

    def _blank(self, count: int) -> Float[np.ndarray, "count factors"]:
        """The loadings that stand in until the data give some."""
        return np.eye(count, self.num_factors)

    def _sized(self, count: int) -> Self:
        self._require_series(count)
        kept = {name: getattr(self, name) for name in ("coefficients", "mean", "volatility")}
        return type(self)(loadings=self._blank(count), **kept)

    def _started(self, values: Table) -> tuple[Self, Float[np.ndarray, " series"]]:
        size = self.num_factors
        loadings, variances, parts = factor_analysis(values, size)
        deviations = np.sqrt(variances[:size])
        coefficients, covariance = autoregression_start(parts[:, :size] / deviations, self.order)
        # New factors have standard shocks, and a positive effect on their own series.
        root = np.linalg.cholesky(covariance + 1e-4 * np.eye(size))
        root = root * np.where(np.diagonal(loadings) < 0, -1.0, 1.0)
        loadings = np.tril((loadings * deviations) @ root)
        np.fill_diagonal(loadings, np.maximum(np.diagonal(loadings), 1e-3 * np.sqrt(variances[size:][:size])))
        given = not np.array_equal(self.loadings, self._blank(len(loadings)))  # type: ignore[arg-type]
        found = {} if given else {"loadings": loadings}
        found |= (
            {} if np.any(self.coefficients) else {"coefficients": np.linalg.solve(root, coefficients @ root)}
        )  # type: ignore[arg-type]
        return self.replace(**found), variances[size:]
