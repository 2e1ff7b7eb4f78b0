"""Warns where earlier observations would reach a model wrongly."""

import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfilter.core.precision import DataWarning
from jaxfilter.core.structure import Structure
from jaxfilter.support.labels import without_gaps
from jaxfilter.tracing import is_traced

# A column is taken for y shifted only if so many values agree, and they are not all the same.
_LEAST_MATCHES, _MOST_LAG = 8, 400


def warn_of_filling(structure: Structure, index: int) -> None:
    """Warn if the model would take its `fill` for the missing observation at `index`."""
    if structure._takes_fill and structure._reads:
        warnings.warn(
            f"y is missing at index {index}, and {structure.model_type.__name__}.{structure._takes_fill} "
            f"reads u.past without looking at u.known, so it takes that value for {structure._reads.fill:g}. "
            "Say what happens there, as in jnp.where(u.known[0], ..., ...), or fill in y.",
            DataWarning,
            stacklevel=3,
        )


def warn_of_holes(structure: Structure, y: Any) -> None:
    """`warn_of_filling` for the first value that is missing between two observations."""
    if structure._takes_fill and not is_traced(y):
        missing = np.isnan(np.reshape(y, (len(y), -1)))
        seen = np.flatnonzero(~missing.all(axis=1))
        if len(seen) and (holes := missing[seen[0] : seen[-1]].any(axis=1)).any():
            warn_of_filling(structure, int(seen[0] + np.argmax(holes)))


def lag_among(inputs: PyTree, y: Any) -> int:
    """The least k for which a column of the inputs is a column of y from k times before; 0 if none is."""
    if not jax.tree.leaves(inputs := without_gaps(inputs)) or is_traced((inputs, y)):
        return 0
    series = np.reshape(np.asarray(y, float), (len(y), -1))
    columns = np.hstack([np.reshape(rows, (len(y), -1)) for rows in jax.tree.leaves(inputs)]).astype(float)
    for values in series.T:
        times = np.flatnonzero(~np.isnan(values))
        for lag in range(1, min(_MOST_LAG, len(y) - _LEAST_MATCHES) + 1):
            shown = times[: np.searchsorted(times, len(y) - lag)]
            if len(shown) < _LEAST_MATCHES:
                break
            few = shown[-_LEAST_MATCHES:]
            for column in np.flatnonzero(_agree(columns[few + lag], values[few, None]).all(axis=0)):
                if _agree(columns[shown + lag, column], values[shown]).all() and len(set(values[shown])) > 1:
                    return lag
    return 0


def _agree(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.abs(a - b) <= 1e-6 * np.abs(b)


def warn_of_lagged_inputs(lag: int, horizon: int) -> None:
    """Warn if a forecast reaches beyond the `lag` at which the inputs repeat y."""
    if 0 < lag < horizon:
        warnings.warn(
            f"A column of the inputs is y lagged by {lag}. Future inputs count as known, so forecasts more "
            f"than {lag} ahead are wrong, and so are simulations. Drop the column, declare "
            f"reads = jf.Reads(past={lag}) in the model, and read u.past[{lag - 1}].",
            DataWarning,
            stacklevel=3,
        )
