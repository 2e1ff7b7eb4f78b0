"""The drawing of Figures 4.1 and 5.1 to 5.5."""

import numpy as np
from scipy import stats

from experiments.drawing import label, panels

_BINS = 20


def grids(number, found):
    columns = min(len(found), 3)
    title = f"Ng, Figure {number}: the forecast density with N masses"
    figure, axes = panels(title, -(-len(found) // columns), columns)
    for ax, (name, (points, curves)) in zip(axes, found.items(), strict=False):
        for count, density in curves.items():
            ax.plot(points, density, linewidth=1, label=f"N = {count}")
        label(ax, name, "next observation", legend=True)
    for ax in axes[len(found) :]:
        ax.remove()
    return figure


def series(y, first_forecast):
    figure, (above, below) = panels("Ng, Figure 5.2: the annualised realised variance of the S&P 500", 2)
    above.plot(np.exp(y), linewidth=0.6)
    above.axvspan(np.datetime64(first_forecast), y.index[-1], color="0.88", label="days that are forecast")
    label(above, legend=True)
    below.hist(y, 50)
    label(below, x="log realised variance", y="days")
    return figure


def intervals(y, found):
    outside = (y < found["lower"]) | (y > found["upper"])
    figure, (ax,) = panels(f"Ng, Figure 5.3: 95% intervals cover {1 - outside.mean():.2%} of days", height=3)
    ends = np.exp([found["lower"], found["upper"]])
    ax.fill_between(y.index, *ends, alpha=0.3, linewidth=0, label="one-step interval")
    ax.plot(np.exp(y), color="0.2", linewidth=0.6, label="observed")
    ax.plot(np.exp(y[outside]), "o", color="C3", markersize=3, label="outside")
    ax.set_yscale("log")
    label(ax, y="realised variance", legend=True)
    return figure


def transforms(pit):
    figure, (ax,) = panels("Ng, Figure 5.4: the probability integral transforms", height=3)
    ax.hist(pit, _BINS, (0, 1), edgecolor="white")
    ends = stats.binom.interval(0.95, len(pit), 1 / _BINS)
    ax.hlines(ends, 0, 1, "0.2", "--", linewidth=1, label="95% range of a bar if uniform")
    label(ax, x="u", y="days", legend=True)
    return figure


def subsamples(found, percentiles):
    figure, axes = panels(
        "Ng, Figure 5.5: the forecast for 17 March 2008, and those from blocks", 1, len(found), 3
    )
    for ax, (days, one) in zip(axes, found.items(), strict=True):
        ax.plot(one["points"], one["density"], color="black", label="whole sample")
        for p, density in zip(percentiles, one["densities"], strict=True):
            ax.plot(one["points"], density, "--", linewidth=1, label=f"{p}th percentile")
        label(ax, f"{days} days, blocks of {one['block size']}", "log realised variance", legend=True)
    return figure
