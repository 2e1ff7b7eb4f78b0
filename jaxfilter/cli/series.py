"""From a file and the flags to observations and inputs.

The first change or lag in a range uses the rows before it. One input reaches the model as a number, and
several as a vector. `simulate` and `study` take a file only for its input columns.
"""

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
from jaxfilter.data._errors import DataError, Remedy
from jaxfilter.data._read import read_columns

_BOTH_OR_NEITHER = (
    "Give both FILE and --input, for a model with inputs, or neither. To take only its times, name their "
    "--date-column or --time. A saved fit is --load."
)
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
    absence: DataError | None = None
    """The reader's complaint of absent dates, which holds only for a model that reads no gap."""


class Design(NamedTuple):
    """The times and the inputs of a simulation."""

    index: pd.Index
    inputs: Any
    input_names: tuple[str | None, ...] = ()


def read_data(source: Source, horizon: int = 0) -> Data:
    """The chosen rows and columns, transformed, and the inputs for `horizon` later rows."""
    try:
        return _read_data(source, horizon)
    except DataError as error:
        if source.file == "-" or Remedy("gaps", "ignore", "to close it up") not in error.args:
            raise
        reading = dataclasses.replace(source.reading, gaps="ignore")
        return _read_data(dataclasses.replace(source, reading=reading), horizon)._replace(absence=error)


def _read_data(source: Source, horizon: int) -> Data:
    transforms = source.transforms
    wanted: list[str | None] = [*source.columns] if source.columns else [None]
    _check(transforms)
    columns = _read(
        source.file,
        [*wanted, *(source.inputs.input_columns or [])],
        source.reading,
        source.inputs.time_column,
    )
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
    if file is None and (inputs.input_columns or inputs.time_column):
        raise ValueError(_BOTH_OR_NEITHER)
    if file is None:
        if length is None:
            raise ValueError("Give --length, the number of observations to draw.")
        return Design(_numbered(length), _stacked(_inputs([], inputs.intercept, 0, length)))
    if not (inputs.input_columns or inputs.time_column or reading.date_column):
        raise ValueError(_BOTH_OR_NEITHER)
    wanted: Any = inputs.input_columns or [inputs.time_column]
    if not inputs.input_columns and reading.gaps is None:  # The times are all that is wanted.
        reading = dataclasses.replace(reading, gaps="ignore")
    given = _read(file, wanted, reading, inputs.time_column)
    length = length or len(given[0])
    if length > len(given[0]):
        raise ValueError(f"--length is {length}, but the inputs have only {len(given[0])} rows.")
    index, given = given[0].index[:length], given if inputs.input_columns else []
    columns = _stacked(_inputs(given, inputs.intercept, 0, length))
    return Design(index, columns, _names(given, inputs.intercept))


def as_flags(transforms: Transforms) -> str:
    """The flags that ask for these transforms."""
    changed = {f.name: getattr(transforms, f.name) for f in dataclasses.fields(transforms)}
    flags = [
        f"--{name.replace('_', '-')}" + ("" if value is True else f" {value:g}")
        for name, value in changed.items()
        if value != getattr(Transforms, name)
    ]
    return " ".join(flags)


def _read(file: str, wanted: Any, reading: Reading, time_column: str | None) -> list[pd.Series]:
    if time_column is not None:
        if reading.date_column is not None:
            raise ValueError("Give --time for times that are numbers or --date-column for dates, not both.")
        *columns, times = read_columns(
            file, [*wanted, time_column], **dataclasses.asdict(reading) | {"date_column": "none"}
        )
        if times.isna().any():
            raise ValueError(f"The --time is missing in row {np.argmax(times.isna()) + 1}.")
        return [column.set_axis(pd.Index(times, name="time")).sort_index(kind="stable") for column in columns]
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
    span = _period if isinstance(index, pd.DatetimeIndex) else _row if is_numbered(index) else _moment
    start = 0 if first is None else int(np.sum(index < span("--from", first)[0]))
    stop = len(index) if last is None else int(np.sum(index < span("--to", last)[1]))
    if start >= stop:
        raise ValueError(
            f"No row lies within --from and --to. The data run from {time_name(index[0])} "
            f"to {time_name(index[-1])}."
        )
    return start, stop


def is_numbered(index: pd.Index) -> bool:
    """Whether the file gave no times, so that its rows were only counted."""
    return isinstance(index, pd.RangeIndex)


def _moment(flag: str, text: str) -> tuple[float, float]:
    try:
        return float(text), math.nextafter(float(text), math.inf)
    except ValueError:
        raise ValueError(f"With --time, {flag} takes a number, not {text!r}.") from None


def future_times(texts: list[str], index: pd.Index) -> pd.Index:
    """The times that --at names, in the form of the data's."""
    span = _period if isinstance(index, pd.DatetimeIndex) else _moment
    return pd.Index([span("--at", text)[0] for text in texts], name=index.name)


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
