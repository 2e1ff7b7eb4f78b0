"""The work behind the commands, in float64."""

import json
import sys
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxfilter.cli import catalogue
from jaxfilter.core.structure import describe
from jaxfilter.data import us_macro
from jaxfilter.inference.filtering import filter
from jaxfilter.inference.fit_result import Fit, FitWarning
from jaxfilter.inference.fitting import fit
from jaxfilter.plots import bands, saving


@jax.enable_x64(True)
def fit_series(
    y: pd.Series, model_name: str, filter_name: str | None, particles: int | None, seed: int
) -> Fit:
    """Fit a catalogue model from starting values taken from the data."""
    model = catalogue.model_class(model_name).from_data(y)
    method = catalogue.build_filter(filter_name, particles, describe(model, None))
    # The notes are part of the output, so they need not be warnings too.
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        return fit(model, y, method, key=jax.random.key(seed))


def as_json(result: Fit) -> str:
    """A fit as strict JSON, with null for a number that is not finite. Notes also go to standard error."""

    def clean(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: clean(item) for name, item in value.items()}
        if np.ndim(value):
            return [clean(item) for item in value]
        return float(value) if value is not None and np.isfinite(value) else None

    for note in result.notes:
        print(f"Warning: {note}", file=sys.stderr)
    content = {
        "model": catalogue.shell_name(type(result.model)),
        "filter": catalogue.shell_name(type(result.method)),
        "params": clean(result.params),
        "std_errors": clean(result.std_errors),
        "monte_carlo_errors": clean(result.monte_carlo_errors),
        "log_likelihood": result.log_likelihood,
        "aic": result.aic,
        "bic": result.bic,
        "converged": result.converged,
        "num_observations": result.num_observations,
        "notes": list(result.notes),
    }
    return json.dumps(content, indent=2, allow_nan=False)


@jax.enable_x64(True)
def demo(plot: Path, particles: int | None, seed: int) -> None:
    """Fit stochastic volatility to annualised US real GDP growth, print the summary and save a plot."""
    saving.check_destination(plot)
    growth = 400 * np.log(us_macro()["realgdp"]).diff().dropna()
    y = growth - growth.mean()
    first, last = y.index[[0, -1]].to_period("Q")
    print(
        f"US real GDP growth, percent a year, {first} to {last}, less its mean of {growth.mean():.2f}\n",
        flush=True,
    )
    result = fit_series(y, "stochastic-volatility", "continuous", particles, seed)
    print(result.summary())

    states = filter(result.model, y, result.method, key=jax.random.key(seed))
    volatility = result.params["beta"] * np.exp(np.asarray(states.quantile(bands.LEVELS)) / 2)
    axes = bands.new_axes()
    axes.plot(y.index, y.abs(), ".", color="0.45", markersize=3, label="distance of growth from its mean")
    bands.draw_bands(axes, y.index, volatility, "filtered volatility")
    axes.set(title="The volatility of US real GDP growth", ylabel="percent a year", ylim=(0, None))
    axes.legend(frameon=False, loc="upper right", bbox_to_anchor=(0.95, 1))
    saving.save_figure(axes, plot)
    print(f"\nSaved the filtered volatility to {plot}")
