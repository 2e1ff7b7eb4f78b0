"""The small study that several tests run, here and in other processes."""

import jax

import jaxfilter as jf
from jaxfilter.inference import selection

MODEL, LENGTH = jf.models.LocalLevel(noise_scale=1.0, level_scale=0.5), 60
GRID = {"level_scale": [0.5, 1.0]}


def small_study(**changes):
    settings = {"model": MODEL, "length": LENGTH, "key": jax.random.key(1), "grid": GRID, "raw": True}
    return jf.study(**settings | {"num_replications": 16, "devices": 1} | changes)


def prefer(monkeypatch, first):
    """Make the filter class `first` the default, as a later release might."""
    monkeypatch.setattr(selection, "FILTERS", (first, *(f for f in selection.FILTERS if f is not first)))
    monkeypatch.setattr(first, "recommended", lambda self, structure: True)
