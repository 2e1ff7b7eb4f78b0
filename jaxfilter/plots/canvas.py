"""What all plots share. Style is set on the axes, never in Matplotlib's global settings."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfilter.support.labels import as_dates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# These stay apart in grey and for readers with any common colour blindness.
COLOURS = BLUE, ORANGE, *_ = ("#1f5fa8", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
GREY = "0.4"
WIDTH = 7.0


def single(ax: Axes | None, size: tuple[float, float] = (WIDTH, 3.4)) -> Axes:
    """The axes given, or new ones."""
    return panels(ax, 1, 1, size)[0]


def panels(ax: Any, count: int, columns: int, size: tuple[float, float], sharex: bool = False) -> np.ndarray:
    """The `count` axes given, or new ones in rows of `columns`, as a flat array."""
    from matplotlib.axes import Axes

    if ax is not None:
        given = np.ravel(np.array(ax, object))
        if len(given) != count or not all(isinstance(one, Axes) for one in given):
            raise ValueError(
                f"ax must be {'one Matplotlib axes' if count == 1 else f'{count} Matplotlib axes'}."
            )
        return given
    from matplotlib import pyplot

    rows = -(-count // columns)
    made = pyplot.subplots(rows, columns, figsize=size, sharex=sharex, squeeze=False, layout="constrained")[1]
    for position, one in enumerate(made.ravel()):
        one.spines[["top", "right"]].set_visible(False)
        if position >= count:
            one.remove()
    return made.ravel()[:count]


def stack(count: int, ax: Any = None) -> np.ndarray:
    """Axes one above another, on a common time axis."""
    return panels(ax, count, 1, (WIDTH, max(3.4, 0.6 + 1.7 * count)), sharex=True)


def plain(text: Any) -> str:
    """Text that Matplotlib shows as it is: not as a formula, and not hidden from a legend."""
    text = str(text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def times(ax: Axes, index: Any) -> np.ndarray:
    """The positions of an index's labels along the horizontal axis, which is set up to show them."""
    import pandas as pd
    from matplotlib import dates, ticker

    ax.margins(x=0.01)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if (days := as_dates(index)) is not None:
        ax.xaxis_date()
        locator = dates.AutoDateLocator(minticks=4, maxticks=9)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
        return days.tz_localize(None).to_numpy()
    numeric = pd.api.types.is_numeric_dtype(index)
    ax.set_xlabel(plain(index.name) if numeric and index.name else "time")
    if index.dtype.kind != "f":
        ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    return index.to_numpy() if numeric else np.arange(len(index))


def legend(ax: Axes, **settings: Any) -> None:
    ax.legend(loc="best", fontsize="small", framealpha=0.85, edgecolor="none", **settings)


def require(result: Any, cls: type, source: str) -> None:
    """Raise unless `result` is what the verbs named in `source` return."""
    if not isinstance(result, cls):
        raise TypeError(f"This plot takes the result of {source}, not {type(result).__name__}.")
    status = getattr(result, "status", None)
    if status is not None and np.ndim(status.code) and not hasattr(result, "axes"):
        raise ValueError("A batch of results has no plot. Take one member out of it with jax.tree.map.")


def position_of(component: Any, shape: tuple[int, ...], names: Sequence[Any] = ()) -> tuple[int, ...]:
    """The index of a scalar, or of a vector's component by position or name; by default the first."""
    size = shape[0] if shape else 1
    if isinstance(component, str) and component in names:
        component = list(names).index(component)
    if component is not None and not (isinstance(component, int | np.integer) and -size <= component < size):
        named = f", or one of {list(names)}" if names else ""
        raise ValueError(f"component must be a position from 0 to {size - 1}{named}, not {component!r}.")
    return (int(component or 0),) if shape else ()


def column(values: Any, where: tuple[int, ...]) -> np.ndarray:
    """The component that `position_of` found, along the last axis."""
    return np.asarray(values)[..., where[0]] if where else np.asarray(values)


def finite(values: Any) -> np.ndarray:
    """The values with NaN, which leaves a gap, in place of infinity."""
    array = np.asarray(values, float)
    return np.where(np.isfinite(array), array, np.nan)
