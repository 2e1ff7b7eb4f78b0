"""What is learnt over time, and what a study found."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfilter.core.addresses import element_labels
from jaxfilter.core.model import Model
from jaxfilter.core.parameters import in_order
from jaxfilter.inference.bayes.posterior import Posterior
from jaxfilter.inference.mle.iterated.verb import IteratedFit
from jaxfilter.learning.result import Learning
from jaxfilter.plots import bands, canvas
from jaxfilter.plots.draws import columns_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_MOST_PANELS = 24
_MARKERS = "os^Dv<>"


def learning(
    result: Learning,
    *,
    parameters: str | Sequence[str] | None = None,
    truth: Model | Mapping[str, Any] | None = None,
    levels: float | Sequence[float] = (0.5, 0.9),
    ax: Any = None,
) -> np.ndarray:
    """A panel for each element of a parameter: its posterior median and central bands as the data arrive.

    The axes leave out the first twentieth of the times, so that a wide prior does not hide the rest.

    Args:
        result: From `jf.learn`.
        parameters: The names to show, which may include "state"; by default all parameters that were learnt.
        truth: A model, or values by name, to mark with dashed lines.
        levels: The probability that each band holds.
        ax: One axes for each panel; by default new ones.

    Example:
        >>> import jax, jaxfilter as jf
        >>> model, key = jf.models.ScalarLinear(None, 0.9, 0.5, 1.0), jax.random.key(0)
        >>> priors = {"noise_scale": jf.distributions.SqrtInverseGamma(5, 4)}
        >>> result = jf.learn(model, [0.4, -0.3, 1.2], key=key, priors=priors, fixed=["phi", "state_scale"])
        >>> jf.plots.learning(result)[0].get_ylabel()
        'noise_scale'
    """
    canvas.require(result, Learning, "jf.learn")
    paths = {"state": result.state} | result.params
    names = _chosen("parameters", parameters, list(paths), in_order(result.model, result.params))
    values = truth.params if isinstance(truth, Model) else truth or {}
    shown = []
    for name in names:
        quantiles = np.asarray(paths[name].quantile(bands.probabilities(levels)))
        for position, label in enumerate(element_labels(name, quantiles.shape[2:])):
            marked = np.ravel(values[name])[position] if name in values and name in result.params else None
            shown.append((label, quantiles.reshape(*quantiles.shape[:2], -1)[..., position], marked))
    axes = _grid(ax, len(shown), "parameters")
    for panel, (label, quantiles, marked) in zip(axes, shown, strict=True):
        bands.draw_bands(panel, canvas.times(panel, result.index), quantiles, levels, "median")
        if marked is not None:
            panel.axhline(marked, color="black", linestyle="--", linewidth=0.9, label="truth")
        # A wide prior would otherwise flatten all that follows it.
        later = canvas.finite(np.append(quantiles[len(quantiles) // 20 :], [] if marked is None else marked))
        if not np.isnan(later).all() and (span := np.nanmax(later) - np.nanmin(later)) > 0:
            panel.set_ylim(np.nanmin(later) - 0.15 * span, np.nanmax(later) + 0.15 * span)
        panel.set_ylabel(canvas.plain(label))
    _one_legend(axes, own=ax is None)
    return axes


def traces(
    result: IteratedFit | Posterior, *, ax: Any = None, parameters: str | Sequence[str] | None = None
) -> np.ndarray:
    """A panel for each parameter, with a line for each chain of a posterior or each search of a fit.

    Chains that have converged overlap like noise, and searches that have converged come together. Parameters
    that stay apart at one likelihood lie on a ridge.

    Args:
        result: From `jf.sample_posterior` or `jf.iterated_filtering`.
        ax: One axes for each panel; by default new ones.
        parameters: Those to show; by default all, and for a fit the log-likelihood too.

    Example:
        >>> import jax, jaxfilter as jf
        >>> posterior = jf.sample_posterior(jf.models.LocalLevel, jf.data.nile(), key=jax.random.key(0))
        >>> len(jf.plots.traces(posterior))
        2
    """
    if isinstance(result, Posterior):
        lines, style = columns_of(result, parameters), {"linewidth": 0.5, "alpha": 0.7}
    else:
        canvas.require(result, IteratedFit, "jf.sample_posterior or jf.iterated_filtering")
        names = _chosen("parameters", parameters, list(result.traces), list(result.traces))
        lines, style = {name: result.traces[name] for name in names}, {"linewidth": 1.0}
    axes = _grid(ax, len(lines), "parameters")
    for panel, (name, rows) in zip(axes, lines.items(), strict=True):
        panel.plot(np.arange(1, rows.shape[1] + 1), canvas.finite(rows).T, **style)
        panel.set(xlabel="iteration", ylabel=canvas.plain(name.replace("log_likelihood", "log-likelihood")))
    return axes


def study(
    table: pd.DataFrame,
    *,
    measure: str = "bias",
    x: str | None = None,
    quantities: str | Sequence[str] | None = None,
    level: float = 0.95,
    ax: Any = None,
) -> np.ndarray:
    """A panel for each quantity of a study, with bars of two Monte Carlo errors each way.

    A table made with `raw=True` gives box plots of the estimates less the truth instead.

    Args:
        table: From `jf.study`, or some of its rows.
        measure: The column to show, such as "bias", "rmse", "coverage", "rejection" or "mean".
        x: The column along the horizontal axis; by default the first of the grid, or else "method".
        quantities: Those to show; by default all that have the measure.
        level: The nominal coverage to mark, or one less the nominal size.
        ax: One axes for each quantity; by default new ones.

    Example:
        >>> import jax, jaxfilter as jf
        >>> model, change = jf.models.LocalLevel(1.0, 0.5), lambda y: {"noise_scale": abs(y[1] - y[0])}
        >>> table = jf.study(model, 20, change, key=jax.random.key(0))
        >>> jf.plots.study(table)[0].get_ylabel()
        'noise_scale: bias'
    """
    if not {"method", "quantity"} <= set(getattr(table, "columns", ())) or not len(table):
        raise TypeError("This plot takes the table from jf.study, or some of its rows.")
    grid = list(table.columns[: list(table.columns).index("method")])
    varying = [name for name in (*grid, "method") if table[name].nunique() > 1]
    across = _chosen("x", x, [*grid, "method"], [*varying, "method"])[0]
    apart, raw = [name for name in varying if name != across], "replication" in table
    if not raw:
        numeric = [name for name in table.select_dtypes("number") if name not in grid]
        measure = _chosen("measure", measure, numeric, [])[0]
    known = list(dict.fromkeys(table["quantity"]))
    measured = list(dict.fromkeys(table["quantity"][table["truth" if raw else measure].notna()]))
    names = _chosen("quantities", quantities, known, measured or known)
    places = list(dict.fromkeys(table[across])) if across == "method" else sorted(set(table[across]))
    lines = list(table.groupby(apart, sort=False)) if apart else [((), table)]

    axes = _grid(ax, len(names), "quantities")
    for panel, quantity in zip(axes, names, strict=True):
        for rank, (cell, rows) in enumerate(lines):
            label = ", ".join(
                str(v) if n == "method" else f"{n} = {v:g}" for n, v in zip(apart, cell, strict=True)
            )
            rows = rows[rows["quantity"] == quantity]
            shift = (rank - (len(lines) - 1) / 2) * (0.7 if raw else 0.25) / len(lines)
            if raw:
                _boxes(panel, rows, across, places, shift, rank, 0.55 / len(lines), canvas.plain(label))
            else:
                _points(panel, rows, across, places, shift, rank, measure, canvas.plain(label))
        if (
            mark := 0.0 if raw else {"bias": 0.0, "coverage": level, "rejection": 1 - level}.get(measure)
        ) is not None:
            panel.axhline(mark, color=canvas.GREY, linewidth=0.8, linestyle="--", zorder=0)
        ticks = [canvas.plain(place if across == "method" else f"{place:g}") for place in places]
        every = -(-len(places) // 8) if across != "method" else 1
        slant = (
            {"rotation": 20, "ha": "right"} if sum(map(len, ticks[::every])) > 36 and len(ticks) > 1 else {}
        )
        panel.set_xticks(range(0, len(places), every), ticks[::every], **slant)
        panel.set(xlim=(-0.5, len(places) - 0.5), xlabel="" if across == "method" else canvas.plain(across))
        panel.set_ylabel(
            canvas.plain(
                f"{quantity}: {'error' if raw else measure.replace('_', ' ').replace('rmse', 'RMSE')}"
            )
        )
    if apart:
        _one_legend(axes, own=ax is None)
    return axes


def _points(
    ax: Axes, rows: Any, across: str, places: list[Any], shift: float, rank: int, measure: str, label: str
) -> None:
    rows = rows.assign(_place=[places.index(place) + shift for place in rows[across]]).sort_values("_place")
    ax.errorbar(
        rows["_place"].to_numpy(),
        canvas.finite(rows[measure]),
        2 * np.nan_to_num(canvas.finite(rows[f"{measure}_error"])) if f"{measure}_error" in rows else None,
        color=canvas.COLOURS[rank % len(canvas.COLOURS)],
        marker=_MARKERS[rank % (len(_MARKERS) - 1)],
        markersize=4,
        linestyle="" if across == "method" else "-",
        linewidth=1.0,
        capsize=2,
        label=label,
    )


def _boxes(
    ax: Axes, rows: Any, across: str, places: list[Any], shift: float, rank: int, width: float, label: str
) -> None:
    rows, colour = rows[~rows["failed"]], canvas.COLOURS[rank % len(canvas.COLOURS)]
    errors = rows["estimate"] - rows["truth"].fillna(0.0)
    ax.boxplot(
        [errors[rows[across] == place].to_numpy() for place in places],
        positions=np.arange(len(places)) + shift,
        widths=width,
        manage_ticks=False,
        label=label,
        **{f"{part}props": {"color": colour} for part in ("box", "whisker", "cap", "median")},  # type: ignore[arg-type]
        flierprops={"markeredgecolor": colour, "markersize": 2},
    )


def _chosen(role: str, given: Any, known: list[str], default: list[str]) -> list[str]:
    names = default if given is None else [given] if isinstance(given, str) else list(given)
    if not names or any(name not in known for name in names):
        raise ValueError(f"{role} must be among {', '.join(known)}, not {given!r}.")
    return names


def _grid(ax: Any, count: int, role: str) -> np.ndarray:
    if count > _MOST_PANELS and ax is None:
        raise ValueError(
            f"{count} panels are too many for one figure. Choose at most {_MOST_PANELS} with {role}=."
        )
    columns = 1 if count == 1 else 2
    return canvas.panels(
        ax, count, columns, (canvas.WIDTH if count > 1 else 5.0, 1.1 + 2.1 * -(-count // columns))
    )


def _one_legend(axes: np.ndarray, own: bool) -> None:
    """A legend above the panels if the figure is ours, and otherwise in the first."""
    entries = {
        label: handle for ax in axes for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    if own:
        columns = max(1, min(4, 80 // (8 + max(map(len, entries)))))
        axes[0].figure.legend(
            entries.values(),
            entries,
            loc="outside upper center",
            ncols=columns,
            frameon=False,
            fontsize="small",
        )
    else:
        canvas.legend(axes[0])
