"""The probabilities of regimes over time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from jaxfilter.engine.results import StateEstimates
from jaxfilter.forecasting.result import Forecast
from jaxfilter.plots import canvas
from jaxfilter.plots.bands import one_series

_SHADE = 0.3


def regimes(
    result: StateEstimates | Forecast,
    y: ArrayLike | None = None,
    *,
    variable: int = 0,
    names: Sequence[str] | None = None,
    ax: Any = None,
) -> np.ndarray:
    """The probabilities of the regimes, stacked; and above them a series, shaded by its regime.

    The shading follows the most likely path after `jf.smooth` with `Forward`, and otherwise the likeliest
    regime of each time.

    Args:
        result: From `jf.filter`, `jf.smooth` or `jf.forecast`, for a model with finitely many regimes.
        y: A series with the same times, such as the observations. Of several, the first is shown.
        variable: Which finite variable of the state, if it has several.
        names: A name for each regime.
        ax: The axes to draw on, two with `y` and one without; by default new ones.

    Example:
        >>> import jaxfilter as jf
        >>> model = jf.models.MarkovRegression([[0.9, 0.1], [0.2, 0.8]], intercept=[0.0, 3.0], scale=1.0)
        >>> y = [0.1, -0.4, 2.9, 3.3, 0.2]
        >>> axes = jf.plots.regimes(jf.smooth(model, y), y, names=["low", "high"])
        >>> len(axes)
        2
    """
    from matplotlib import colormaps

    canvas.require(
        result, Forecast if isinstance(result, Forecast) else StateEstimates, "jf.filter or jf.smooth"
    )
    chances = np.asarray(result.probabilities(variable))
    length, count = chances.shape
    names = [f"regime {k}" for k in range(count)] if names is None else names
    if isinstance(names, str) or len(names) != count:
        raise ValueError(f"names must list a name for each of the {count} regimes, not {names!r}.")
    series = None if y is None else one_series(y, None)
    if series is not None and len(series[0]) != length:
        raise ValueError(f"y has {len(series[0])} rows, but the result has {length}.")
    few = count < len(canvas.COLOURS)
    colours = canvas.COLOURS if few else colormaps["viridis"](np.linspace(0, 1, count))
    axes = canvas.stack(1 + (series is not None), ax)
    edges = _edges(times := canvas.times(axes[-1], result.index))

    heights = np.vstack([chances, chances[-1:]]).T
    labels = [canvas.plain(name) for name in names]
    axes[-1].stackplot(edges, heights, labels=labels, colors=colours, step="post", linewidth=0, alpha=0.8)
    axes[-1].set(ylim=(0, 1), xlim=(edges[0], edges[-1]), ylabel="probability")
    if series is not None:
        top, path = axes[0], _path(result, chances, variable)
        canvas.times(top, result.index)
        top.plot(times, series[0], color="0.15", linewidth=float(np.clip(20 / length**0.5, 0.4, 1.2)))
        for regime, colour in zip(range(count), colours, strict=False):
            inside = np.append(path == regime, False).astype(float)
            style = {"color": colour, "alpha": _SHADE, "linewidth": 0, "step": "post", "zorder": 0}
            top.fill_between(edges, 0, inside, transform=top.get_xaxis_transform(), **style)
        top.set(ylabel=series[1], xlim=(edges[0], edges[-1]))
        top.label_outer()
    if few:
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.1, "ncols": count}
        axes[0].legend(*axes[-1].get_legend_handles_labels(), fontsize="small", frameon=False, **place)
    return axes


def _edges(times: np.ndarray) -> np.ndarray:
    """Where each time's share of the axis begins, and where the last ends."""
    dated = times.dtype.kind == "M"
    times = times.astype("datetime64[us]") if dated else times
    gaps = np.diff(times) if len(times) > 1 else np.ones(1, "timedelta64[D]" if dated else float)
    return np.concatenate([times[:1] - gaps[:1] / 2, times + np.append(gaps, gaps[-1])[: len(times)] / 2])


def _path(result: Any, chances: np.ndarray, variable: int) -> np.ndarray:
    """The number of the regime to shade at each time; -1 where there is none."""
    path, beliefs = chances.argmax(axis=1), getattr(result, "beliefs", None)
    if getattr(beliefs, "best", None) is not None:
        path = np.unravel_index(np.asarray(beliefs.best), beliefs.counts)[variable]  # type: ignore[union-attr]
    return np.where(np.isnan(chances).any(axis=1), -1, path)
