"""What the components with lags share: a mean, and coefficients that start from the data."""

import abc
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxfilter.models.components.base import Component
from jaxfilter.models.components.lag_regressions import Table
from jaxfilter.models.components.noise import Noise


class Lagged(Component):
    """A component that is stationary about its `mean`, once it is differenced."""

    mean: eqx.AbstractVar[Any]

    def _sized(self, count: int) -> Self:
        """A copy for so many series, if it `_lacks` the values that would say how many."""
        return self

    def _differenced(self, table: Table) -> Table:
        """What is left of each column after its differences."""
        return table

    @abc.abstractmethod
    def _started(self, values: Table) -> tuple[Self, Float[np.ndarray, " series"]]:
        """A copy that suits these centred differences, and the variances that it leaves to noise."""


def require_mean(owner: Component, mean: Any) -> None:
    """Raise if a mean is given as a switch, which would otherwise pass for the number 0 or 1."""
    if isinstance(mean, bool):
        name = type(owner).__name__
        raise TypeError(f"The mean of {name} is a value to start from, or None for no mean, not {mean}.")


def sized(components: Sequence[Component], count: int) -> list[Component]:
    """The components, made for `count` series. Beside one that describes them all, each has its own noise."""
    found = [part._sized(count) if isinstance(part, Lagged) and part._lacks else part for part in components]
    if not any(isinstance(part, Lagged) and part._num_series for part in found):
        return found
    return [
        Noise(np.ones(count), volatility=part.volatility) if type(part) is Noise else part for part in found
    ]


def with_lags_started(components: Sequence[Component], values: Table, patterns: Table) -> list[Component]:
    """The components with the means and the coefficients that are still zero taken from `values`.

    `patterns` holds the time, and then all that regressors and seasons could add without shocks.
    """
    found, roles = list(components), [part._role for part in components]
    trends = [part for part in components if part._role in ("level", "slope")]
    started: list[Lagged] = []
    for place, part in enumerate(components):
        if not isinstance(part, Lagged):
            continue
        others = [other for other in components if other is not part and isinstance(other, Lagged)]
        level = "level" in roles or any(other._num_flat for other in others)
        flat = np.column_stack([np.full(len(values), level), patterns[:, "slope" not in roles :]])
        rest, flat = part._differenced(values), part._differenced(flat)
        if np.isfinite(rest).sum(axis=0).min() < 3 or not np.nanmax(np.abs(rest), axis=0).all():
            raise ValueError(
                f"The differences that {type(part).__name__} takes leave fewer than 3 observations, or only "
                "zeros, so it has no starting values. Use fewer differences, or give the values yourself."
            )
        means, rest = _without(rest, flat)
        if part.mean is not None and not np.any(part.mean):
            own = values.shape[1] == 1 or any(trend._num_series for trend in trends)
            taken = own and np.abs(_least_squares(flat, np.ones(len(flat)))[1]).max() < 1e-8
            if taken or any(
                other.mean is not None and not other._num_flat + part._num_flat for other in started
            ):
                part = eqx.tree_at(lambda part: part.mean, part, None)
            else:
                part = part.replace(mean=means if np.ndim(part.mean) else means.mean())
        elif part.mean is None and not np.any(flat):
            rest = rest + means
        if not part._num_flat and any(getattr(trend, "scale", 1.0) is not None for trend in trends):
            rest = _without_trend(rest)
        # Two of a kind with the same start could never part.
        if all(other._role != part._role for other in started):
            part, left = part._started(rest)
            if "noise" in roles and type(noise := found[roles.index("noise")]) is Noise:
                found[roles.index("noise")] = noise._scaled_to(np.diag(left), None)
        found[place] = part
        started.append(part)
    return found


def _least_squares(design: Table, values: Float[np.ndarray, " time"]) -> tuple[np.ndarray, np.ndarray]:
    sizes = np.linalg.norm(design, axis=0)
    sizes = np.where(sizes > 1e-9, sizes, np.inf)
    coefficients = np.linalg.lstsq(design / sizes, values, rcond=1e-10)[0] / sizes
    return coefficients, values - design @ coefficients


def _without(values: Table, patterns: Table) -> tuple[Float[np.ndarray, " series"], Table]:
    """The constant of each series in a regression on the patterns, and what that regression leaves."""
    design, means, rest = np.column_stack([np.ones(len(values)), patterns]), [], values.copy()
    for column in rest.T:
        seen = ~np.isnan(column)
        coefficients, errors = _least_squares(design[seen], column[seen])
        means.append(coefficients[0])
        # A series too short for its patterns is fitted exactly, which says nothing about the shocks.
        column[seen] = errors if np.sum(errors**2) > 1e-24 * np.sum(column[seen] ** 2) else column[seen]
    return np.array(means), rest


def _without_trend(values: Table) -> Table:
    """Each series less its moving average over a fifth of its length."""
    reach, times = max(len(values) // 10, 1), np.arange(len(values))
    low, high = np.maximum(times - reach, 0), np.minimum(times + reach + 1, len(values))
    sums, counts = (
        np.pad(np.cumsum(x, axis=0), ((1, 0), (0, 0))) for x in (np.nan_to_num(values), ~np.isnan(values))
    )
    return values - (sums[high] - sums[low]) / np.maximum(counts[high] - counts[low], 1)
