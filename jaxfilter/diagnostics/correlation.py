"""Serial correlation in a series with gaps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc
from jaxtyping import Array, ArrayLike, Float

from jaxfilter.core.arguments import to_numpy
from jaxfilter.numerics.arrays import as_float
from jaxfilter.support.checks import require_count
from jaxfilter.tracing import is_traced, own_settings


class ChiSquaredTest(NamedTuple):
    """A statistic that is chi-squared under the null, with an entry for each component of a vector.

    Such are those of Pearson (1900) and of Box and Pierce (1970).

    Attributes:
        statistic: Its value.
        p_value: The chance of a larger one under the null.
        degrees_of_freedom: Those of its distribution.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> test = jf.diagnostics.pearson_test(np.repeat([0.25, 0.75], [60, 40]), num_bins=2)
        >>> round(float(test.statistic), 1), round(float(test.p_value), 3)
        (4.0, 0.046)
    """

    statistic: Any
    p_value: Any
    degrees_of_freedom: int


def _checked(series: ArrayLike, lags: int) -> Float[Array, "time ..."]:
    require_count("lags", lags, 1)
    values = series if is_traced(series) else to_numpy(series, "series")
    if np.ndim(values) == 0:
        raise ValueError("series must have time as its first axis, but is a single number.")
    known = np.shape(values)[0]
    if isinstance(values, np.ndarray):
        if np.isinf(values).any():
            raise ValueError(f"series is infinite at index {np.argwhere(np.isinf(values))[0][0]}.")
        known = np.sum(~np.isnan(values), axis=0).min()
        if known > lags and np.any(np.nanmax(values, axis=0) == np.nanmin(values, axis=0)):
            raise ValueError("series is constant, so it has no autocorrelations.")
    if known <= lags:
        raise ValueError(f"{lags} lags need more than {lags} values, but the series has {known}.")
    return as_float(values)


@jax.jit(static_argnums=1)
@own_settings()
def _correlogram(values: Float[Array, "time ..."], lags: int) -> tuple[Array, Array, Array]:
    """The autocorrelations, the number of complete pairs behind each, and the number of values."""
    seen = ~jnp.isnan(values)
    count = jnp.sum(seen, axis=0)
    filled = jnp.where(seen, values, 0.0)
    centred = jnp.where(seen, filled - (jnp.sum(filled, axis=0) / count)[None], 0.0)

    def products(x: Array) -> Array:
        padded = jnp.concatenate([x, jnp.zeros_like(x[:lags])])
        return jax.lax.map(
            lambda lag: jnp.sum(x * jax.lax.dynamic_slice_in_dim(padded, lag, len(x)), axis=0),
            jnp.arange(lags + 1),
        )

    sums = products(centred)
    return sums[1:] / sums[:1], products(seen.astype(float))[1:], count


def autocorrelations(series: ArrayLike, lags: int = 20) -> Float[Array, "lags ..."]:
    """The sample autocorrelations at lags 1 to `lags`, of each column. Pairs with a NaN are left out.

    See Box and Jenkins (1970).

    Args:
        series: Time is the first axis.
        lags: The last lag.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> found = jf.diagnostics.autocorrelations(np.tile([1.0, -1.0], 50), lags=2)
        >>> [round(float(x), 2) for x in found]
        [-0.99, 0.98]
    """
    return _correlogram(_checked(series, lags), int(lags))[0]


def box_pierce_test(
    series: ArrayLike, lags: int = 20, *, num_fitted: int = 0, ljung_box: bool = False
) -> ChiSquaredTest:
    """Test that the first `lags` autocorrelations are zero (Box and Pierce 1970).

    Args:
        series: Time is the first axis, and NaN is missing. Each lag is scaled up for the pairs lost to gaps.
        lags: How many autocorrelations enter.
        num_fitted: The number of estimated parameters to take off the degrees of freedom.
        ljung_box: Whether to apply the small-sample correction of Ljung and Box (1978).

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> test = jf.diagnostics.box_pierce_test(np.tile([1.0, -1.0], 50), lags=2)
        >>> round(float(test.statistic)), int(test.degrees_of_freedom)
        (194, 2)
    """
    values = _checked(series, lags)
    require_count("num_fitted", num_fitted, 0, lags - 1)
    correlations, pairs, count = _correlogram(values, int(lags))
    count, lag = as_float(count[None]), as_float(np.arange(1, lags + 1)).reshape(-1, *[1] * count.ndim)
    weights = count * (count + 2 if ljung_box else count - lag) / jnp.maximum(pairs, 1)
    statistic, freedom = jnp.sum(weights * correlations**2, axis=0), int(lags - num_fitted)
    return ChiSquaredTest(statistic, gammaincc(freedom / 2, statistic / 2), freedom)
