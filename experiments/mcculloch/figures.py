"""The drawing of Figures 1 to 16."""

import numpy as np
from matplotlib import cm, colors

from experiments.drawing import fan, label, panels

_UNITS = {"stocks": "percent a month", "inflation": "percent a year", "bitcoin": "percent a month"}


def _one(title):
    figure, (ax,) = panels(f"McCulloch, {title}", height=3)
    return figure, ax


def _times(values):
    return np.arange(1, len(values) + 1)


def densities(title, parameter, x, curves):
    figure, ax = _one(title)
    scale = cm.ScalarMappable(colors.Normalize(min(curves), max(curves)), "viridis")
    for value, curve in curves.items():
        ax.plot(x, curve, color=scale.to_rgba(value), linewidth=1)
    figure.colorbar(scale, ax=ax, label=parameter)
    label(ax, x="x", y="density")
    return figure


def pair(title, series):
    figure, ax = _one(title)
    for (name, values), marker, colour in zip(series.items(), "D*", ("C0", "C3"), strict=True):
        ax.plot(_times(values), values, marker, color=colour, markersize=3.5, label=name)
    label(ax, x="time", legend=True)
    return figure


def filters(states, y, found):
    title = "McCulloch: medians in 50% and 95% intervals, from 100 particles"
    figure, axes = panels(title, 2, 2, sharex=True, sharey=True)
    for ax, (name, quantiles) in zip(axes, found.items(), strict=True):
        ax.plot(_times(y), y, ".", color="0.45", markersize=3, label="observation")
        ax.plot(_times(y), states, color="C0", linewidth=1, label="level")
        fan(ax, _times(y), quantiles, "C3", "filter")
        label(ax, name, "time" * (ax in axes[2:]), legend=ax is axes[0])
    return figure


def effective_size(ess):
    figure, ax = _one("Figure 8: the whisker filter's effective sample size")
    ax.plot(_times(ess), ess, linewidth=1)
    ax.axhline(np.mean(ess), color="C3", linewidth=1, label=f"mean {np.mean(ess):.1f} (published: 68.2)")
    ax.set_ylim(0, 105)
    label(ax, x="time", legend=True)
    return figure


def half_ranges(quantiles):
    figure, ax = _one("Figure 9: the whisker filter's intervals, measured from the median")
    ranges = np.abs(np.asarray(quantiles - quantiles[:, 2:3]))
    for column, name in {4: "95%, upper", 0: "95%, lower", 3: "50%, upper", 1: "50%, lower"}.items():
        style = {"color": "C3" if column > 2 else "C0", "linewidth": 1.8 if column % 2 else 0.8}
        ax.plot(_times(ranges), ranges[:, column], label=name, **style)
    label(ax, x="time", legend=True)
    return figure


def returns(y):
    figure, ax = _one("Figure 11: log excess returns on US stocks")
    ax.plot(y, linewidth=0.6)
    label(ax, y=_UNITS["stocks"])
    return figure


def skewness(betas, curves):
    figure, ax = _one("Figure 12: the log-likelihood of stock returns along beta")
    for (name, curve), colour in zip(curves.items(), ("C0", "C1"), strict=True):
        ax.plot(betas, curve - curve.max(), color=colour, linewidth=1, label=name)
        ax.plot(betas[curve.argmax()], 0, "o", color=colour, markersize=4)
    ax.axhline(-1.92, color="C3", linewidth=1, label="rejected at 5% below this")
    ax.axvline(-0.62, color="0.4", linestyle=":", label="published maximum")
    label(ax, x="beta", y="less its maximum", legend=True)
    return figure


def level(number, y, quantiles, name):
    figure, ax = _one(f"Figure {number}: the filtered level of {name}, in 50% and 95% intervals")
    ax.axhline(0, color="0.7", linewidth=0.8)
    ax.plot(y, "*", markersize=3.5, label="observation")
    fan(ax, y.index, quantiles, "C3", "median")
    label(ax, y=_UNITS[name], legend=True)
    return figure


def flight(path):
    figure, (ax,) = panels("McCulloch, Figure 16: an isotropic Lévy flight with alpha = 1.7", height=4.5)
    ax.plot(*path.T, color="0.6", linewidth=0.5, zorder=0)
    figure.colorbar(ax.scatter(*path.T, c=np.linspace(0, 1, len(path)), s=4), label="time")
    ax.set_aspect("equal", "datalim")
    return figure
