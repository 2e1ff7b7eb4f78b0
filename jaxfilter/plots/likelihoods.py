"""The likelihood, along parameters and over time."""

from __future__ import annotations

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfilter.diagnostics.comparison import cumulative_log_likelihood_difference
from jaxfilter.inference.mle.profile import Profile
from jaxfilter.plots import canvas
from jaxfilter.studies.likelihood_grid import LikelihoodGrid
from jaxfilter.support.checks import tails

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIZE = (4.8, 3.6)
_DROP = "log-likelihood less its maximum"
_REGIONS = (0.999, 0.99, 0.95, 0.5)


def profile(result: Profile, *, ax: Axes | None = None) -> Axes:
    """A profile likelihood from `jf.profile`, with its likelihood-ratio interval.

    Args:
        result: From `jf.profile`.
        ax: The axes to draw on; by default new ones.

    Example:
        >>> import jaxfilter as jf
        >>> flow, model = jf.data.nile(), jf.models.LocalLevel(123.0, 38.0)
        >>> jf.plots.profile(jf.profile(model, flow, parameter="level_scale")).get_xlabel()
        'level_scale'
    """
    from scipy.interpolate import PchipInterpolator

    canvas.require(result, Profile, "jf.profile")
    ax, drops = canvas.single(ax, _SIZE), canvas.finite(result.log_likelihoods - result.maximum)
    usable = np.isfinite(drops)
    values, first = np.unique(np.append(result.estimate, result.grid[usable]), return_index=True)
    if result.smoothed is not None:
        ax.plot(result.smoothed[0], result.smoothed[1] - result.maximum, color=canvas.BLUE, linewidth=1.4)
    elif len(values) > 1:
        # The signed root of the drop is nearly straight, so a few points give the whole curve.
        roots = np.sign(values - result.estimate) * np.sqrt(
            np.maximum(-np.append(0.0, drops[usable])[first], 0)
        )
        fine = np.linspace(values[0], values[-1], 400)
        ax.plot(fine, -(PchipInterpolator(values, roots)(fine) ** 2), color=canvas.BLUE, linewidth=1.4)
    ax.plot(result.grid, drops, "o", color=canvas.BLUE, markersize=3)
    cut = result.cutoff or statistics.NormalDist().inv_cdf(tails(result.level)[1]) ** 2 / 2
    low, high = result.interval
    name = f"{100 * result.level:g}% interval, {low:.3g} to {high:.3g}"
    ends = np.where(np.isfinite(result.interval), result.interval, values[[0, -1]])
    ax.plot(ends, [-cut, -cut], "|-", color=canvas.ORANGE, linewidth=1.2, label=name)
    ax.axvline(
        result.estimate,
        color=canvas.GREY,
        linestyle=":",
        linewidth=1,
        label=f"estimate, {result.estimate:.4g}",
    )
    ax.set(xlabel=canvas.plain(result.parameter), ylabel=f"profile {_DROP}")
    canvas.legend(ax)
    return ax


def surface(
    result: LikelihoodGrid, *, parameters: str | Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """A grid from `jf.likelihood_grid`: a curve along one parameter, or contours over two.

    The labelled contours bound likelihood-ratio confidence regions, if the grid holds the maximum.

    Args:
        result: The grid.
        parameters: The one or two to show; by default the first two that vary. The rest are maximised over.
        ax: The axes to draw on; by default new ones.

    Example:
        >>> import jaxfilter as jf
        >>> flow, model = jf.data.nile(), jf.models.LocalLevel(123.0, 38.0)
        >>> grid = jf.likelihood_grid(model, flow, grid={"level_scale": [10.0, 40.0, 160.0]})
        >>> jf.plots.surface(grid).get_xlabel()
        'level_scale'
    """
    canvas.require(result, LikelihoodGrid, "jf.likelihood_grid")
    axes = dict(zip(result.names, map(np.asarray, result.axes), strict=True))
    varying = [name for name, axis in axes.items() if axis.ndim == 1 and len(axis) > 1]
    names = (
        varying[:2]
        if parameters is None
        else [parameters]
        if isinstance(parameters, str)
        else list(parameters)
    )
    if not 0 < len(set(names)) == len(names) <= 2 or not set(names) <= set(varying):
        raise ValueError(f"parameters must name one or two numbers that vary in the grid: {varying}.")
    if not np.isfinite(result.values).any():
        raise ValueError(f"No cell of the grid has a finite likelihood. {result.status.message}")
    values = np.moveaxis(
        np.asarray(result.values), [result.names.index(name) for name in names], range(len(names))
    )
    values = values.reshape(*values.shape[: len(names)], -1).max(axis=-1)
    orders = [np.argsort(axes[name]) for name in names]
    drops = canvas.finite(values[np.ix_(*orders)] - values.max())
    points = [axes[name][order] for name, order in zip(names, orders, strict=True)]

    ax = canvas.single(ax, _SIZE if len(names) == 1 else (5.6, 4.0))
    ax.set_xlabel(canvas.plain(names[0]))
    if len(names) == 1:
        ax.plot(
            points[0], drops, color=canvas.BLUE, linewidth=1.4, marker="o" if len(drops) < 30 else "", ms=3
        )
        ax.set_ylabel(_DROP)
        return ax
    _contours(ax, *points, drops)  # type: ignore[call-arg]
    ax.set_ylabel(canvas.plain(names[1]))
    return ax


def _contours(ax: Axes, across: np.ndarray, up: np.ndarray, drops: np.ndarray) -> None:
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap

    deepest = max(min(-np.nanmin(drops), 12.0), 1e-6)
    shades = ListedColormap(colormaps["Blues"](np.linspace(0, 0.7, 64)))
    filled = ax.contourf(
        across, up, drops.T, np.linspace(-math.ceil(deepest), 0, 25), cmap=shades, extend="min"
    )
    ax.figure.colorbar(
        filled, ax=ax, label=_DROP, ticks=np.unique(np.linspace(-math.ceil(deepest), 0, 5).round())
    )
    # Twice the drop is chi-squared with two degrees of freedom.
    cuts = {math.log1p(-p): f"{100 * p:g}%" for p in _REGIONS if math.log1p(-p) > np.nanmin(drops)}
    if cuts:
        lines = ax.contour(across, up, drops.T, list(cuts), colors="0.1", linewidths=0.7, linestyles="solid")
        ax.clabel(lines, fmt=cuts, fontsize="x-small")
    i, j = np.unravel_index(np.nanargmax(drops), drops.shape)
    ax.plot(across[i], up[j], "+", color="black", markersize=7, clip_on=False)


def comparison(results: Mapping[str, Any], *, ax: Axes | None = None) -> Axes:
    """Each model's running log-likelihood less the first's. A line rises where its model predicts better.

    Args:
        results: Results of `jf.filter` or `jf.learn` on the same data, by the names to show. For learners
            the lines are log Bayes factors.
        ax: The axes to draw on; by default new ones.

    Example:
        >>> import jaxfilter as jf
        >>> flow, model = jf.data.nile(), jf.models.LocalLevel(123.0, 38.0)
        >>> models = {"moving": model, "constant": model.replace(level_scale=0.0)}
        >>> ax = jf.plots.comparison({name: jf.filter(one, flow) for name, one in models.items()})
        >>> ax.has_data()
        True
    """
    if not isinstance(results, Mapping) or len(results) < 2:
        raise ValueError("results must map two or more names to results of jf.filter or jf.learn.")
    (base_name, base), *others = results.items()
    sums = [cumulative_log_likelihood_difference(result, base) for _, result in others]
    ax = canvas.single(ax)
    times = canvas.times(ax, base.index)
    ax.axhline(0, color=canvas.GREY, linewidth=0.8, linestyle="--", label=canvas.plain(base_name))
    for rank, ((name, _), running) in enumerate(zip(others, sums, strict=True)):
        colour = canvas.COLOURS[rank % len(canvas.COLOURS)]
        ax.plot(times, running, color=colour, linewidth=1.3, label=canvas.plain(name))
    ax.set_ylabel("cumulative log-likelihood difference")
    canvas.legend(ax)
    return ax
