"""Sample moments from which models take their starting values."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxfilter.core.arguments import as_series


def scalar_series(y: Any, user: str) -> Float[np.ndarray, " time"]:
    """One concrete series with enough variation to take moments from."""
    values = np.asarray(as_series(y), dtype=np.float64)
    if values.shape[1:] not in ((), (1,)):
        raise ValueError(f"y has shape {values.shape}, but {user} needs shape (T,), with time first.")
    seen = values[~np.isnan(values)]
    if len(seen) < 3:
        raise ValueError(
            f"{user} needs at least 3 observations for its starting values, but has {len(seen)}."
        )
    if np.ptp(seen) == 0:
        raise ValueError(f"y is constant at {seen[0]:g}, so {user} has no variation to fit.")
    return values.ravel()


def autocovariance(values: Float[np.ndarray, " time"], lag: int) -> float:
    """The sample autocovariance over the pairs that are both observed; zero if there are none."""
    centred = values - np.nanmean(values)
    products = centred[lag:] * centred[: max(len(values) - lag, 0)]
    return float(np.nanmean(products)) if np.isfinite(products).any() else 0.0


def persistent_part(values: Float[np.ndarray, " time"], lags: int) -> tuple[float, float]:
    """The coefficient and the variance of an AR(1) observed with white noise, kept in a plausible range.

    The ratio of two adjacent blocks of `lags` autocovariances is the coefficient to the power `lags`.
    """
    covariances = np.array([autocovariance(values, lag) for lag in range(1, 2 * lags + 1)])
    near, far = covariances[:lags].sum(), covariances[lags:].sum()
    phi = float(np.clip((far / near) ** (1 / lags), 0.5, 0.97)) if near > 0 and far > 0 else 0.5
    return phi, max(float(near / np.sum(phi ** np.arange(1, lags + 1))), 0.0)
