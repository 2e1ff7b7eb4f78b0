"""The Nile with two regressors. Tests that share it share compiled code."""

import numpy as np
import pandas as pd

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
