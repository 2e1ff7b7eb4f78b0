"""The public-domain series that come with the package."""

from __future__ import annotations

from importlib import resources
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


def nile() -> pd.Series:
    """Yearly flow of the Nile at Aswan, 1871 to 1970, in 10⁸ cubic metres.

    From G. W. Cobb (1978), "The problem of the Nile: conditional solution to a changepoint problem",
    Biometrika 65, 243-251, by way of statsmodels. Public domain.

    Example:
        >>> import jaxfilter as jf
        >>> flow = jf.data.nile()
        >>> len(flow), float(flow["1871"].iloc[0])
        (100, 1120.0)
    """
    return _load("nile.csv", "YS")["volume"]


def us_macro() -> pd.DataFrame:
    """Twelve quarterly US series, 1959Q1 to 2009Q3, each quarter dated by its first day.

    - `realgdp`, `realcons`, `realinv`, `realgovt`, `realdpi`: output, consumption, private investment,
      federal spending and disposable income, in billions of chained 2005 dollars a year, seasonally adjusted.
    - `cpi` (1982-84 = 100), `m1` (money stock) and `pop` (population), at the end of the quarter.
    - `tbilrate` (three-month Treasury bills), `unemp`, `infl` and `realint` (`tbilrate - infl`), in percent.
      The first `infl` and `realint` are missing.

    From FRED (Federal Reserve Bank of St. Louis) and, for unemployment, the US Bureau of Labor Statistics,
    as compiled by Skipper Seabold for statsmodels in December 2009. Public domain.

    Example:
        >>> import jaxfilter as jf
        >>> macro = jf.data.us_macro()
        >>> macro.shape, float(macro["unemp"].iloc[-1])
        ((203, 12), 9.6)
    """
    return _load("us_macro.csv", "QS")


def _load(name: str, frequency: str) -> pd.DataFrame:
    import pandas as pd

    with (resources.files("jaxfilter.data") / "series" / name).open("rb") as file:
        return pd.read_csv(file, index_col="date", parse_dates=True).astype(float).asfreq(frequency)
