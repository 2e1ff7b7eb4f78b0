"""Section 5.4 on the S&P 500, and the duration model on IBM's trades."""

import numpy as np
import pandas as pd

import jaxfilter as jf
from experiments.tools import data_file
from jaxfilter.models import RealisedVolatility, StochasticDuration

FIRST_FORECAST, TURBULENT_DAY = "2007-01-31", "2008-03-17"


def log_variances():
    """The logarithm of annualised realised variance, from January 1998 to August 2008."""
    table = pd.read_csv(data_file("sp500_realized_variance_daily.csv"), index_col="date", parse_dates=True)
    return np.log(table["rv"]["1998-01-02":"2008-08-29"] * 252 / 100**2)


def thesis_law():
    return jf.errors.UnknownMasses(21, span=(-10, 10), flexibility=4.0, tail_decay=0.5, balance=0.3)


def forecasts(refit, quick):
    """Section 5.4.2: one-step forecasts, with the thesis's grid, with a finer one, and with normal errors."""
    y = log_variances()
    past = y[y.index < FIRST_FORECAST]
    finer = jf.errors.UnknownMasses(41, span=(-4, 8), flexibility=4.0, tail_decay=0.5)
    laws = {"thesis": thesis_law()} | ({} if quick else {"finer": finer, "normal": jf.errors.Normal()})
    models = {name: RealisedVolatility.from_data(past, noise=law) for name, law in laws.items()}
    found = jf.backtest(models, y, jf.filters.ErrorGrid(), start=FIRST_FORECAST, refit=refit)
    print(f"\nSection 5.4.2: {len(past)} days, then {len(y) - len(past)} forecasts\n{found.summary()}")
    for name, rows in found.to_frame().groupby("model", sort=False):
        test = jf.diagnostics.coverage_test(rows["pit"].between(0.025, 0.975), 0.95)
        print(f"Central 95% intervals, {name}: {test.rate:.1%}, p = {test.p_value:.2f}", flush=True)


def bands(quick):
    """Section 5.4.3: the sampling error of the forecast for one day."""
    y = log_variances()
    y = y[y.index < TURBULENT_DAY]
    samples = [(y[-505:], range(220, 276, 5)), (y, range(900, 1601, 100))]
    for series, sizes in [(y[-505:], range(220, 276, 11))] if quick else samples:
        model = RealisedVolatility.from_data(series, noise=thesis_law())
        found = jf.forecast_bands(model, series, block_sizes=sizes, num_blocks=4 if quick else 20)
        distances = ", ".join(
            f"{d:.3f}" for d in np.quantile(found.distances, [0.1, 0.5, 0.95], method="inverted_cdf")
        )
        print(f"\nSection 5.4.3: {len(series)} days, block size {found.block_size}")
        print(f"Distances at the 10th, 50th and 95th percentile: {distances}", flush=True)


def durations(quick):
    """The state is quiet beside the noise, which suits a grid of states."""
    y = pd.read_csv(data_file("trade_durations.csv"))["adjusted_duration"].to_numpy()
    laws = {
        "exponential": jf.errors.LogExponential(),
        "Weibull": jf.errors.LogWeibull(),
        "gamma": jf.errors.LogGamma(),
        "unknown": jf.errors.UnknownMixture(15, span=(-4, 3), flexibility=1.0, tail_decay=1.0, balance=0.4),
    }
    for name in ["Weibull"] if quick else laws:
        print(f"\nIBM's durations, {name} errors")
        fit = jf.fit(StochasticDuration.from_data(y, noise=laws[name]), y, jf.filters.Grid(32))
        print(fit.summary(), flush=True)
