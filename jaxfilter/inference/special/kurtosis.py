"""The kurtosis test of normality (McCulloch 2021, section 10)."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from jaxfilter.models.moments import scalar_series


class KurtosisTest(NamedTuple):
    """The sample kurtosis, which is 3 for a normal law, its standard score and the two-sided p-value.

    It is the result of `kurtosis_test` (McCulloch 2021).

    Attributes:
        kurtosis: The fourth central moment over the squared variance.
        statistic: Its excess over 3, in standard errors under normality.
        p_value: The chance of a statistic as far from zero under normality.

    Example:
        >>> import jaxfilter as jf
        >>> test = jf.diagnostics.kurtosis_test(jf.data.nile())
        >>> print(f"{test.kurtosis:.1f} {test.p_value:.1f}")
        2.8 0.8
    """

    kurtosis: float
    statistic: float
    p_value: float


def kurtosis_test(y: ArrayLike, *, differences: bool = True) -> KurtosisTest:
    """Test whether the errors of a local level are normal, by the kurtosis of the first differences of `y`.

    Adjacent differences share an error, so the sample counts as half its size, which is conservative
    (McCulloch 2021).

    Args:
        y: One series. NaN is missing.
        differences: If false the values themselves are tested, as an independent sample.

    Example:
        >>> import jaxfilter as jf
        >>> print(jf.diagnostics.kurtosis_test(jf.data.nile()).p_value > 0.05)
        True
    """
    values = scalar_series(y, "kurtosis_test")
    sample = np.diff(values) if differences else values
    sample = sample[~np.isnan(sample)]
    if len(sample) < 4 or np.ptp(sample) == 0:
        kind = "differences between adjacent observations" if differences else "observations"
        raise ValueError(f"kurtosis_test needs at least 4 {kind}, not all equal.")
    centred = (sample - sample.mean()) / np.ptp(sample)
    kurtosis = float(np.mean(centred**4) / np.mean(centred**2) ** 2)
    size = (len(sample) + 1) / 2 if differences else len(sample)
    statistic = (kurtosis - 3) / math.sqrt(24 / size)
    return KurtosisTest(kurtosis, statistic, math.erfc(abs(statistic) / math.sqrt(2)))
