"""Starting values for the scales of structural components."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxfilter.core.arguments import as_data
from jaxfilter.core.timing import times_in
from jaxfilter.models.components.base import Component
from jaxfilter.models.components.family import Family
from jaxfilter.models.components.lagged import sized, with_lags_started
from jaxfilter.models.components.processes import Process, unit_among
from jaxfilter.models.components.regression import Regression, inputs_for
from jaxfilter.models.components.seasonal import Seasonal
from jaxfilter.models.moments import scalar_series
from jaxfilter.support.labels import labels_of, without_gaps

# Each component's share of the variance of the changes, once the fixed patterns are taken out.
_SHARES = {"level": 0.25, "slope": 0.002, "seasonal": 0.02, "regression": 0.02, "noise": 0.25}
_STATIONARY_SHARE = 0.5
# Where counting alone would explain the changes, the components still start with this share of them.
_LEAST_EXCESS = 0.05


def scale_to_data(components: Sequence[Component], y: Any, inputs: PyTree) -> list[Component]:
    """The components with scales of the size that the data suggest."""
    labels, (series, inputs) = labels_of(y, inputs), as_data(y, inputs)
    unit = unit_among(components)
    times = np.arange(len(series)) if unit is None else times_in(unit, inputs, labels.times, "Structural")
    inputs = without_gaps(inputs)
    values = np.asarray(series, dtype=np.float64)
    values = values.reshape(len(values), -1)
    components = sized(components, values.shape[1])
    expected = max(part._num_series or 1 for part in components)
    if values.shape[1] != expected:
        raise ValueError(f"y has {values.shape[1]} series, but the components describe {expected}.")
    family = next((part for part in components if isinstance(part, Family)), None)
    if family is not None:
        family._refuse_impossible(values, inputs)
    linked, sampling = (values, np.zeros_like(values)) if family is None else family._linked(values, inputs)
    for column in np.where(np.isnan(linked), np.nan, values).T:
        scalar_series(column, "Structural")
    own = [(part, inputs_for(part, components, inputs)) for part in components]
    patterns = np.column_stack([times, *(_patterns(c, times, u) for c, u in own)])
    changes = np.column_stack([_changes(series, patterns) for series in linked.T])
    covariance = np.diag(np.nanmean(changes**2, axis=0))
    complete = changes[~np.isnan(changes).any(axis=1)]
    if len(complete) > len(covariance):
        spread, moments = np.sqrt(np.diag(covariance)), complete.T @ complete
        sizes = np.sqrt(np.maximum(np.diag(moments), np.finfo(float).tiny))
        covariance = 0.2 * covariance + 0.8 * moments * np.outer(spread / sizes, spread / sizes)
    total, counting = np.diag(covariance), 2 * np.nanmean(sampling, axis=0)
    if counting.any():
        spread = np.sqrt(np.maximum(total - counting, _LEAST_EXCESS * counting))
        sizes = np.sqrt(np.where(total > 0, total, 1.0))
        covariance = covariance * np.outer(spread / sizes, spread / sizes) + np.diag(spread**2 * (total == 0))
    scaled = [c._scaled_to(_SHARES.get(c._role, _STATIONARY_SHARE) * covariance, u) for c, u in own]
    paced = [part._paced(times) if isinstance(part, Process) else part for part in scaled]
    return with_lags_started(paced, linked, patterns)


def _patterns(component: Component, times: np.ndarray, inputs: PyTree) -> Float[np.ndarray, "time k"]:
    """What the component could add to the series if it had no shocks."""
    length = len(times)
    if isinstance(component, Process):
        return component._patterns(times)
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
    steps, design = np.diff(series[times]), np.diff(patterns[times], axis=0)
    left = steps - design @ np.linalg.lstsq(design, steps, rcond=None)[0]
    changes = np.full(len(series), np.nan)
    # A series too short for its patterns is fitted exactly, which says nothing about the shocks.
    changes[times[1:]] = left if np.sum(left**2) > 1e-16 * np.sum(steps**2) else steps
    return changes
