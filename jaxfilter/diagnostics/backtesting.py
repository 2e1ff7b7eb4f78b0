"""Out-of-sample forecasts from a moving origin."""

import numbers
import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from jaxfilter.core.arguments import as_data
from jaxfilter.core.columns import by_column
from jaxfilter.core.feedback import lag_among, warn_of_lagged_inputs
from jaxfilter.core.model import Model
from jaxfilter.core.precision import FilterWarning
from jaxfilter.diagnostics.backtest_result import Backtest, collect
from jaxfilter.diagnostics.origins import Competitor, Windows, walk
from jaxfilter.engine.filter import Filter
from jaxfilter.inference.setup import as_fixed
from jaxfilter.support.checks import require_count, require_level
from jaxfilter.support.labels import as_dates, labels_of
from jaxfilter.support.progress import progress_bar
from jaxfilter.tracing import is_traced

if TYPE_CHECKING:
    import pandas as pd


@runtime_checkable
class _Estimator(Protocol):
    """What a backtest reads from a `jaxfilter.Estimator`."""

    method: Any
    model: Any
    fixed: Any
    fit: bool | None


def backtest(
    model: Model | type[Model] | Mapping[str, Any],
    y: ArrayLike,
    method: Filter | Mapping[str, Any] | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: PyTree = None,
    start: Any = None,
    horizon: int = 1,
    window: int | None = None,
    refit: int | None = None,
    fit: bool = True,
    fixed: Iterable[str] | Mapping[str, ArrayLike] = (),
    level: float = 0.95,
    logged: bool = False,
    progress: bool | None = None,
) -> Backtest:
    """Forecast each observation from `start` on from the data before it, and score the forecasts.

    This is evaluation from a rolling origin (Tashman 2000). Starting values, fits, penalties and filters
    see only the data before the origin. Compilation does not grow with the number of windows. An expanding
    window's filter takes one step an origin and starts again at each refit; a rolling window is filtered
    anew at each origin. After an observation that the filter cannot take, the forecasts are NaN and count
    as failures.

    Args:
        model: The model at its starting values, or a class to take them from the first window. To compare
            several, a mapping from names to these, or to a `jf.Estimator` that holds one with its settings.
        y: The observations, with time first. NaN is missing.
        method: A filter, by default the best one for each model; or a mapping from names to filters.
        key: A JAX key, for a random filter or for counts.
        inputs: Any pytree of arrays with a row for each time. Those of a forecast time count as known.
        start: The first time to forecast: a position, negative from the end, or a date. By default half way.
        horizon: Each origin forecasts this many times ahead.
        window: The length of a rolling window. By default the window expands from the first observation.
        refit: Fit again after this many origins, from the last estimate. By default, only at the first.
        fit: Whether to fit at all. If not, the model's values are used as they are.
        fixed: The parameters to hold, as in `fit`.
        level: The probability of the intervals. Each tail whose coverage is tested has the rest.
        logged: Whether y is the logarithm of the series, to be forecast and scored on its original scale.
        progress: Whether to show a progress bar; by default, only in a terminal.

    Returns:
        The results. Trouble with a fit or a filter is recorded in `notes` and raised as a `FilterWarning`.

    Example:
        >>> import jaxfilter as jf
        >>> flow, model = jf.data.nile(), jf.models.LocalLevel(123.0, 38.0)
        >>> result = jf.backtest(model, flow, fit=False, start=90)
        >>> result.table["count"].tolist()
        [10]
    """
    if is_traced((y, key, inputs)):
        raise TypeError("backtest cannot run inside jit, grad or vmap; it compiles its own steps.")
    competitors = _competitors(model, method, fixed, fit)
    inputs = by_column(next(iter(competitors.values())).model, inputs)
    times = labels_of(y, inputs).times
    labels, (series, inputs) = labels_of(y), as_data(y, inputs)
    values = np.asarray(series)
    first = _position(start, labels.index(len(values)))
    require_count("horizon", horizon, 1, len(values) - first)
    require_level(level)
    if window is not None:
        require_count("window", window, 1)
        if window > first:
            raise ValueError(f"window is {window}, but only {first} observations come before start.")
    if refit is not None:
        require_count("refit", refit, 1)
        if not any(competitor.fit for competitor in competitors.values()):
            raise ValueError("refit has no effect with fit=False. Leave out one of them.")
    if np.isnan(values[first:]).all():
        raise ValueError("Every value of y from start on is missing (NaN), so there is nothing to score.")
    origins = range(first, len(values))
    data = Windows(values, inputs, origins, window, refit, int(horizon), float(level), bool(logged), times)
    if np.isnan(data.before(first, first)[0]).all():
        raise ValueError("Every value of y in the first window is missing (NaN). Choose a later start.")

    if horizon > 1:
        warn_of_lagged_inputs(lag_among(inputs, values), horizon)
    walks = {}
    with progress_bar("Backtesting", len(competitors) * len(origins), progress) as advance:
        for name, competitor in competitors.items():
            try:
                walks[name] = walk(competitor, data, key, advance)
            except (TypeError, ValueError) as error:
                if len(competitors) > 1:
                    error.add_note(f"This came from the model named {name!r}.")
                raise
    result = collect(walks, data, labels)
    for note in result.notes:
        warnings.warn(note, FilterWarning, stacklevel=2)
    return result


def _competitors(model: Any, method: Any, fixed: Any, fit: bool) -> dict[str, Competitor]:
    """Each model by name, with the shared settings filled in."""
    if isinstance(model, list | tuple) or isinstance(method, list | tuple):
        raise TypeError("Give several models or filters as a mapping by name: {'a': ..., 'b': ...}.")
    lone = (model if isinstance(model, type) else type(model)).__name__
    names = list(model if isinstance(model, Mapping) else method if isinstance(method, Mapping) else [lone])
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError("There must be at least one model, and names must be strings.")
    if isinstance(method, Mapping) and (unknown := [name for name in method if name not in names]):
        raise ValueError(f"method names {unknown[0]!r}, but the models are {', '.join(map(repr, names))}.")
    fixed, found = as_fixed(fixed), {}
    for name in names:
        own = (given.get(name) if isinstance(given, Mapping) else given for given in (model, method))
        settings: dict[str, Any] = dict(zip(Competitor._fields, (*own, fixed, fit), strict=True))
        for role in ("model", "method"):
            if isinstance(estimator := settings[role], _Estimator) and not isinstance(
                estimator, Model | type
            ):
                settings[role] = None
                for unused in ("truth", "std_errors", "tests"):
                    if getattr(estimator, unused, None) is not None:
                        raise ValueError(
                            f"An Estimator's {unused} is for a study. Leave it out of a backtest."
                        )
                settings |= {k: v for k in Competitor._fields if (v := getattr(estimator, k)) is not None}
        found[name] = Competitor(**{**settings, "fixed": as_fixed(settings["fixed"])})
    return found


def _position(start: Any, index: "pd.Index") -> int:
    """The position of the first time to forecast. A whole number too large for a position is a label."""
    import pandas as pd

    length = len(index)
    if isinstance(start, bool):
        raise TypeError(f"start must be a position or a date, not {start!r}.")
    if start is None:
        position = length // 2
    elif isinstance(start, numbers.Integral) and (int(start) < length or start not in index):
        position = int(start) + length * (int(start) < 0)
    else:
        index = index if (dates := as_dates(index)) is None else dates
        dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
        if not dated and start not in index:
            raise ValueError(f"start={start!r} is neither a position nor a label of y, which has no dates.")
        try:
            position = int(index.get_slice_bound(start, "left"))
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"start={start!r} cannot be placed among the dates of y: {error}.") from None
    if not 0 < position < length:
        raise ValueError(
            f"start={start!r} must leave observations before it and at least one from it on, "
            f"but y has {length}, from {index[0]} to {index[-1]}."
        )
    return position
