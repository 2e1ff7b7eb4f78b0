"""From a file and the flags to observations and inputs."""

import dataclasses
import math
import re
import shlex
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfilter.cli.messages import time_name
from jaxfilter.cli.options import Inputs, Reading, Source, Transforms
from jaxfilter.data._read import read_columns

_DATE = re.compile(r"(\d{4})(?:-?Q([1-4])|[-M]?(\d\d)(?:-?(\d\d)(?:[T ](\d\d:\d\d(?::\d\d)?))?)?)?", re.I)


class Data(NamedTuple):
    """What a model is run on."""

    y: pd.Series | pd.DataFrame
    inputs: Any = None
    future_inputs: Any = None
    future_index: pd.Index | None = None
    transforms: Transforms = Transforms()
    input_names: tuple[str | None, ...] = ()
    """The name of each column of the inputs, if it is one of the file's."""


class Design(NamedTuple):
    """The times and the inputs of a simulation."""

    index: pd.Index
    inputs: Any
    input_names: tuple[str | None, ...] = ()


def read_data(source: Source, horizon: int = 0) -> Data:
    """The chosen rows and columns, transformed, and the inputs for `horizon` later rows."""
    transforms = source.transforms
    wanted: list[str | None] = [*source.columns] if source.columns else [None]
    _check(transforms)
    columns = _read(source.file, [*wanted, *(source.inputs.input_columns or [])], source.reading)
    y, given = pd.concat(columns[: len(wanted)], axis=1), columns[len(wanted) :]
    y.columns = pd.Index([column.name or "y" for column in columns[: len(wanted)]])
    start, stop = _range(y.index, source.first, source.last)

    # The first changes and lags in a range are taken from the rows before it, where the file has them.
    spent = source.lags + (transforms.difference_lag if transforms.difference else 0)
    start = max(start, spent)
    if given:  # Rows with inputs but no observation, at the end, are the future.
        stop = min(stop, 1 + np.flatnonzero(y.notna().any(axis=1))[-1])
    if start >= stop and spent:
        raise ValueError(f"No observation is left once --difference and --lags have taken {spent} rows.")
    y = _transformed(y.iloc[start - spent : stop], transforms)
    y = y.iloc[:, 0] if len(wanted) == 1 else y
    earlier: list[np.ndarray] = []
    latest: list[np.ndarray] = []
    if source.lags:
        y, earlier, latest = _lagged(y, source.lags, horizon)
    inputs = _stacked([*_inputs(given, source.inputs.intercept, start, stop), *earlier])
    names = _names(given, source.inputs.intercept) + (None,) * len(earlier)
    if not horizon or inputs is None:
        return Data(y, inputs, transforms=transforms, input_names=names)
    if given and (spare := len(given[0]) - stop) < horizon:
        raise ValueError(
            f"--horizon {horizon} needs inputs for as many rows after {time_name(y.index[-1])}, but the file "
            f"has {spare}. Add rows with the inputs and no observation, or end the data earlier with --to."
        )
    future = _stacked([*_inputs(given, source.inputs.intercept, stop, stop + horizon), *latest])
    ahead = given[0].index[stop : stop + horizon] if given else None
    return Data(y, inputs, future, ahead, transforms, names)


def _lagged(y: Any, count: int, horizon: int) -> tuple[pd.Series, list[np.ndarray], list[np.ndarray]]:
    """The series without its first rows, the columns of its lags, and their entries for the next period."""
    from jaxfilter.models.quantile import QuantileAutoregression

    if y.ndim > 1:
        raise ValueError("--lags takes one --column only.")
    latest = y.to_numpy()[::-1][:count, None]
    if horizon > 1 or (horizon and np.isnan(latest).any()):
        raise ValueError("With --lags a forecast needs the latest values, all known, and so --horizon 1.")
    y, lags = QuantileAutoregression.lagged(y, count)
    return y, list(lags.reshape(len(y), count).T), list(latest)


def read_design(file: str | None, inputs: Inputs, reading: Reading, length: int | None) -> Design:
    """The first `length` rows of the inputs in `file`, or that many times with no inputs."""
    if (file is None) != (not inputs.input_columns):
        raise ValueError(
            "Give both FILE and --input, for a model with inputs, or neither. A saved fit is --load."
        )
    if file is None:
        if length is None:
            raise ValueError("Give --length, the number of observations to draw.")
        return Design(_numbered(length), _stacked(_inputs([], inputs.intercept, 0, length)))
    given = _read(file, inputs.input_columns or [], reading)
    length = length or len(given[0])
    if length > len(given[0]):
        raise ValueError(f"--length is {length}, but the inputs have only {len(given[0])} rows.")
    columns = _stacked(_inputs(given, inputs.intercept, 0, length))
    return Design(given[0].index[:length], columns, _names(given, inputs.intercept))


def as_flags(transforms: Transforms) -> str:
    """The flags that ask for these transforms."""
    changed = {f.name: getattr(transforms, f.name) for f in dataclasses.fields(transforms)}
    flags = [
        f"--{name.replace('_', '-')}" + ("" if value is True else f" {value:g}")
        for name, value in changed.items()
        if value != getattr(Transforms, name)
    ]
    return " ".join(flags)


def _read(file: str, wanted: Any, reading: Reading) -> list[pd.Series]:
    columns = read_columns(file, wanted, **dataclasses.asdict(reading))
    if isinstance(columns[0].index, pd.DatetimeIndex):
        return columns
    return [column.set_axis(_numbered(len(column))) for column in columns]


def _numbered(length: int) -> pd.Index:
    return pd.RangeIndex(1, length + 1, name="time")


def _check(transforms: Transforms) -> None:
    if not math.isfinite(transforms.scale) or transforms.scale == 0:
        raise ValueError(f"--scale must be a finite number other than zero, not {transforms.scale:g}.")
    if transforms.difference_lag != 1 and not transforms.difference:
        raise ValueError("--difference-lag sets the span of a change, so it needs --difference.")


def _range(index: pd.Index, first: str | None, last: str | None) -> tuple[int, int]:
    span = _period if isinstance(index, pd.DatetimeIndex) else _row
    start = 0 if first is None else int(np.sum(index < span("--from", first)[0]))
    stop = len(index) if last is None else int(np.sum(index < span("--to", last)[1]))
    if start >= stop:
        raise ValueError(
            f"No row lies within --from and --to. The data run from {time_name(index[0])} "
            f"to {time_name(index[-1])}."
        )
    return start, stop


def _row(flag: str, text: str) -> tuple[int, int]:
    if not re.fullmatch(r"\d{1,9}", text):
        raise ValueError(f"The file has no dates, so {flag} takes the number of a row from 1, not {text!r}.")
    return int(text), int(text) + 1


def _period(flag: str, text: str) -> tuple[datetime, datetime]:
    """The first moment of the year, quarter, month or day that `text` names, and of the one after."""
    try:
        if not (found := _DATE.fullmatch(text.strip())):
            raise ValueError
        year, quarter, month, day, clock = found.groups()
        start = datetime(int(year), 3 * int(quarter) - 2 if quarter else int(month or 1), int(day or 1))
        if clock:
            start = datetime.fromisoformat(f"{start.date()} {clock}")
            return start, start + timedelta(seconds=60 if len(clock) == 5 else 1)
        if day:
            return start, start + timedelta(days=1)
        years, later = divmod(start.month - 1 + (3 if quarter else 1 if month else 12), 12)
        return start, datetime(start.year + years, later + 1, 1)
    except (ValueError, OverflowError):
        raise ValueError(
            f"{flag} takes a date such as 1990, 1990Q2, 1990-04 or 1990-04-30, not {text!r}."
        ) from None


def _transformed(y: pd.DataFrame, transforms: Transforms) -> pd.DataFrame:
    if transforms.log:
        if len(bad := np.argwhere(y <= 0)):
            row, column = bad[0]
            raise ValueError(
                f"--log needs positive values, but {y.columns[column]} is {y.iat[row, column]:g} at "
                f"{time_name(y.index[row])}."
            )
        y = np.log(y)
    if transforms.difference:
        y = y.diff(transforms.difference_lag).iloc[transforms.difference_lag :]
    if y.isna().all().any():
        cause = "--difference leaves no value" if transforms.difference else "Every value is missing"
        raise ValueError(f"{cause} in the chosen rows of {y.columns[np.argmax(y.isna().all())]}.")
    with np.errstate(over="ignore"):
        y = y * transforms.scale
    if np.isinf(y).any(axis=None):
        raise ValueError(f"--scale {transforms.scale:g} makes the values infinite.")
    return y - y.mean().to_numpy() if transforms.demean else y


def _inputs(columns: list[pd.Series], intercept: bool, start: int, stop: int) -> list[np.ndarray]:
    for column in columns:
        if (holes := column.iloc[start:stop].isna()).any():
            raise ValueError(
                f"The input {shlex.quote(str(column.name or 'column'))} is missing at "
                f"{time_name(holes.idxmax())}. Fill it in, or choose other rows with --from and --to."
            )
    return [np.ones(stop - start)] * intercept + [column.to_numpy()[start:stop] for column in columns]


def _names(columns: list[pd.Series], intercept: bool) -> tuple[str | None, ...]:
    return (None,) * intercept + tuple(None if x.name is None else str(x.name) for x in columns)


def _stacked(columns: list[np.ndarray]) -> np.ndarray | None:
    """One column gives the model a number at each time, and several give it a vector."""
    return None if not columns else columns[0] if len(columns) == 1 else np.column_stack(columns)
