"""Plots of the draws from a posterior."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfilter.inference.bayes.posterior import Posterior
from jaxfilter.plots import canvas

_MOST_PARAMETERS, _MOST_POINTS, _BINS = 8, 4000, 40


def columns_of(posterior: Posterior, parameters: str | Sequence[str] | None) -> dict[str, np.ndarray]:
    """Each chosen element's draws, with a row for each chain. A parameter's name stands for its elements."""
    table = posterior.to_frame()
    wanted = (
        list(table) if parameters is None else [parameters] if isinstance(parameters, str) else parameters
    )
    found = {name: [label for label in table if name in (label, label.partition("[")[0])] for name in wanted}
    if not found or not all(found.values()):
        raise ValueError(f"parameters must be among {', '.join(table)}, not {parameters!r}.")
    shape = posterior.log_likelihoods.shape
    return {label: table[label].to_numpy().reshape(shape) for labels in found.values() for label in labels}


def pairs(
    posterior: Posterior, *, parameters: str | Sequence[str] | None = None, ax: Any = None
) -> np.ndarray:
    """Each parameter's histogram, and below those the draws of each pair, where ridges and funnels show.

    See Gabry and others (2019), "Visualization in Bayesian workflow". The axes leave out the outer 0.2%.

    Args:
        posterior: From `jf.sample_posterior`.
        parameters: The parameters or elements to show; by default all, up to 8.
        ax: A square array of axes, with a row and a column for each; by default new ones.

    Example:
        >>> import jax, jaxfilter as jf
        >>> posterior = jf.sample_posterior(jf.models.LocalLevel, jf.data.nile(), key=jax.random.key(0))
        >>> jf.plots.pairs(posterior).shape
        (2, 2)
    """
    canvas.require(posterior, Posterior, "jf.sample_posterior")
    columns = {label: draws.ravel() for label, draws in columns_of(posterior, parameters).items()}
    if (size := len(columns)) > _MOST_PARAMETERS and ax is None:
        raise ValueError(
            f"{size} parameters are too many to plot. Choose at most {_MOST_PARAMETERS} with parameters=."
        )
    side = min(2.0 + 1.5 * size, 11.0)
    axes = canvas.panels(ax, size**2, size, (side, 0.85 * side)).reshape(size, size)
    labels, draws = list(map(canvas.plain, columns)), list(columns.values())
    ranges, step = [_range(values) for values in draws], -(-len(draws[0]) // _MOST_POINTS)
    for row, column in np.ndindex(axes.shape):
        panel: Any = axes[row, column]
        if column > row:
            panel.set_axis_off()
            continue
        if column == row:
            panel.hist(draws[row], _BINS, range=ranges[row], color=canvas.BLUE)
            panel.set_yticks([])
            panel.spines["left"].set_visible(False)
        else:
            x, y = draws[column][::step], draws[row][::step]
            panel.plot(
                x, y, ".", color=canvas.BLUE, markersize=2, alpha=0.3, markeredgewidth=0, rasterized=True
            )
            panel.set(ylim=ranges[row], ylabel="" if column else labels[row])
        panel.set(xlim=ranges[column], xlabel=labels[column] if row == size - 1 else "")
        panel.locator_params(axis="x", nbins=4)
        panel.tick_params(labelbottom=row == size - 1, labelleft=not column)
    return axes


def _range(values: np.ndarray) -> tuple[float, float]:
    low, high = np.quantile(values, [0.001, 0.999])
    margin = 0.03 * (high - low) or 0.5
    return low - margin, high + margin
