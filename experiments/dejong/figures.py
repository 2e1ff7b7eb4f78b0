"""The drawing of Figures 1 to 4."""

import numpy as np

from experiments.drawing import label, panels

COMPONENTS = ("x", "z", "velocity in x", "velocity in z")


def along_alpha(alphas, curves):
    figure, (ax,) = panels("DeJong et al., Figure 1: the growth model's log-likelihood", height=3)
    for name, curve in curves.items():
        ax.plot(alphas, curve, linewidth=1.1, label=name)
    label(ax, x="alpha", legend=True)
    return figure


def _over_time(ax, title, curves):
    for name, values in curves.items():
        ax.plot(np.arange(1, len(values) + 1), values, linewidth=1.1, label=name)
    label(ax, title, "time" * ax.get_subplotspec().is_last_row())


def _with_legend(figure, ax):
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=4, fontsize=8, frameon=False
    )
    return figure


def volatility(found, paths):
    figure, axes = panels(f"DeJong et al., Figure 2: filtered volatility, means over {paths} paths", 1, 3, 3)
    _over_time(axes[0], "log variance", {name: parts[1] for name, parts in found.items()})
    _over_time(axes[1], "log (MSE / variance)", {name: parts[0] - parts[1] for name, parts in found.items()})
    _over_time(axes[2], "log MSE", {name: parts[0] for name, parts in found.items()})
    return _with_legend(figure, axes[0])


def bearings_parts(found):
    figure, axes = panels(
        "DeJong et al., Figure 3: bearings-only tracking; the MSE includes the reference's noise",
        2,
        4,
        sharey="row",
    )
    for i, title in enumerate(COMPONENTS):
        _over_time(axes[i], f"{title}: log variance", {n: e.variance[:, i] for n, e in found.items()})
        ratios = {name: (errors.squared - errors.variance)[:, i] for name, errors in found.items()}
        _over_time(axes[4 + i], "log (MSE / variance)", ratios)
    return _with_legend(figure, axes[0])


def bearings_errors(found, reference):
    figure, axes = panels("DeJong et al., Figure 4: log MSE in bearings-only tracking", 2, 2, sharex=True)
    # The first bearing says nothing of the velocity, so there the reference has only rounding error.
    reference = np.where(reference > -50, reference, np.nan)
    for i, (ax, title) in enumerate(zip(axes, COMPONENTS, strict=True)):
        curves = {name: errors.squared[:, i] for name, errors in found.items()}
        _over_time(ax, title, curves | {"log variance of the reference": reference[:, i]})
    return _with_legend(figure, axes[0])
