"""Reads the labels of rows as times, whatever their type."""

import functools
import re
from collections.abc import Callable, Hashable
from datetime import timedelta, timezone
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxfilter.support.dates.readings import all_readings, plausible, spell
from jaxfilter.support.dates.spellings import ISO

if TYPE_CHECKING:
    import pandas as pd

_TIME_WORDS = re.compile(
    r"t|ds|dt|yr|qtr|step|epoch|jahr|datum|zeit|monat|année|año|fecha|yyyy(mm(dd)?)?"
    r"|(date|time|datetime|timestamp|year|quarter|month|week|day|hour|minute|second|period)s?"
)
_COUNTDOWN_WORDS = {"ago", "before", "bp", "bc", "bce", "to", "until", "left", "remaining"}
_ROW_NUMBER = re.compile(r"|none|index|level_\d|unnamed: ?\d+|row|id|no\.?|#", re.IGNORECASE)
_CYCLES = {"quarter": 4, "qtr": 4, "month": 12, "week": 53, "day": 31, "hour": 24, "minute": 60}
_YEARS = (1500, 2200)


class Times(NamedTuple):
    """What the labels of some rows say about time."""

    readings: tuple["pd.Index", ...]
    """Dates, periods, durations or numbers. There are several where day and month could be swapped."""
    sure: bool
    """False for numbers that could be something else: 2010, 2009, ... may be rows of a file turned over."""


def names_time(name: Hashable) -> bool:
    """Whether an axis is called something like "year" or "trade_date", but not "years_ago"."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).lower())
    return any(map(_TIME_WORDS.fullmatch, words)) and not _COUNTDOWN_WORDS.intersection(words)


def times_of(rows: "pd.Index | None") -> Times | None:
    """The times that labels stand for; None for row numbers and for names."""
    if rows is None or not len(rows):
        return None
    if not (readings := _readings(rows)):
        return _of_other_calendar(rows)
    if (numbers := readings[0]).isna().all():
        return None
    if numbers.dtype.kind not in "iuf":
        # A time of day alone comes round again at midnight.
        return Times(readings, numbers.dtype.kind != "m" or rows.inferred_type not in ("time", "string"))
    if coded := as_coded_dates(numbers):
        return Times((coded[0],), True)
    if numbers.max() <= _CYCLES.get(str(numbers.name).lower(), -np.inf):  # These come round again.
        return Times(readings, False)
    if names_time(numbers.name) or (numbers.dtype.kind == "f" and are_years(numbers) and (numbers % 1).any()):
        return Times(readings, True)
    counted = _ROW_NUMBER.fullmatch(str(numbers.name)) and numbers.dtype.kind != "f"
    return None if counted and not are_years(numbers) else Times(readings, False)


def is_dated(rows: "pd.Index | None") -> bool:
    """Whether labels are times beyond doubt."""
    return (times := times_of(rows)) is not None and times.sure


def are_years(numbers: "pd.Index") -> bool:
    return numbers.dtype.kind in "iuf" and _YEARS[0] <= numbers.min() <= numbers.max() < _YEARS[1]


def typed(rows: "pd.Index") -> "pd.Index | None":
    """Labels as an index of dates, periods, durations or numbers; None unless all can be read in one way."""
    readings = _readings(rows) if len(rows) else ()
    return readings[0] if len(readings) == 1 and not readings[0].hasnans else None


def as_dates(rows: "pd.Index") -> "pd.DatetimeIndex | None":
    """Labels that are dates of any type, or text as `pandas.read_csv` leaves it; None for others."""
    import pandas as pd

    if isinstance(rows, pd.DatetimeIndex):
        return rows
    found = None if isinstance(rows, pd.PeriodIndex) else typed(rows)
    if isinstance(found, pd.PeriodIndex):
        return found.to_timestamp()
    return found if isinstance(found, pd.DatetimeIndex) else None


def as_coded_dates(numbers: "pd.Index") -> "tuple[pd.DatetimeIndex, Callable[..., pd.Index]] | None":
    """Numbers such as 202401, 20240131 or Unix times as dates, with the function that turns dates back."""
    import pandas as pd

    if (
        numbers.hasnans
        or not 100 * _YEARS[0] <= numbers.min() <= numbers.max() < 2**63
        or (numbers % 1).any()
    ):
        return None
    whole = numbers.astype("int64")
    for digits, form in ((6, "%Y%m"), (8, "%Y%m%d"), (10, "%Y%m%d%H"), (12, "%Y%m%d%H%M")):
        if are_years(whole // 10 ** (digits - 4)):
            dates = pd.to_datetime(whole.astype(str), format=form, errors="coerce")
            if not dates.hasnans and _as_digits(form, dates).equals(whole):
                return dates, functools.partial(_as_digits, form)
    for power, unit in enumerate(("s", "ms", "us", "ns")):
        if 3e8 <= whole.min() / 1000**power <= whole.max() / 1000**power < 4e9:
            return pd.to_datetime(whole, unit=unit, utc=True), functools.partial(_as_unix_time, unit)
    return None


def _as_digits(form: str, dates: "pd.DatetimeIndex") -> "pd.Index":
    return dates.strftime(form).astype("int64")


def _as_unix_time(unit: str, dates: "pd.DatetimeIndex") -> "pd.Index":
    return dates.as_unit(unit).astype("int64")


def _readings(rows: "pd.Index") -> tuple["pd.Index", ...]:
    import pandas as pd

    if isinstance(rows, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return (rows,)
    if isinstance(rows, pd.MultiIndex):
        return _of_levels(rows)
    if isinstance(rows, pd.IntervalIndex):
        return _readings(rows.left.rename(rows.name))
    if isinstance(rows.dtype, np.dtype) and rows.dtype.kind in "iuf":
        return (
            rows if rows.dtype.itemsize == 8 else rows.astype(float if rows.dtype.kind == "f" else "int64"),
        )
    if isinstance(rows[0], str) and ISO.fullmatch(rows[0]):  # pandas reads the usual text far sooner.
        dates = pd.to_datetime(rows.astype(object), format="ISO8601", errors="coerce", utc=True)
        if not dates.hasnans and len(rows[-1]) == len(rows[0]):
            return (dates.tz_localize(None),)
    # Categories, Arrow's types and plain objects all show what they hold once they are a list.
    labels = rows.tolist()
    plain = pd.Index(labels, name=rows.name, tupleize_cols=False)
    if plain.dtype.kind in "iufmM" or isinstance(plain, pd.PeriodIndex):
        return (plain,)
    if pd.api.types.infer_dtype(plain, skipna=True) == "date":
        return (pd.DatetimeIndex(plain),)
    return tuple(reading.rename(rows.name) for reading in _of_text(tuple(str(x).strip() for x in labels)))


@functools.lru_cache(maxsize=4)  # An optimiser may pass the same labels thousands of times.
def _of_text(texts: tuple[str, ...]) -> tuple["pd.Index", ...]:
    import pandas as pd

    if all(re.fullmatch(r"\d{1,18}(\.\d+)?", text) for text in texts):
        return (pd.Index(pd.to_numeric(list(texts))),)
    if all(re.fullmatch(r"\d\d?:\d\d(:\d\d(\.\d+)?)?", text) for text in texts):
        return (pd.to_timedelta([text + ":00" * (text.count(":") == 1) for text in texts]),)
    found = {at: spelling for at, spelling in enumerate(spell(texts)) if spelling}
    if 2 * len(found) <= len(texts):
        return ()
    spellings, readings = list(found.values()), []
    offsets = [spelling.offset for spelling in spellings]
    for moments in dict.fromkeys(map(tuple, plausible(all_readings(spellings), len(found)).values())):
        dates = pd.DatetimeIndex(moments, dtype="datetime64[us]")
        # Days stamped at local midnight keep their day across a change of clocks; other times are instants.
        if offsets[-1] is not None and (len(set(offsets)) == 1 or len({s.clock for s in spellings}) > 1):
            dates -= pd.to_timedelta([offset or timedelta() for offset in offsets])
            dates = dates.tz_localize("UTC").tz_convert(timezone(offsets[-1]))
        dates = pd.DatetimeIndex(pd.Series(dates, list(found)).reindex(range(len(texts))))
        readings.append(dates.to_period("Q") if {s.period for s in spellings} == {"quarter"} else dates)
    return tuple(readings)


def _of_levels(rows: "pd.MultiIndex") -> tuple["pd.Index", ...]:
    """A year with its month or quarter, or else the first level that holds times which change."""
    levels = [rows.get_level_values(position) for position in range(rows.nlevels)]
    for position, years in enumerate(levels[:-1]):
        if not are_years(years) or (parts := levels[position + 1]).hasnans:
            continue
        name, numbered = str(parts.name).lower(), parts.dtype.kind in "iu"
        if numbered and name in ("quarter", "qtr", "q"):
            return _of_text(tuple(f"{year:.0f}Q{part}" for year, part in zip(years, parts, strict=True)))
        if not numbered or "month" in name or (parts.name is None and parts.max() == 12):
            days = [level for level in levels[position + 2 :] if str(level.name).lower() == "day"]
            fields = zip(years.astype(int), parts, *days[:1], strict=True)
            if found := _of_text(tuple("-".join(map(str, each)) for each in fields)):
                return found
    if _counts_within_years(rows):
        return ()
    dated = [level for level in levels if is_dated(level) and (len(rows) == 1 or level.nunique() > 1)]
    dated.sort(key=lambda level: level.dtype.kind in "iuf")
    return _readings(dated[0]) if dated else ()


def _counts_within_years(rows: "pd.Index") -> bool:
    """Whether two levels hold a year and the number of a week, say, which give an order but no date."""
    if rows.nlevels != 2 or not are_years(rows.get_level_values(0)):
        return False
    parts = rows.get_level_values(1)
    return parts.dtype.kind in "iu" and parts.max() <= 366 and (parts.name is None or names_time(parts.name))


def _of_other_calendar(rows: "pd.Index") -> Times | None:
    """Numbered parts of years, or the dates of climate models, whose years may have 360 days, as numbers."""
    import pandas as pd

    if _counts_within_years(rows):
        return Times((pd.Index([1000 * year + part for year, part in rows]),), True)
    if not all(hasattr(label, "calendar") and hasattr(label, "toordinal") for label in rows):
        return None
    return Times((pd.Index([label.toordinal(fractional=True) for label in rows]),), True)
