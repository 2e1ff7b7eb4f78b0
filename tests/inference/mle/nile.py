"""Local levels and the Nile with two regressors. Tests that share them share compiled code."""

import numpy as np
import pandas as pd
import pytest
from scipy import fft

import jaxfilter as jf
from jaxfilter import components as c

DAM, WAVE = "regression.coefficients.dam", "regression.coefficients.wave"


def flow():
    """The Nile plus a random walk, without which the dam would leave the level nothing to explain."""
    return jf.data.nile() + np.cumsum(50 * np.random.default_rng(0).standard_normal(100))


def regressors():
    times = np.arange(100)
    return pd.DataFrame({"dam": 1.0 * (times >= 28), "wave": np.sin(times)}, index=jf.data.nile().index)


def with_regression():
    return jf.models.Structural(c.Level(30.0), c.Regression(2), c.Noise(120.0))


def white_noise_fit():
    """A local level whose `level_scale` is estimated on its boundary, and its series."""
    y = np.random.default_rng(1).normal(size=100)
    with pytest.warns(jf.FitWarning, match="boundary"):
        return jf.fit(jf.models.LocalLevel, y), y


def concentrated(y, ratio):
    """A local level's log-likelihood at ratios of its variances, maximised over their size.

    A sine transform makes the differences independent. `y` may be a stack of series.
    """
    changes = fft.dst(np.diff(y), type=1, norm="ortho")
    count = changes.shape[-1]
    variances = np.add.outer(2 - 2 * np.cos(np.pi * np.arange(1, count + 1) / (count + 1)), ratio)
    size = changes**2 @ (1 / variances) / count
    return -(count * (np.log(2 * np.pi * size) + 1) + np.log(variances).sum(axis=0)) / 2
