"""The default priors of the catalogue: weakly informative, and scaled by the data where they have units."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxfilter import distributions as dist
from jaxfilter.core.arguments import as_series


def half_normal(scale: ArrayLike) -> Any:
    """For a deviation, which may well be near zero (Frühwirth-Schnatter and Wagner 2010)."""
    return dist.HalfNormal(np.asarray(scale, float))


def around(value: ArrayLike, spread: float = 1.0) -> Any:
    """For a positive number whose order of magnitude is known."""
    return dist.LogNormal(np.log(value), spread)


def correlation(a: float, b: float) -> Any:
    """A beta law stretched over (-1, 1)."""
    return dist.Shifted(dist.Beta(a, b), -1.0, 2.0)


def persistence() -> Any:
    """For the autocorrelation of a log variance, as in Kastner (2016)."""
    return correlation(5.0, 1.5)


def root_mean_square(y: Any) -> Float[np.ndarray, "..."]:
    """That of each series."""
    return _positive(lambda values: np.sqrt(np.nanmean(values**2, axis=0)), as_series(y))


def deviation(y: Any) -> Float[np.ndarray, "..."]:
    """The standard deviation of each series."""
    return _positive(lambda values: np.nanstd(values, axis=0), as_series(y))


def _positive(statistic: Any, series: ArrayLike) -> Float[np.ndarray, "..."]:
    values = np.asarray(series, np.float64)
    found = statistic(values) if np.isfinite(values).any(axis=0).all() else np.zeros(1)
    if not np.all(found > 0):
        raise ValueError("The default priors take their scale from y, which does not vary. Pass priors.")
    return found.reshape(()) if found.size == 1 else found
