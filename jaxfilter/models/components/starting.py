"""Starting values for the scales of structural components."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxfilter.core.arguments import as_data
from jaxfilter.models.components.base import Component
from jaxfilter.models.components.regression import Regression
from jaxfilter.models.components.seasonal import Seasonal

# Each component's share of the variance of the changes, once the fixed patterns are taken out.
_SHARES = {"level": 0.25, "slope": 0.002, "seasonal": 0.02, "regression": 0.02, "noise": 0.25}
_STATIONARY_SHARE = 0.5


def scale_to_data(components: Sequence[Component], y: Any, inputs: PyTree) -> list[Component]:
    """The components with scales of the size that the data suggest."""
    series, inputs = as_data(y, inputs)
    values = np.asarray(series, dtype=np.float64)
    values = values.reshape(len(values), -1)
    expected = max(part._num_series or 1 for part in components)
    if values.shape[1] != expected:
        raise ValueError(f"y has {values.shape[1]} series, but the components describe {expected}.")
    patterns = np.column_stack(
        [np.arange(len(values)), *(_patterns(c, len(values), inputs) for c in components)]
    )
    changes = np.column_stack([_changes(series, patterns) for series in values.T])
    covariance = np.diag(np.nanmean(changes**2, axis=0))
    complete = changes[~np.isnan(changes).any(axis=1)]
    if len(complete) > len(covariance):
        spread, moments = np.sqrt(np.diag(covariance)), complete.T @ complete
        sizes = np.sqrt(np.maximum(np.diag(moments), np.finfo(float).tiny))
        covariance = 0.2 * covariance + 0.8 * moments * np.outer(spread / sizes, spread / sizes)
    return [c._scaled_to(_SHARES.get(c._role, _STATIONARY_SHARE) * covariance, inputs) for c in components]


def _patterns(component: Component, length: int, inputs: PyTree) -> Float[np.ndarray, "time k"]:
    """What the component could add to the series if it had no shocks."""
    if isinstance(component, Regression):
        return np.asarray(
            component._loadings(None) if inputs is None else jax.vmap(component._loadings)(inputs)
        )
    if isinstance(component, Seasonal):
        harmonics = np.arange(1, (component.harmonics or int(component.period // 2)) + 1)
        angles = 2 * np.pi * np.outer(np.arange(length), harmonics) / component.period
        return np.hstack([np.cos(angles), np.sin(angles).round(12)])
    return np.zeros((length, 0))


def _changes(
    series: Float[np.ndarray, " time"], patterns: Float[np.ndarray, "time k"]
) -> Float[np.ndarray, " time"]:
    """The changes between observations that the patterns leave unexplained, at the later one's time."""
    times = np.flatnonzero(~np.isnan(series))
    if len(times) < 3:
        raise ValueError(
            f"Structural needs at least 3 observations for its starting values, but has {len(times)}."
        )
    if np.ptp(series[times]) == 0:
        raise ValueError(f"y is constant at {series[times[0]]:g}, so Structural has no variation to fit.")
    steps, design = np.diff(series[times]), np.diff(patterns[times], axis=0)
    left = steps - design @ np.linalg.lstsq(design, steps, rcond=None)[0]
    changes = np.full(len(series), np.nan)
    # A series too short for its patterns is fitted exactly, which says nothing about the shocks.
    changes[times[1:]] = left if np.sum(left**2) > 1e-16 * np.sum(steps**2) else steps
    return changes
