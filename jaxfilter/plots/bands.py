"""A median with central bands over time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxfilter.core.arguments import to_numpy
from jaxfilter.core.named_states import labels_in
from jaxfilter.engine.results import StateEstimates
from jaxfilter.forecasting.result import Forecast
from jaxfilter.plots import canvas
from jaxfilter.support.checks import tails
from jaxfilter.support.labels import Labels, labels_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MEDIAN = "jaxfilter-median"


def states(
    result: StateEstimates,
    y: ArrayLike | None = None,
    *,
    component: int | str | None = None,
    levels: float | Sequence[float] = (0.5, 0.9),
    transform: Callable[[np.ndarray], Any] | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The median of a filtered or smoothed state, in its central bands.

    Args:
        result: From `jf.filter` or `jf.smooth`, or one of a model's `series`.
        y: A series to show as dots, such as the observations.
        component: The position or the name of a vector state's component; by default the first.
        levels: The probability that each band holds.
        transform: An increasing or decreasing function of the state to show instead, such as `np.exp`.
        label: The name of the line. A second result on the same axes takes another colour.
        ax: The axes to draw on; by default new ones.

    Example:
        >>> import jaxfilter as jf
        >>> flow, model = jf.data.nile(), jf.models.LocalLevel(123.0, 38.0)
        >>> jf.plots.states(jf.filter(model, flow), flow).get_ylabel()
        'state'
    """
    canvas.require(result, StateEstimates, "jf.filter or jf.smooth")
    names = labels_in(result._layout)
    where = canvas.position_of(component, result.mean.shape[1:], names)
    quantiles = canvas.column(result.quantile(probabilities(levels)), where)
    if transform is not None:
        quantiles = np.asarray(transform(canvas.finite(quantiles)))
    dots = None if y is None else one_series(y, None if isinstance(component, str) else component)
    if dots is not None and len(dots[0]) != len(quantiles):
        raise ValueError(f"y has {len(dots[0])} rows, but the result has {len(quantiles)}.")
    ax = canvas.single(ax)
    times = canvas.times(ax, result.index)
    if dots is not None:
        size = float(np.clip(45 / len(times) ** 0.5, 1.2, 4.0))
        ax.plot(times, dots[0], ".", color=canvas.GREY, markersize=size, label=dots[1], zorder=1.5)
    draw_bands(ax, times, quantiles, levels, label or "median")
    ax.set_ylabel(
        ax.get_ylabel()
        or (canvas.plain(names[where[0]]) if names else f"state {where[0]}" if where else "state")
    )
    canvas.legend(ax, ncols=2)
    return ax


def forecast(
    result: Forecast,
    y: ArrayLike | None = None,
    *,
    component: int | str | None = None,
    levels: float | Sequence[float] = (0.5, 0.8, 0.95),
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A fan: the median of a forecast in its central bands.

    Args:
        result: From `jf.forecast`, or its `states` or `exp()`.
        y: The series, or its last part. If it has dates it may run on into the forecast's times.
        component: The position or the name of a vector's component; by default the first.
        levels: The probability that each band holds.
        label: The name of the line.
        ax: The axes to draw on; by default new ones.

    Example:
        >>> import jaxfilter as jf
        >>> ahead = jf.forecast(jf.models.LocalLevel(123.0, 38.0), jf.data.nile(), horizon=2)
        >>> jf.plots.forecast(ahead, jf.data.nile()).get_ylabel()
        'volume'
    """
    canvas.require(result, Forecast, "jf.forecast")
    where = canvas.position_of(component, result.mean.shape[1:], result._components)
    quantiles = canvas.column(result.quantile(probabilities(levels)), where)
    past = None if y is None else one_series(y, where[0] if where else None)
    ax, future = canvas.single(ax), result.index
    if past is not None:
        known = result._labels.index(result._length)
        own = labels_of(y).rows
        index = own if own is not None and result._labels.rows is not None else known[-len(past[0]) :]
        if len(index) != len(past[0]):
            raise ValueError(f"y has {len(past[0])} rows, but the forecast was made from {len(known)}.")
        if _is_numeric(future) and not _is_numeric(index):
            index = future[0] - len(index) + type(future)(range(len(index)))  # The labels have no sequel.
        elif future.dtype.kind == "m" or _is_numeric(index) != _is_numeric(future):
            positions = Labels().index(len(index) + len(future))
            index, future = positions[: len(index)], positions[len(index) :]
        ax.plot(canvas.times(ax, index), past[0], color="0.2", linewidth=1.0, label="observed", zorder=3)
    draw_bands(ax, canvas.times(ax, future), quantiles, levels, label or "median forecast")
    names = () if result._outlook.of_states else result._labels.columns
    ax.set_ylabel(ax.get_ylabel() or (canvas.plain(names[where[0] if where else 0]) if names else ""))
    canvas.legend(ax)
    return ax


def probabilities(levels: Any) -> Float[np.ndarray, " k"]:
    """One half, and then the two ends of each band from the narrowest to the widest."""
    return np.array([0.5, *(p for level in sorted(np.atleast_1d(levels)) for p in tails(level))])


def draw_bands(
    ax: Axes, times: np.ndarray, quantiles: Float[np.ndarray, "time k"], levels: Any, label: str
) -> None:
    """Draw the quantiles at `probabilities(levels)`."""
    drawn = sum(line.get_gid() == _MEDIAN for line in ax.lines)
    colour, quantiles = canvas.COLOURS[drawn % len(canvas.COLOURS)], canvas.finite(quantiles)
    alone, widths = len(times) == 1, sorted(np.atleast_1d(levels))
    style = {"marker": "o", "linestyle": ""} if alone else {"linewidth": 1.3}
    ax.plot(times, quantiles[:, 0], color=colour, label=canvas.plain(label), gid=_MEDIAN, zorder=2.5, **style)
    for rank, level in enumerate(widths):
        low, high = quantiles[:, 1 + 2 * rank], quantiles[:, 2 + 2 * rank]
        # Each band lies over the wider ones, so that its entry in the legend has its own shade.
        shade = _tint(colour, 0.42 - 0.26 * rank / max(len(widths) - 1, 1) if len(widths) > 1 else 0.25)
        shared: dict[str, Any] = {
            "color": shade,
            "label": None if drawn else f"{100 * level:g}% band",
            "zorder": 1 - rank / 100,
        }
        if alone:
            ax.vlines(times, low, high, linewidth=8, **shared)
            ax.margins(x=0.03)
        else:
            ax.fill_between(times, low, high, linewidth=0, alpha=0.6 if drawn else None, **shared)


def _tint(colour: str, share: float) -> tuple[float, ...]:
    from matplotlib.colors import to_rgb

    return tuple(1 - share * (1 - part) for part in to_rgb(colour))


def _is_numeric(index: Any) -> bool:
    return index.dtype.kind in "iuf"


def one_series(y: Any, component: int | None) -> tuple[np.ndarray, str]:
    """One column of `y`, and its name."""
    values, names = to_numpy(y, "y"), labels_of(y).columns
    if values.ndim not in (1, 2) or not values.size:
        raise ValueError(f"y must be a series with time first, but has shape {values.shape}.")
    wide = values.ndim == 2 and values.shape[1] > 1
    column = canvas.position_of(component, values.shape[1:])[0] if wide else 0
    return values.reshape(len(values), -1)[:, column], canvas.plain(names[column] if names else "observed")
