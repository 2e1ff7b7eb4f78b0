"""Whether a filter and a model can be trusted."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfilter.core.arguments import to_numpy
from jaxfilter.diagnostics.correlation import autocorrelations
from jaxfilter.diagnostics.one_step import Residuals
from jaxfilter.plots import canvas
from jaxfilter.support.checks import require_count

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CHANCE = {"color": "0.88", "linewidth": 0, "zorder": 0}
_REFERENCE = {"color": canvas.GREY, "linewidth": 0.8}
_LEAST_VALUES = 5


def ess(result: Any, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """The effective sample size at each time, from `jf.filter`, `jf.smooth` or `jf.learn`.

    A second result on the same axes takes another colour, and `label` names it.

    Args:
        result: The result of a filter or a learner that has particles or grid points.
        label: The name of the line.
        ax: The axes to draw on; by default new ones.

    Example:
        >>> import jax, jaxfilter as jf
        >>> flow, model = jf.data.nile(), jf.models.LocalLevel(123.0, 38.0)
        >>> result = jf.filter(model, flow, jf.filters.Bootstrap(), key=jax.random.key(0))
        >>> jf.plots.ess(result).get_ylabel()
        'effective sample size'
    """
    if not (hasattr(result, "ess") and hasattr(result, "index")) or np.ndim(result.ess) != 1:
        raise TypeError(
            f"This plot takes one result of jf.filter, jf.smooth or jf.learn, not {type(result).__name__}."
        )
    if not np.isfinite(result.ess).any():
        raise ValueError(
            f"{result.method!r} has no particles or grid points, so it has no effective sample size."
        )
    ax = canvas.single(ax)
    colour, name = (
        canvas.COLOURS[len(ax.lines) % len(canvas.COLOURS)],
        canvas.plain(label or type(result.method).__name__),
    )
    ax.plot(
        canvas.times(ax, result.index), canvas.finite(result.ess), color=colour, linewidth=1.0, label=name
    )
    ax.set(ylabel="effective sample size", ylim=(0, 1.05 * ax.dataLim.ymax or 1))
    canvas.legend(ax)
    return ax


def residuals(
    result: Residuals, *, component: int | None = None, lags: int = 20, ax: Any = None
) -> np.ndarray:
    """Four panels on the normal scores of the one-step predictions: white noise under any true model.

    They show the scores over time, against normal quantiles, and the autocorrelations of the scores and of
    their sizes. Grey bands hold 95% of chance variation at each point.

    Args:
        result: From `jf.diagnostics.residuals`.
        component: The position of a vector observation's component; by default the first.
        lags: The number of autocorrelations; at most a quarter of the series is used.
        ax: Four axes to draw on; by default new ones.

    Example:
        >>> import jaxfilter as jf
        >>> flow, model = jf.data.nile(), jf.models.LocalLevel(123.0, 38.0)
        >>> len(jf.plots.residuals(jf.diagnostics.residuals(model, flow)))
        4
    """
    from scipy.special import betaincinv, ndtri

    canvas.require(result, Residuals, "jf.diagnostics.residuals")
    require_count("lags", lags, 1)
    pit = canvas.column(result.pit, canvas.position_of(component, result.pit.shape[1:]))
    rounding = np.finfo(pit.dtype).eps
    scores, count = ndtri(np.clip(pit.astype(float), rounding, 1 - rounding)), len(_known(pit))
    axes = over_time, quantiles, *correlations = canvas.panels(ax, 4, 2, (canvas.WIDTH, 5.2))
    dots = {"color": canvas.BLUE, "markersize": float(np.clip(45 / count**0.5, 1.5, 4.5))}

    over_time.axhspan(-1.96, 1.96, **_CHANCE)
    over_time.plot(canvas.times(over_time, result.index), scores, ".", **dots)
    over_time.axhline(0, **_REFERENCE)
    over_time.set_ylabel("normal score")

    ranks = np.arange(1, count + 1)
    expected = ndtri((ranks - 0.5) / count)
    quantiles.fill_between(
        expected, *(ndtri(betaincinv(ranks, ranks[::-1], p)) for p in (0.025, 0.975)), **_CHANCE
    )
    quantiles.plot(expected[[0, -1]], expected[[0, -1]], **_REFERENCE)
    quantiles.plot(expected, np.sort(scores)[:count], ".", **dots)
    quantiles.set(xlabel="normal quantile", ylabel="ordered score")

    steps = np.arange(1, min(lags, count // 4) + 1)
    for panel, values, name in zip(
        correlations, (scores, np.abs(scores)), ("scores", "|scores|"), strict=True
    ):
        found, reach = np.asarray(autocorrelations(values, len(steps))), 1.96 / count**0.5
        panel.axhspan(-reach, reach, **_CHANCE)
        panel.bar(steps, found, width=0.4, color=canvas.BLUE)
        panel.axhline(0, **_REFERENCE)
        top = 1.15 * max(1.5 * reach, np.abs(found).max())
        panel.set(xlabel="lag", ylabel=f"autocorrelation of {name}", ylim=(-top, top))
        panel.locator_params(axis="x", integer=True, steps=[1, 2, 5, 10])
    return axes


def calibration(
    result: Any, *, component: int | None = None, num_bins: int = 10, ax: Any = None
) -> np.ndarray:
    """Two panels: a histogram of probability integral transforms, and the coverage of central intervals.

    Grey bands hold 95% of chance variation at each point, if the transforms are independent, as they are
    one step ahead. Of a backtest, it shows each model at the shortest horizon.

    Args:
        result: From `jf.backtest` or `jf.diagnostics.residuals`, or the transforms themselves.
        component: The position of a vector observation's component; by default the first.
        num_bins: The number of bars.
        ax: Two axes to draw on; by default new ones.

    Example:
        >>> import numpy as np, jaxfilter as jf
        >>> pit = np.random.default_rng(0).uniform(size=500)
        >>> jf.plots.calibration(pit)[1].get_ylabel()
        'actual coverage'
    """
    from scipy.stats import binom

    require_count("num_bins", num_bins, 2, 1000)
    samples = {name: _known(pit) for name, pit in _transforms(result, component).items()}
    if any(pit.min() < 0 or pit.max() > 1 for pit in samples.values()):
        raise ValueError("Probability integral transforms must lie between 0 and 1.")
    axes = histogram, coverage = canvas.panels(ax, 2, 2, (canvas.WIDTH, 3.2))
    count, nominal = min(map(len, samples.values())), np.linspace(0, 1, 101)
    colours = [canvas.COLOURS[rank % len(canvas.COLOURS)] for rank in range(len(samples))]

    histogram.axhspan(*binom.ppf([0.025, 0.975], count, 1 / num_bins) * num_bins / count, **_CHANCE)
    histogram.hist(
        list(samples.values()), num_bins, range=(0, 1), density=True, color=colours, alpha=0.65, rwidth=0.9
    )
    histogram.axhline(1, **_REFERENCE)
    histogram.set(xlabel="probability integral transform", ylabel="density", xlim=(0, 1))

    coverage.fill_between(nominal, *(binom.ppf(p, count, nominal) / count for p in (0.025, 0.975)), **_CHANCE)
    coverage.plot([0, 1], [0, 1], **_REFERENCE)
    for (name, pit), colour in zip(samples.items(), colours, strict=True):
        actual = np.searchsorted(np.sort(np.abs(2 * pit - 1)), nominal, side="right") / len(pit)
        coverage.plot(nominal, actual, color=colour, linewidth=1.4, label=canvas.plain(name))
    coverage.set(xlabel="nominal coverage", ylabel="actual coverage", xlim=(0, 1), ylim=(0, 1))
    if len(samples) > 1:
        canvas.legend(coverage)
    return axes


def _transforms(result: Any, component: int | None) -> dict[str, np.ndarray]:
    """The probability integral transforms of each model in a result."""
    if hasattr(result, "table") and hasattr(result, "to_frame"):
        rows = result.to_frame()
        rows = rows[rows["horizon"] == rows["horizon"].min()]
        series = list(dict.fromkeys(rows["series"])) if "series" in rows else []
        for position in canvas.position_of(component, (len(series),) if series else (), series):
            rows = rows[rows["series"] == series[position]]
        return {name: group["pit"].to_numpy(float) for name, group in rows.groupby("model", sort=False)}
    pit = to_numpy(result.pit if isinstance(result, Residuals) else result, "The transforms")
    if pit.ndim not in (1, 2):
        raise ValueError(f"The transforms must be a series with time first, but have shape {pit.shape}.")
    return {"": canvas.column(pit, canvas.position_of(component, pit.shape[1:]))}


def _known(pit: np.ndarray) -> np.ndarray:
    known = pit[~np.isnan(pit)]
    if len(known) < _LEAST_VALUES:
        raise ValueError(
            f"This plot needs at least {_LEAST_VALUES} predicted observations, but has {len(known)}."
        )
    return known
