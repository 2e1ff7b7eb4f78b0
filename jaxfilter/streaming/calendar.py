"""The names and the last dates of a stream's data, as plain values that can be stored."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from jaxtyping import PyTree

from jaxfilter.support.dates.rhythm import recent
from jaxfilter.support.dates.times import typed
from jaxfilter.support.labels import Labels, labels_of
from jaxfilter.support.labels.arrivals import extended, has_labels, next_row
from jaxfilter.tracing import is_traced

if TYPE_CHECKING:
    import pandas as pd


class Calendar(NamedTuple):
    """Later observations are taken to follow these at their usual step, unless they bring dates."""

    length: int
    """The number of times up to the last of `times`."""
    kind: str
    """One of "dates", "periods", "durations" and "numbers"."""
    times: tuple[Any, ...]
    frequency: str | None
    zone: str | None
    name: Any
    columns: tuple[Any, ...]
    input_columns: tuple[tuple[str, tuple[Any, ...]], ...] = ()
    of_inputs: bool = False
    """Whether the times came with the inputs, and so check dates but label no forecast."""

    @classmethod
    def of(cls, y: Any, inputs: PyTree = None) -> Self | None:
        """The calendar of labelled data; None for plain arrays."""
        labels = labels_of(y, inputs)
        return (
            None
            if labels == Labels()
            else cls.at(len(labels.times if labels.times is not None else ()), labels)
        )

    @classmethod
    def at(cls, length: int, labels: Labels) -> Self:
        """The calendar of data with these labels, of which the last row is the last of `length`."""
        if labels.rows is not None and not labels.rows.equals(Labels().index(length)):
            labels = dataclasses.replace(labels, input_rows=None)  # A forecast goes on from those rows.
        rows = None if labels.times is None else typed(labels.times)
        return cls(
            length,
            *_describe(None if rows is None else recent(rows)),
            None if rows is None else _plain(rows.name),
            tuple(map(_plain, labels.columns)),
            tuple((place, tuple(map(_plain, names))) for place, names in labels.input_columns),
            labels.input_rows is not None,
        )

    def after(self, length: int) -> Labels:
        """The labels of the data once there have been `length` times."""
        times = self._index().rename(self.name) if self.times else None
        rows, input_rows = (None, times) if self.of_inputs else (times, None)
        return Labels(rows, self.columns, max(length - self.length, 0), self.input_columns, input_rows)

    def _index(self) -> "pd.Index":
        import pandas as pd

        if self.kind == "periods":
            return pd.PeriodIndex(self.times, freq=self.frequency)
        if self.kind == "numbers":
            return pd.Index(self.times)
        if self.kind == "durations":
            return pd.to_timedelta(self.times)
        zone = self.zone or pd.Timestamp(self.times[-1]).tz
        dates = pd.to_datetime(self.times, format="ISO8601", utc=zone is not None)
        return pd.DatetimeIndex(dates if zone is None else dates.tz_convert(zone), freq=self.frequency)


def labels_after(calendar: Calendar | None, length: Any) -> Labels:
    """The labels of a stream that has seen `length` times. If that is traced, only the names are known."""
    if calendar is None:
        return Labels()
    if is_traced(length):
        return Labels(columns=calendar.columns, input_columns=calendar.input_columns)
    return calendar.after(int(length))


def admit(
    calendar: Calendar | None, length: Any, y: Any, inputs: PyTree
) -> tuple[Any, PyTree, Calendar | None]:
    """The row after `length` others, held to their names and dates; and the calendar that takes it in.

    The calendar is part of a stream's structure, so it stays the same for as long as it foresees the dates.
    """
    if not has_labels(y, inputs):
        return y, inputs, calendar
    y, inputs, own = next_row(y, inputs, past := labels_after(calendar, length))
    labels = extended(past, own)
    return (
        y,
        inputs,
        calendar if labels is None or is_traced(length) else Calendar.at(int(length) + 1, labels),
    )


def _plain(label: Any) -> Any:
    return label if label is None or type(label) in (int, str) else str(label)


def _describe(rows: "pd.Index | None") -> tuple[str, tuple[Any, ...], str | None, str | None]:
    """The kind, the times, the frequency and the zone. Labels that cannot be continued give no times."""
    import pandas as pd

    if isinstance(rows, pd.PeriodIndex):
        return "periods", tuple(str(day) for day in rows.to_timestamp()), rows.freqstr, None
    if isinstance(rows, pd.DatetimeIndex):
        zone = getattr(rows.tz, "key", None) or getattr(rows.tz, "zone", None)
        return "dates", tuple(day.isoformat() for day in rows), _frequency(rows), zone
    if isinstance(rows, pd.TimedeltaIndex):
        return "durations", tuple(map(str, rows)), None, None
    return "numbers", () if rows is None else tuple(rows.tolist()), None, None


def _frequency(dates: "pd.DatetimeIndex") -> str | None:
    """The name of the dates' step. An offset with settings of its own, such as holidays, has none."""
    from pandas.tseries.frequencies import to_offset

    try:
        return dates.freqstr if to_offset(dates.freqstr) == dates.freq else None
    except ValueError:
        return None
