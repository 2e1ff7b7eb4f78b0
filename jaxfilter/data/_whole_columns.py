"""Numbers and dates from Arrow arrays of text. Common spellings are read at once, and others once each."""

import re
from collections.abc import Callable
from datetime import timedelta
from typing import Any

import numpy as np

from jaxfilter.data._numbers import MISSING, evidence, read_number
from jaxfilter.data._options import Options
from jaxfilter.data._sheet import sample
from jaxfilter.support.dates.readings import all_readings, spell
from jaxfilter.support.dates.spellings import read_date

_ISO = r"^[12]\d{3}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?$"
_DAY_AND_CLOCK = r"^(?P<day>.*?)(?P<clock>(?:[tT]|,? +)\d\d?:\d\d.*)?$"
_UNIX = {r"^\d{9,10}$": "datetime64[s]", r"^\d{12,13}$": "datetime64[ms]"}


class Irregular(Exception):
    """The file needs the ordinary reader."""


def require(regular: object) -> None:
    if not regular:
        raise Irregular


def numbers_of(cells: Any, options: Options, *, may_be_empty: bool) -> np.ndarray:
    """A column as floats, with NaN for what is missing."""
    import pyarrow as pa
    from pyarrow import compute

    absent = MISSING | options.missing
    marks = evidence(cell.as_py() for cell in sample(cells) if cell.as_py().casefold() not in absent)
    decimal = options.decimal or max(".,", key=marks.count)
    require(bool(options.decimal or marks) or not _matches(cells, r"\d[.,]|[.,]\d").any())
    plain = _matches(cells, rf"^-?\d{{1,40}}([{decimal}]\d{{1,40}})?([eE][-+]?\d+)?$")
    simple = cells if plain.all() else cells.filter(plain)
    values = np.empty(len(cells))
    values[plain] = (simple if decimal == "." else compute.replace_substring(simple, ",", ".")).cast(
        pa.float64()
    )

    def read(cell: str) -> float | None:
        require((may_be_empty or cell != "") and "%" not in cell)
        return np.nan if cell.casefold() in absent else read_number(cell, decimal)

    values[~plain] = _once_each(cells.filter(~plain), lambda distinct: list(map(read, distinct)), float)
    codes = [code for word in options.missing if (code := read_number(word, ".")) is not None]
    values[np.isin(values, codes)] = np.nan
    if options.missing:
        values[np.asarray(compute.is_in(compute.utf8_lower(cells), pa.array(options.missing)))] = np.nan
    require(not np.isinf(values).any() and not np.isnan(values).all())
    return values


def dates_of(parts: list[Any], order: str | None) -> np.ndarray:
    """The moments in a column of dates, which a second column may give their times of day."""
    import pyarrow as pa
    from pyarrow import compute

    cells, *clocks = parts
    if clocks:
        require(len(clocks) == 1 and _matches(clocks[0], ":").all())
        cells = compute.binary_join_element_wise(cells, clocks[0], " ")
    # A distance from UTC that never changes leaves the local times as they are.
    zone = re.search(r"(?<=:\d\d)(?:\.\d+)?(Z|[-+]\d\d:\d\d)$", cells[0].as_py())
    if zone and compute.all(compute.ends_with(cells, zone[1])).as_py():
        cells = compute.utf8_slice_codeunits(cells, 0, -len(zone[1]))
    if _matches(cells, _ISO).all():
        return cells.cast(pa.timestamp("us")).to_numpy()
    for pattern, unit in _UNIX.items():
        if re.match(pattern, cells[0].as_py()) and _matches(cells, pattern).all():
            return cells.cast(pa.int64()).to_numpy().astype(unit).astype("datetime64[us]")
    found = compute.extract_regex(cells, _DAY_AND_CLOCK)
    days = _once_each(
        compute.struct_field(found, "day"), lambda distinct: _days(distinct, order), "datetime64[us]"
    )
    return days + _once_each(compute.struct_field(found, "clock"), _clocks, "timedelta64[us]")


def _days(cells: list[str], order: str | None) -> list[Any]:
    spellings = [found for found in spell(cells) if found and found.period == "day" and not found.clock]
    require(len(spellings) == len(cells))
    complete = {tuple(dates) for dates in all_readings(spellings, order).values() if len(dates) == len(cells)}
    require(len(complete) == 1)
    return list(complete.pop())


def _clocks(cells: list[str]) -> list[timedelta]:
    spellings = [found for cell in cells if (found := read_date(f"2000-01-01{cell}"))]
    require(len(spellings) == len(cells))
    offsets = [spelling.offset or timedelta() for spelling in spellings]
    # As in a short file, only times of day whose distance from UTC changes are put on one clock.
    moved = len(set(offsets)) > 1 and len({spelling.clock for spelling in spellings}) > 1
    return [spelling.clock - offset * moved for spelling, offset in zip(spellings, offsets, strict=True)]


def _matches(cells: Any, pattern: str) -> np.ndarray:
    from pyarrow import compute

    return np.asarray(compute.match_substring_regex(cells, pattern))


def _once_each(cells: Any, read: Callable[[list[str]], list[Any]], dtype: Any) -> np.ndarray:
    """`read` on the distinct cells, in the order in which they come, spread over all. None gives up."""
    coded = cells.combine_chunks().dictionary_encode()
    found = read(coded.dictionary.to_pylist())
    require(None not in found)
    return np.array(found, dtype)[coded.indices.to_numpy()]
