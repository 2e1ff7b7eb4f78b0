"""Continues rising numbers that keep one step, or that fall on the same places in every cycle."""

from typing import Any

import numpy as np
from jaxtyping import Int, Real

Numbers = Real[np.ndarray, " n"]
Steps = Int[np.ndarray, " horizon"]


def usual_gap(values: Numbers) -> Any:
    """The median distance between neighbours, or the lower of two."""
    return np.sort(np.diff(values))[(len(values) - 2) // 2]


def evenly(values: Numbers, ahead: Steps, *, jitter: bool = False) -> Numbers | None:
    """The values so many steps ahead, if most lie one step apart and the others a whole number of steps.

    With `jitter`, they may stray by a seventh of a step, as rounded numbers and a logger's times do.
    """
    if len(values) < 2 or not (step := usual_gap(values)) > 0:
        return None
    counts = np.diff(values) / step
    whole = np.round(counts)
    if np.mean(whole == 1) < 0.5 or (np.abs(counts - whole) > 0.15 * jitter).any():
        return None
    if (counts != whole).any():
        step = ((values[-1] - values[0]) / whole.sum()).astype(values.dtype)
    return values[-1] + step * ahead


def cyclically(values: Numbers, cycle: int, ahead: Steps) -> Numbers | None:
    """The values so many steps ahead, at the places that most cycles have filled. It takes two to tell."""
    cycles = (values[-1] - values[0]) / cycle
    places, counts = np.unique(values % cycle, return_counts=True)
    if cycles < 1 or counts[counts > 1].sum() < 0.75 * len(values):
        return None
    return along(values, places[counts >= cycles / 4], cycle, ahead)


def along(values: Numbers, places: Numbers, cycle: int, ahead: Steps) -> Numbers | None:
    """The values so many steps ahead among the `places` of each cycle, if the values keep to those."""
    kept = values[np.isin(values % cycle, places)]
    if len(kept) < max(2, 0.8 * len(values)):
        return None

    def rank(value: Any) -> Any:
        return value // cycle * len(places) + np.searchsorted(places, value % cycle, "right") - 1

    if np.mean(np.diff(rank(kept)) == 1) < 0.6:
        return None
    # A week that ends on Thursday, for a holiday, has had its Friday.
    least = np.diff(places, append=places[0] + cycle).min()
    turns, at = np.divmod(rank(values[-1] + (least - 1) // 2) + ahead, len(places))
    return turns * cycle + places[at]
