"""Section 5.4 on the S&P 500, and the duration model on IBM's trades."""

import numpy as np
import pandas as pd

import jaxfilter as jf
from experiments.ng import figures
from experiments.ng.refitting import walk
from experiments.ng.simulations import tests_of
from experiments.tables import estimates_of, mean_of, single
from experiments.tools import data_file, dated
from jaxfilter.models import RealisedVolatility, StochasticDuration

FIRST_FORECAST, TURBULENT_DAY = "2007-01-31", "2008-03-17"
# Each file, its column, and what turns that into a squared decimal return.
SERIES = {
    "oxford-man": ("sp500_realized_variance_oxford_man_daily.csv", "rv5", 1.0),
    "bollerslev": ("sp500_realized_variance_daily.csv", "rv", 1e-4),
}
PERCENTILES = (10, 50, 95)


def log_variances(series):
    """The logarithm of annualised realised variance, to August 2008. Oxford-Man's starts in 2000."""
    file, column, unit = SERIES[series]
    return np.log(dated(file)[column]["1998-01-02":"2008-08-29"] * 252 * unit)


def thesis_law():
    return jf.errors.UnknownMasses(21, span=(-10, 10), flexibility=4.0, tail_decay=0.5, balance=0.3)


LAWS = {
    "thesis": thesis_law,
    "finer": lambda: jf.errors.UnknownMasses(41, span=(-4, 8), flexibility=4.0, tail_decay=0.5),
    "normal": jf.errors.Normal,
}


def verdict(found):
    """Nothing is simulated here: the errors are those of a mean of independent days."""
    pit = found["pit"]
    yield {"quantity": "log score", **mean_of(found["logarithmic"])}
    inside = (pit > 0.025) & (pit < 0.975)
    p_value = float(jf.diagnostics.coverage_test(inside, 0.95).p_value)
    yield {"quantity": "coverage", **mean_of(100 * inside), "p_value": p_value}
    yield {"quantity": "above the interval", **mean_of(100 * (pit >= 0.975))}
    yield from tests_of(pit)
    for quantity, name in (
        ("fits that converged", "converged"),
        ("forecasts with a filter's warning", "warned"),
    ):
        yield {"quantity": quantity, **single(found[name].sum(), runs=len(found[name]))}


def forecasts(out, series, errors, refit, quick):
    """Section 5.4.2: one-step forecasts, from one fit under each of `errors`, and with refits."""
    y = log_variances(series)
    y = y["2006-07":"2007-07"] if quick else y
    first = int(np.sum(y.index < FIRST_FORECAST))
    found = {(name, "never"): walk(out, LAWS[name](), y.to_numpy(), first, len(y)) for name in errors}
    found["thesis", refit] = main = walk(out, thesis_law(), y.to_numpy(), first, refit)
    rows = [{"errors": name, "refit": n} | row for (name, n), one in found.items() for row in verdict(one)]
    out.table("forecasts", f"Section 5.4.2: {len(main['pit'])} forecasts of the {series} series", rows)
    out.figure("figure5.2", figures.series, y, FIRST_FORECAST)
    out.figure("figure5.3", figures.intervals, y[FIRST_FORECAST:], main)
    out.figure("figure5.4", figures.transforms, main["pit"])


def subsampled(y, sizes, blocks):
    model = RealisedVolatility.from_data(y, noise=thesis_law())
    found = jf.forecast_bands(model, y, block_sizes=sizes, num_blocks=blocks)
    return {
        "points": found.points,
        "density": found.density,
        "block size": found.block_size,
        "densities": [found.density_at(p / 100) for p in PERCENTILES],
        "distances": np.percentile(found.distances, PERCENTILES, method="inverted_cdf"),
    }


def bands(out, quick):
    """Section 5.4.3: the sampling error of the forecast for one day."""
    y = log_variances("bollerslev")
    y = y[y.index < TURBULENT_DAY]
    samples = {"two years": (y.iloc[-505:], range(220, 276, 5)), "whole": (y, range(900, 1601, 100))}
    samples = {"half a year": (y.iloc[-126:], [63])} if quick else samples
    found, rows, blocks = {}, [], 4 if quick else 20
    for name, (series, sizes) in samples.items():
        found[len(series)] = one = out.kept(subsampled, series, list(sizes), blocks)
        values = {"block size": one["block size"]} if len(sizes) > 1 else {}
        values |= {f"distance at {p}%": d for p, d in zip(PERCENTILES, one["distances"], strict=True)}
        rows += [{"sample": name, "quantity": q, **single(v, runs=blocks)} for q, v in values.items()]
    out.table("bands", "Section 5.4.3: how far the densities from blocks lie from the sample's", rows)
    out.figure("figure5.5", figures.subsamples, found, PERCENTILES)


def durations(out, quick):
    """The state is quiet beside the noise, which suits a grid of states."""
    y = pd.read_csv(data_file("trade_durations.csv"))["adjusted_duration"].to_numpy()[
        : 500 if quick else None
    ]
    laws = {
        "exponential": jf.errors.LogExponential(),
        "Weibull": jf.errors.LogWeibull(),
        "gamma": jf.errors.LogGamma(),
        "unknown": jf.errors.UnknownMixture(15, span=(-4, 3), flexibility=1.0, tail_decay=1.0, balance=0.4),
    }
    rows = []
    for name in ["Weibull"] if quick else laws:
        fit = jf.fit(StochasticDuration.from_data(y, noise=laws[name]), y, jf.filters.Grid(32))
        rows += [{"errors": name} | row for row in estimates_of(fit)]
    out.table("durations", f"{len(y)} of IBM's trade durations", rows)
