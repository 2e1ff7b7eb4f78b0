"""Regressions of series on their own past, for starting values."""

import numpy as np
from jaxtyping import Float

from jaxfilter.core.lag_constraints import companion

Table = Float[np.ndarray, "time series"]
# No starting root is nearer than this to the unit circle.
_LARGEST_ROOT = 0.99


def _lagged(values: Table, lags: np.ndarray) -> Table:
    """The earlier values side by side, with zero for those that are missing."""
    padded = np.pad(np.nan_to_num(values), ((most := int(np.max(lags, initial=0)), 0), (0, 0)))
    return np.hstack([values[:, :0], *(padded[most - lag :][: len(values)] for lag in lags)])


def _regress(values: Table, design: Table, skip: int) -> tuple[Float[np.ndarray, "series k"], Table]:
    """The coefficients and the residuals, without the first `skip` times if enough are left."""
    sizes = np.maximum(np.linalg.norm(design, axis=0), np.finfo(float).tiny)
    coefficients = np.zeros((values.shape[1], design.shape[1]))
    for column, found in zip(values.T, coefficients, strict=True):
        used = ~np.isnan(column)
        used[:skip] &= used[skip:].sum() <= 3 * len(found)
        if used.sum() > 2 * len(found):
            found[:] = np.linalg.lstsq(design[used] / sizes, column[used], rcond=None)[0] / sizes
    return coefficients, values - design @ coefficients.T


def shrunk(coefficients: Float[np.ndarray, "p k k"]) -> Float[np.ndarray, "p k k"]:
    """The coefficients of an autoregression, with all roots drawn in until it is safely stationary."""
    root = np.abs(np.linalg.eigvals(companion(coefficients))).max()
    powers = np.arange(1, len(coefficients) + 1)[:, None, None]
    return coefficients * (_LARGEST_ROOT / max(root, _LARGEST_ROOT)) ** powers


def autoregression_start(
    values: Table, order: int
) -> tuple[Float[np.ndarray, "p k k"], Float[np.ndarray, "k k"]]:
    """The stationary matrices and a positive definite covariance of the shocks, for series of mean zero."""
    size = values.shape[1]
    found, errors = _regress(values, _lagged(values, np.arange(1, order + 1)), order)
    errors = errors[order:] if np.isfinite(errors[order:]).sum(axis=0).min() > 2 else errors
    deviations = np.sqrt(np.maximum(np.nanmean(errors**2, axis=0), 1e-8 * np.nanmean(values**2, axis=0)))
    standard = np.nan_to_num(errors) / deviations
    moments = standard.T @ standard / len(standard)
    covariance = (0.999 * (moments - np.diag(np.diag(moments))) + np.eye(size)) * np.outer(
        deviations, deviations
    )
    return shrunk(found.reshape(size, order, size).transpose(1, 0, 2)), covariance


def moving_average_start(
    values: Float[np.ndarray, "time 1"], lags: dict[str, np.ndarray]
) -> tuple[dict[str, np.ndarray], float]:
    """The coefficients of the `lags`, of shocks where the name ends in "ma", and the variance of a shock.

    The shocks are the residuals of a long autoregression (Hannan and Rissanen 1982).
    """
    most = int(max(np.max(each, initial=0) for each in lags.values()))
    long = min(max(2 * most, int(np.log(len(values)) ** 2 / 2)), int(np.isfinite(values).sum()) // 4)
    shocks = _regress(values, _lagged(values, np.arange(1, long + 1)), 0)[1]
    design = np.hstack(
        [_lagged(shocks if name.endswith("ma") else values, each) for name, each in lags.items()]
    )
    found, errors = _regress(values, design, most)
    pieces = np.split(found[0], np.cumsum([len(each) for each in lags.values()])[:-1])
    errors = errors[most:] if np.isfinite(errors[most:]).sum() > 2 else errors
    return dict(zip(lags, pieces, strict=True)), max(np.nanmean(errors**2), 1e-8 * np.nanmean(values**2))
