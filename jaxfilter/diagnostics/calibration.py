"""Tests of whether outcomes fall as their forecasts said they would (Ng 2012, section 4.3)."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxfilter.core.arguments import to_numpy
from jaxfilter.diagnostics.correlation import ChiSquaredTest
from jaxfilter.support.checks import require_count, require_level
from jaxfilter.tracing import is_traced

_LEAST_COUNT = 4


class CoverageTest(NamedTuple):
    """How often an event happened, beside the chance that the forecasts gave it.

    This is the unconditional coverage of Kupiec (1995).

    Attributes:
        rate: The share of the outcomes in which it happened.
        nominal: The chance that the forecasts gave it.
        num_outcomes: How many outcomes are known.

    Example:
        >>> import jaxfilter as jf
        >>> test = jf.diagnostics.coverage_test([1] * 90 + [0] * 10)
        >>> round(float(test.rate), 2), int(test.num_outcomes)
        (0.9, 100)
    """

    rate: float
    nominal: float
    std_error: float
    """The standard deviation of the rate if the forecasts are right."""
    p_value: float
    """From the exact two-sided binomial test."""
    num_outcomes: int


def as_sample(values: Any, name: str, least: int) -> Float[np.ndarray, " n"]:
    """One concrete series with at least `least` values that are not NaN."""
    if is_traced(values):
        raise TypeError(f"This test cannot run inside jit, grad or vmap. Return {name} and test it outside.")
    array = to_numpy(values, name)
    if array.shape[1:] not in ((), (1,)) or not array.ndim:
        raise ValueError(
            f"{name} must be one series, not of shape {array.shape}. Test each column by itself."
        )
    if (count := np.sum(~np.isnan(array))) < least:
        raise ValueError(f"{name} needs at least {least} values that are not NaN, but has {count}.")
    return array.ravel()


def _as_pit(pit: Any, least: int = _LEAST_COUNT) -> Float[np.ndarray, " n"]:
    values = as_sample(pit, "pit", least)
    if len(bad := np.flatnonzero((values < 0) | (values > 1))):
        raise ValueError(f"pit must lie between 0 and 1, but is {values[bad[0]]:g} at index {bad[0]}.")
    return values


def _normal_scores(pit: Any) -> Float[np.ndarray, " n"]:
    """The normal quantiles. A transform that was rounded to 0 or 1 counts as the nearest it could hold."""
    from scipy.special import ndtri

    values = _as_pit(pit)
    if np.nanmin(values) == np.nanmax(values):
        raise ValueError("Every value of pit is the same.")
    gap = np.finfo(np.float32 if getattr(pit, "dtype", None) == np.float32 else np.float64).epsneg
    return ndtri(np.where(values == 0, gap, np.minimum(values, 1 - gap)))


def _chi_squared(statistic: float, freedom: int) -> ChiSquaredTest:
    from scipy.special import chdtrc

    return ChiSquaredTest(float(statistic), float(chdtrc(freedom, statistic)), freedom)


def pearson_test(pit: ArrayLike, num_bins: int = 20) -> ChiSquaredTest:
    """Test that the transforms are uniform, by their counts in equal bins. NaN is left out.

    The p-value is reliable with about five values or more to a bin. The test is that of Pearson (1900).

    Args:
        pit: Probability integral transforms, in order of time. NaN is left out.
        num_bins: The number of bins.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> pit = np.random.default_rng(0).uniform(size=500)
        >>> [bool(jf.diagnostics.pearson_test(x).p_value < 0.001) for x in (pit, pit**2)]
        [False, True]
    """
    require_count("num_bins", num_bins, 2)
    values = _as_pit(pit)
    counts = np.histogram(values[~np.isnan(values)], int(num_bins), (0, 1))[0]
    return _chi_squared(np.sum((counts - counts.mean()) ** 2) / counts.mean(), int(num_bins) - 1)


def berkowitz_test(pit: ArrayLike) -> ChiSquaredTest:
    """Test that the transforms' normal scores have mean 0, variance 1 and no autocorrelation.

    It is the likelihood ratio against a stationary Gaussian AR(1) (Berkowitz 2001). The likelihood is exact,
    also across the gaps that NaN leaves.

    Args:
        pit: Probability integral transforms, in order of time. NaN is left out.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> pit = np.random.default_rng(0).uniform(size=500)
        >>> [bool(jf.diagnostics.berkowitz_test(x).p_value < 0.001) for x in (pit, pit**2)]
        [False, True]
    """
    from scipy.optimize import minimize_scalar

    scores = _normal_scores(pit)
    times = np.flatnonzero(~np.isnan(scores))
    z, gaps = scores[times], np.diff(times)

    def deviance(rho: float) -> float:
        """Minus twice the log-likelihood, with the mean and the variance concentrated out."""
        carried = np.append(0.0, rho**gaps)
        shares = 1 - carried**2
        errors, loadings = (z - carried * np.roll(z, 1)) / np.sqrt(shares), (1 - carried) / np.sqrt(shares)
        errors = errors - loadings * (loadings @ errors) / (loadings @ loadings)
        return len(z) * (math.log(max(np.mean(errors**2), 1e-300)) + 1) + np.sum(np.log(shares))

    grid = np.linspace(-1, 1, 41)
    best = 1 + int(np.argmin([deviance(rho) for rho in grid[1:-1]]))
    found = minimize_scalar(deviance, bounds=(grid[best - 1], grid[best + 1]), options={"xatol": 1e-7})
    return _chi_squared(max(z @ z - found.fun, 0.0), 3)


def jarque_bera_test(pit: ArrayLike) -> ChiSquaredTest:
    """Test that the transforms' normal scores have the skewness and the kurtosis of a normal distribution.

    See Jarque and Bera (1987).

    Args:
        pit: Probability integral transforms, in order of time. NaN is left out.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> pit = np.random.default_rng(0).uniform(size=500)
        >>> [bool(jf.diagnostics.jarque_bera_test(x).p_value < 0.001) for x in (pit, 0.4 + pit / 5)]
        [False, True]
    """
    z = _normal_scores(pit)
    z = z[~np.isnan(z)]
    z = (z - z.mean()) / z.std()
    return _chi_squared(len(z) * (np.mean(z**3) ** 2 / 6 + (np.mean(z**4) - 3) ** 2 / 24), 2)


def coverage_test(hits: ArrayLike, nominal: float = 0.95) -> CoverageTest:
    """Test that independent events, such as outcomes inside their intervals, have the chance `nominal`.

    It is an exact binomial test of unconditional coverage (Kupiec 1995).

    Args:
        hits: True or 1 where the event happened, false or 0 where not, and NaN where that is unknown.
        nominal: The event's chance under the null.

    Example:
        >>> import jaxfilter as jf
        >>> test = jf.diagnostics.coverage_test([1] * 80 + [0] * 20, nominal=0.95)
        >>> bool(test.p_value < 0.001)
        True
    """
    from scipy.stats import binomtest

    require_level(to_numpy(nominal, "nominal"), "nominal")
    values = as_sample(hits, "hits", 1)
    values, nominal = values[~np.isnan(values)], to_numpy(nominal, "nominal").item()
    if not np.isin(values, (0, 1)).all():
        raise ValueError("hits must be true or false for each outcome, as from region.contains(y).")
    count = len(values)
    p_value = float(binomtest(int(values.sum()), count, nominal).pvalue)
    return CoverageTest(
        float(values.mean()), nominal, math.sqrt(nominal * (1 - nominal) / count), p_value, count
    )


def tail_coverage_test(pit: ArrayLike, nominal: float = 0.05) -> dict[str, CoverageTest]:
    """`coverage_test` of the outcomes in the "lower" and in the "upper" tail, each of chance `nominal`.

    A rate above the nominal one means that the forecasts give that tail too little weight. See Kupiec
    (1995).

    Args:
        pit: Probability integral transforms, in order of time. NaN is left out.
        nominal: The probability of each tail.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> tests = jf.diagnostics.tail_coverage_test(np.linspace(0.005, 0.995, 100) ** 2)
        >>> [round(float(tests[side].rate), 2) for side in ("lower", "upper")]
        [0.22, 0.03]
    """
    values = _as_pit(pit, 1)
    values = values[~np.isnan(values)]
    return {
        "lower": coverage_test(values < nominal, nominal),
        "upper": coverage_test(values > 1 - nominal, nominal),
    }
