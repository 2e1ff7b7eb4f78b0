"""Whether one model predicts better than another, and where in time."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxfilter.diagnostics.calibration import as_sample
from jaxfilter.engine.status import FilterError
from jaxfilter.support.checks import require_count
from jaxfilter.support.labels import Labels, labels_of, require_same_times
from jaxfilter.tracing import is_traced

if TYPE_CHECKING:
    import pandas as pd


class ScoreDifferenceTest(NamedTuple):
    """A test that two forecasts have the same expected score.

    See Diebold and Mariano (1995).

    Attributes:
        std_error: That of the difference.
        statistic: The difference over its standard error.
        lags: How many autocovariances entered that error.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> first, second = np.tile([1.0, 3.0], 8), np.ones(16)
        >>> test = jf.diagnostics.score_difference_test(first, second, lags=0)
        >>> float(test.difference), int(test.lags)
        (1.0, 0)
    """

    difference: float
    """The mean of the first scores minus the second: positive if the first forecast did better."""
    std_error: float
    statistic: float
    p_value: float
    """Two-sided, from the normal distribution."""
    lags: int


def score_difference_test(
    first: ArrayLike, second: ArrayLike, *, lags: int | None = None, horizon: int = 1
) -> ScoreDifferenceTest:
    """Test whether two forecasts of the same outcomes score alike (Ng 2012, equation 4.5).

    Args:
        first: A score for each outcome, in order of time. A pair with a NaN is left out.
        second: The other forecast's scores.
        lags: How many autocovariances enter the standard error, with Bartlett's weights. Give 0 for
            independent replications. The default for n pairs is 4 (n / 100)^(2/9) + 2 (horizon - 1).
        horizon: How far ahead the forecasts are. Overlapping forecasts have correlated scores.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> first, second = np.tile([1.0, 3.0], 8), np.ones(16)
        >>> test = jf.diagnostics.score_difference_test(first, second, lags=0)
        >>> bool(test.p_value < 0.01)
        True
    """
    require_count("horizon", horizon, 1)
    ones, others = as_sample(first, "first", 0), as_sample(second, "second", 0)
    if ones.shape != others.shape:
        raise ValueError(f"Both must score the same outcomes, but have {len(ones)} and {len(others)} scores.")
    require_same_times(labels_of(second).rows, "second", labels_of(first).rows, "first")
    seen = ~np.isnan(ones) & ~np.isnan(others)
    if len(infinite := np.flatnonzero(seen & (np.isinf(ones) | np.isinf(others)))):
        raise ValueError(
            f"A score is infinite at index {infinite[0]}: that forecast ruled the outcome out. "
            "Compare a bounded score, such as the spherical."
        )
    count, gaps = int(seen.sum()), np.where(seen, ones, 0.0) - np.where(seen, others, 0.0)
    if count < 2:
        raise ValueError(f"The test needs at least 2 outcomes that both have scored, but there are {count}.")
    if lags is None:
        lags = min(int(4 * (count / 100) ** (2 / 9)) + 2 * (horizon - 1), count - 1)
    require_count("lags", lags, 0, count - 1)
    difference = float(gaps.sum() / count)
    errors = np.where(seen, gaps - difference, 0.0)
    total = errors @ errors + 2 * sum(
        (1 - k / (lags + 1)) * errors[k:] @ errors[:-k] for k in range(1, lags + 1)
    )
    std_error = math.sqrt(max(total, 0.0) / (count * (count - 1)))
    statistic = (
        difference / std_error if std_error else math.copysign(math.inf if difference else 0.0, difference)
    )
    return ScoreDifferenceTest(
        difference, std_error, statistic, math.erfc(abs(statistic) / math.sqrt(2)), int(lags)
    )


def cumulative_log_likelihood_difference(first: Any, second: Any) -> "Array | pd.Series":
    """The running sum of the first model's log predictive densities minus the second's.

    It rises where the first predicts better. The arguments are results of `filter`, `smooth` or `residuals`
    on the same data. A time counts only if both models score it, so an observation that one of them spends
    on a flat prior favours neither. It is a pandas series with the data's dates if they had any. See
    Shephard (2013, section 5.6).

    Args:
        first: One model's result.
        second: The other's.

    Example:
        >>> import jaxfilter as jf
        >>> flow, model = jf.data.nile(), jf.models.LocalLevel(123.0, 38.0)
        >>> results = [jf.filter(one, flow) for one in (model, model.replace(level_scale=0.0))]
        >>> round(float(jf.diagnostics.cumulative_log_likelihood_difference(*results).iloc[-1]))
        31
    """
    for name, result in (("first", first), ("second", second)):
        if not hasattr(result, "increments") or not hasattr(result, "status"):
            raise TypeError(f"{name} must be a result of jf.filter, not {type(result).__name__}.")
        if not is_traced(result.status) and not np.all(result.status.ok):
            raise FilterError(f"The {name} filter failed. {result.status.message}")
    if first.increments.shape != second.increments.shape:
        raise ValueError(
            "Both results must come from the same data, but their increments have shapes "
            f"{first.increments.shape} and {second.increments.shape}."
        )
    scored = (first.increments != 0) & (second.increments != 0)
    gain = jnp.cumsum(jnp.where(scored, first.increments - second.increments, 0.0), axis=-1)
    dates, others = (getattr(result, "_labels", Labels()).rows for result in (first, second))
    require_same_times(others, "second", dates, "first")
    if dates is None or is_traced(gain) or gain.ndim > 1:
        return gain

    import pandas as pd

    return pd.Series(np.asarray(gain), dates, name="gain")
