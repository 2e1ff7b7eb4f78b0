"""The command `demo`."""

from pathlib import Path
from typing import Any

import numpy as np

import jaxfilter as jf
from jaxfilter.cli.estimating import Task
from jaxfilter.cli.options import Estimation
from jaxfilter.cli.output import save_plot
from jaxfilter.cli.series import Data


def demo(plot: Path, particles: int | None, seed: int) -> None:
    """Fit stochastic volatility to annualised US real GDP growth, print the summary and save a plot."""
    growth = 400 * np.log(jf.data.us_macro()["realgdp"]).diff().dropna()
    y = growth - growth.mean()
    estimation = Estimation(filter_name="continuous", particles=particles, seed=seed)
    task = Task.of(Data(y), "stochastic-volatility", None, estimation)
    first, last = y.index[[0, -1]].to_period("Q")
    print(
        f"US real GDP growth, percent a year, {first} to {last}, less its mean of {growth.mean():.2f}\n",
        flush=True,
    )
    result = task.fit()
    print(task.worded(result).summary())

    def draw() -> Any:
        ax = jf.plots.states(
            task.at(result).run(jf.filter),
            y.abs().rename("distance of growth from its mean"),
            transform=lambda x: result.params["beta"] * np.exp(x / 2),
            label="filtered volatility",
        )
        ax.set(title="US real GDP growth", ylabel="standard deviation, percent a year", ylim=(0, None))
        return ax

    save_plot(draw, plot)
    print(f"\nSaved the filtered volatility to {plot}")
