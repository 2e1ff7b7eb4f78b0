"""The last labels of the data that a stream began with, as plain values that can be stored."""

from typing import TYPE_CHECKING, Any, NamedTuple, Self

from jaxfilter.support.labels import Labels, as_dates, labels_of

if TYPE_CHECKING:
    import pandas as pd

# Enough to tell the usual step, and whether weekends are skipped.
_KEPT = 32


class Calendar(NamedTuple):
    """Later observations are taken to follow these at their usual step."""

    length: int
    """The number of times up to the last of `times`."""
    kind: str
    """One of "dates", "periods" and "numbers"."""
    times: tuple[Any, ...]
    frequency: str | None
    zone: str | None
    name: Any
    columns: tuple[Any, ...]

    @classmethod
    def of(cls, y: Any) -> Self | None:
        """The calendar of a pandas `y`; None for anything else."""
        labels = labels_of(y)
        if labels.rows is None:
            return None
        names = _plain(labels.rows.name), tuple(map(_plain, labels.columns))
        return cls(len(labels.rows), *_describe(labels.rows[-_KEPT:]), *names)

    def after(self, length: int) -> Labels:
        """The labels for a forecast that follows `length` times."""
        return Labels(
            self._index().rename(self.name) if self.times else None, self.columns, length - self.length
        )

    def _index(self) -> "pd.Index":
        import pandas as pd

        if self.kind == "periods":
            return pd.PeriodIndex(self.times, freq=self.frequency)
        if self.kind == "numbers":
            return pd.Index(self.times)
        zone = self.zone or pd.Timestamp(self.times[-1]).tz
        dates = pd.to_datetime(self.times, format="ISO8601", utc=zone is not None)
        return pd.DatetimeIndex(dates if zone is None else dates.tz_convert(zone), freq=self.frequency)


def _plain(label: Any) -> Any:
    return label if label is None or type(label) in (int, str) else str(label)


def _describe(rows: "pd.Index") -> tuple[str, tuple[Any, ...], str | None, str | None]:
    """The kind, the times, the frequency and the zone. Labels that cannot be continued give no times."""
    import pandas as pd

    if isinstance(rows, pd.PeriodIndex) and not rows.hasnans:
        return "periods", tuple(str(day) for day in rows.to_timestamp()), rows.freqstr, None
    if (dates := as_dates(rows)) is not None and not dates.hasnans:
        zone = getattr(dates.tz, "key", None) or getattr(dates.tz, "zone", None)
        return "dates", tuple(day.isoformat() for day in dates), _frequency(dates), zone
    numeric = rows.inferred_type in ("integer", "floating") and not rows.hasnans
    return "numbers", tuple(rows.tolist()) if numeric else (), None, None


def _frequency(dates: "pd.DatetimeIndex") -> str | None:
    """The name of the dates' step. An offset with settings of its own, such as holidays, has none."""
    from pandas.tseries.frequencies import to_offset

    try:
        return dates.freqstr if to_offset(dates.freqstr) == dates.freq else None
    except ValueError:
        return None
