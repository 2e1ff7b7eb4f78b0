"""The shocks that a model finds in the data, and how it responds to one."""

from __future__ import annotations

import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfilter.core.addresses import element_labels
from jaxfilter.diagnostics.auxiliary import AuxiliaryResiduals
from jaxfilter.forecasting.impulse import ImpulseResponse
from jaxfilter.plots import canvas
from jaxfilter.support.checks import tails

_MOST_PANELS, _MOST_MARKED = 12, 3


def auxiliary_residuals(
    result: AuxiliaryResiduals,
    *,
    show: str | Sequence[str] | None = None,
    level: float = 0.95,
    ax: Any = None,
) -> np.ndarray:
    """A panel for each disturbance: outliers show in the observation's, and breaks in a state's.

    The largest residuals outside of the band are labelled with their times.

    Args:
        result: From `jf.diagnostics.auxiliary_residuals`.
        show: The names of the panels, such as "observation" or "level"; by default all that have residuals.
        level: The share of chance variation that the grey band holds at each time.
        ax: One axes for each panel; by default new ones.

    Example:
        >>> import jaxfilter as jf
        >>> found = jf.diagnostics.auxiliary_residuals(jf.models.LocalLevel(122.9, 38.3), jf.data.nile())
        >>> len(jf.plots.auxiliary_residuals(found))
        2
    """
    canvas.require(result, AuxiliaryResiduals, "jf.diagnostics.auxiliary_residuals")
    series = _by_name("observation", result.observation, result._labels.columns)
    series |= _by_name("state", result.state, result._names)
    names = _chosen(show, series, [name for name, values in series.items() if np.isfinite(values).any()], ax)
    reach, axes = statistics.NormalDist().inv_cdf(tails(level)[1]), canvas.stack(len(names), ax)
    for panel, name in zip(axes, names, strict=True):
        values, times = series[name], canvas.times(panel, result.index)
        sizes = np.nan_to_num(np.abs(values))
        panel.axhspan(-reach, reach, color="0.9", linewidth=0, zorder=0)
        panel.axhline(0, color=canvas.GREY, linewidth=0.8)
        colours = np.where(sizes > reach, canvas.ORANGE, canvas.BLUE)
        panel.vlines(
            times, 0, np.nan_to_num(values), colors=colours, linewidth=np.clip(160 / len(times), 0.5, 2)
        )
        top = 1.3 * max(reach, sizes.max())
        for _ in range(_MOST_MARKED):
            if sizes[place := int(sizes.argmax())] > reach:
                side = (
                    {"xytext": (0, 2), "va": "bottom"}
                    if values[place] > 0
                    else {"xytext": (0, -2), "va": "top"}
                )
                point, text = (times[place], values[place]), _time(result.index, place)
                panel.annotate(text, point, textcoords="offset points", ha="center", fontsize="small", **side)
            # The labels of neighbours would overlap.
            sizes[max(place - len(times) // 12, 0) : place + len(times) // 12 + 1] = 0
        panel.set(ylabel=canvas.plain(name), ylim=(-top, top))
        if ax is None:
            panel.label_outer()
    return axes


def impulse_response(
    result: ImpulseResponse, *, show: str | Sequence[str] | None = None, ax: Any = None
) -> np.ndarray:
    """A panel for each response. A simulated one has a band of two Monte Carlo errors each way.

    Args:
        result: From `jf.impulse_response`.
        show: The names of the panels, such as "observation[0]", "variance" or "level". By default those of
            the observations' means, or of their variances if the means do not respond.
        ax: One axes for each panel; by default new ones.

    Example:
        >>> import jaxfilter as jf
        >>> model = jf.models.Structural(jf.components.AR1(phi=0.8), jf.components.Noise())
        >>> len(jf.plots.impulse_response(jf.impulse_response(model)))
        1
    """
    canvas.require(result, ImpulseResponse, "jf.impulse_response")
    labels = {"observation": result._columns, "variance": result._columns, "state": result._names}
    series, errors = (
        {
            name: x
            for side in labels
            for name, x in _by_name(side, getattr(result, side + end), labels[side]).items()
        }
        for end in ("", "_error")
    )
    usual = "variance" if np.any(result.variance) and not np.any(result.observation) else "observation"
    names = _chosen(show, series, [name for name in series if name.partition("[")[0] == usual], ax)
    axes = canvas.stack(len(names), ax)
    for panel, name in zip(axes, names, strict=True):
        values, periods = series[name], np.arange(len(series[name]))
        panel.axhline(0, color=canvas.GREY, linewidth=0.8)
        panel.fill_between(periods, *(values + k * errors[name] for k in (-2, 2)), color="0.85", linewidth=0)
        panel.plot(periods, values, color=canvas.BLUE, marker="o" * (len(periods) <= 40), markersize=3)
        panel.set(xlabel="periods after the shock", ylabel=canvas.plain(name))
        panel.locator_params(axis="x", integer=True, steps=[1, 2, 5, 10])
        if ax is None:
            panel.label_outer()
    return axes


def _by_name(side: str, values: Any, names: Sequence[Any]) -> dict[str, np.ndarray]:
    columns = canvas.finite(values).reshape(len(values), -1).T
    if len(set(names)) != len(columns) or (side != "state" and len(columns) == 1):
        return dict(zip(element_labels(side, (len(columns),) * (len(columns) > 1)), columns, strict=True))
    return dict(
        zip(names if side == "state" else [f"{side}[{name}]" for name in names], columns, strict=True)
    )


def _chosen(show: Any, series: dict[str, np.ndarray], default: list[str], ax: Any) -> list[str]:
    names = default if show is None else [show] if isinstance(show, str) else list(show)
    if show is None and not names:
        raise ValueError("The result holds nothing to show: all of it is NaN.")
    if not names or any(name not in series for name in names):
        raise ValueError(f"show must be among {', '.join(series)}, not {show!r}.")
    if len(names) > _MOST_PANELS and ax is None:
        raise ValueError(f"{len(names)} panels are too many. Choose at most {_MOST_PANELS} with show=.")
    return names


def _time(index: Any, place: int) -> str:
    """A label with no more detail than tells the times apart."""
    for form in ("%Y", "%Y-%m", "%Y-%m-%d") if hasattr(index, "tz") else ():
        if index.strftime(form).is_unique:
            return str(index[place].strftime(form))
    return canvas.plain(index[place])
