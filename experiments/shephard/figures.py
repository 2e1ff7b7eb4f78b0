"""The drawing of Figures 1 to 11."""

import numpy as np
from matplotlib.dates import DateFormatter, YearLocator

from experiments.drawing import fan, label, panels
from jaxfilter.diagnostics import autocorrelations

DIAGNOSTICS = ("v", "|v|", "U", "2|U - 1/2|")


def inflation(y, first_new):
    figure, (ax,) = panels("Shephard, Figure 1: US inflation", height=3)
    ax.plot(y, linewidth=0.9)
    ax.axvline(first_new, color="0.3", linestyle="--", linewidth=1, label="start of the new data")
    label(ax, y="percent a quarter", legend=True)
    return figure


def profiles(number, models):
    """A column for each M. Figure 7 has a row for each model, and the others one of single runs."""
    rows = [(kind, False) for kind in models]
    rows = rows if len(rows) > 1 else [(rows[0][0], True), *rows]
    columns = len(models[rows[0][0]][2])
    figure, axes = panels(f"Shephard, Figure {number}: estimated log-likelihoods", 2, columns, sharey=True)
    for row, (kind, singly) in zip(axes.reshape(2, -1), rows, strict=True):
        name, values, curves = models[kind]
        for ax, (particles, runs) in zip(row, curves.items(), strict=True):
            if singly:
                ax.plot(values, runs[:3].T, linewidth=0.8)
            else:
                fan(ax, values, np.quantile(runs, [0.1, 0.5, 0.9], axis=0).T)
            ax.set_xscale("linear" if name == "rho" else "log")
            label(ax, f"{kind}, M = {particles}\n" + ("three runs" if singly else "10%, 50% and 90%"), name)
    return figure


def chains(draws):
    figure, axes = panels("Shephard, Figure 4: the first chain, and mean autocorrelations", len(draws), 3)
    for row, (particles, found) in zip(axes.reshape(-1, 3), draws.items(), strict=True):
        for i, name in enumerate(("theta_q", "theta_sigma")):
            row[i].plot(found[0, i], color=f"C{i}", linewidth=0.5)
            label(row[i], f"M = {particles}", "iteration", name)
            means = np.mean(autocorrelations(found[:, i].T, min(200, found.shape[2] // 4)), axis=1)
            row[2].plot(np.append(1, means), label=name)
        label(row[2], f"M = {particles}", "lag", legend=True)
    return figure


def main_fit(y, level, points, gain):
    figure, axes = panels("Shephard, Figure 8: the martingale model of US inflation", 2, 2, sharex=True)
    axes[0].plot(y, "+", color="0.45", markersize=3, markeredgewidth=0.6)
    axes[0].plot(y.index[1:], level[:-1], linewidth=1)
    label(axes[0], "Inflation and its one-step forecast")
    for ax, name in zip(axes[1:3], ("level", "noise"), strict=True):
        fan(ax, y.index, points[f"{name}_volatility"])
        ax.set(yscale="log", ylim=(0.02, 2.5))
        label(ax, f"Volatility of the {name}: 10%, 50% and 90%")
    axes[3].plot(y.index, gain, linewidth=1)
    label(axes[3], "Log-likelihood less the linear model's")
    return figure


def memory(dates, points):
    figure, axes = panels("Shephard, Figure 9: filtered 10%, 50% and 90% points", 3, height=1.7, sharex=True)
    shown = {
        "Minus the moving average coefficient": (-points["moving_average"], "linear"),
        "Signal-to-noise ratio": (points["signal_to_noise"], "log"),
        "Life span of an observation, in quarters": (points["life_span"], "log"),
    }
    for ax, (title, (quantiles, scale)) in zip(axes, shown.items(), strict=True):
        fan(ax, dates, quantiles)
        ax.set_yscale(scale)
        label(ax, title)
    return figure


def diagnostics(dates, models):
    figure, axes = panels("Shephard, Figure 10: innovations and probability integral transforms", 2, 4)
    columns = [(name, i) for name in models for i in (0, 2)]
    for (above, below), (name, i) in zip(axes.reshape(2, 4).T, columns, strict=True):
        series, correlations = models[name]
        above.plot(dates, series[:, i], ".", markersize=2.5)
        label(above, f"{name}: {DIAGNOSTICS[i]}")
        above.xaxis.set(major_locator=YearLocator(20), major_formatter=DateFormatter("%Y"))
        lags = np.arange(1, len(correlations) + 1)
        below.axhspan(*np.array([-1.96, 1.96]) / np.sqrt(len(series)), color="0.9")
        below.vlines(lags, 0, correlations[:, i], label=DIAGNOSTICS[i])
        below.plot(lags, correlations[:, i + 1], "o", color="C1", markersize=3, label=DIAGNOSTICS[i + 1])
        below.set_ylim(-0.45, 0.55)
        label(below, "autocorrelations", "lag", legend=True)
    return figure


def forecasts(y, found):
    figure, axes = panels("Shephard, Figure 11: forecasts four quarters ahead", 2, 2, sharex=True)
    axes[0].plot(y, "+", color="0.3", markersize=4)
    for i, (name, (mean, deviation)) in enumerate(found.items()):
        style = {"color": f"C{i}", "linewidth": 1.1, "label": name}
        if name != "martingale":
            axes[2].plot(np.cumsum(np.abs(y - found["martingale"][0]) - np.abs(y - mean)), **style)
        if name in ("martingale", "linear"):
            axes[0].plot(y.index, mean, **style)
            axes[1].plot(y - mean, **style)
            axes[3].plot(y.index, deviation, **style)
    titles = ("Inflation and forecasts", "Errors", "Martingale's summed absolute error less others'")
    for i, title in enumerate((*titles, "Standard deviation of the forecast")):
        label(axes[i], title, legend=i in (0, 2))
    return figure
