"""What the papers' figures share."""

import numpy as np
from matplotlib import dates
from matplotlib.figure import Figure


def panels(title, rows=1, columns=1, height=2.4, **shared):
    """A figure, and its axes in reading order."""
    figure = Figure(figsize=(7.5 if columns < 3 else 10, 0.7 + height * rows), layout="constrained")
    figure.suptitle(title, fontsize=11)
    axes = figure.subplots(rows, columns, squeeze=False, **shared).ravel()
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=8)
    return figure, axes


def label(ax, title="", x="", y="", legend=False):
    ax.set_title(title, fontsize=9)
    ax.set_xlabel(x, fontsize=9)
    ax.set_ylabel(y, fontsize=9)
    if isinstance(locator := ax.xaxis.get_major_locator(), dates.AutoDateLocator):
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False))
    if legend:
        ax.legend(fontsize=8, frameon=False, loc="best")


def fan(ax, x, quantiles, colour="C0", name=None):
    """The middle column of `quantiles` as a line, in a band for each pair of columns about it."""
    quantiles = np.asarray(quantiles)
    middle = quantiles.shape[1] // 2
    for i in range(middle):
        ax.fill_between(x, quantiles[:, i], quantiles[:, -1 - i], color=colour, alpha=0.22, linewidth=0)
    ax.plot(x, quantiles[:, middle], color=colour, linewidth=1.1, label=name)
