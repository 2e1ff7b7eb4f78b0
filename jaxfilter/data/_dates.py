"""From a column of written dates to moments, or to an error that names the line."""

from datetime import datetime, timedelta

from jaxfilter.data._errors import DataError, Remedy, quote
from jaxfilter.data._sheet import Row, Sheet
from jaxfilter.support.dates.readings import all_readings, plausible
from jaxfilter.support.dates.spellings import Spelling

NO_DATES = Remedy("date_column", "none", "to take the rows in file order, without dates")


def resolve_dates(
    sheet: Sheet, rows: list[Row], cells: list[str], spellings: list[Spelling], order: str | None
) -> list[datetime]:
    readings = all_readings(spellings, order)
    valid = plausible(readings, len(spellings))
    if not valid:
        name = max(readings, key=lambda name: len(readings[name]))
        bad = len(readings[name])
        detail = f" in the order {name}" if len(spellings[bad].orders) > 1 else ""
        problem = f"{sheet.place(rows[bad])}: {quote(cells[bad])} is not a valid date{detail}"
        raise DataError(problem, NO_DATES)
    first, *others = valid.values()
    for i, date in enumerate(first):
        if any(other[i] != date for other in others):
            raise DataError(
                f"{sheet.place(rows[i])}: the order of day and month in {quote(cells[i])} is unclear",
                *(Remedy("date_order", name, f"for {dates[i]:%d %B %Y}") for name, dates in valid.items()),
            )
    # Daily prices stamped at local midnight keep their day; intraday times need one clock across the year.
    offsets = [spelling.offset or timedelta() for spelling in spellings]
    if len(set(offsets)) > 1 and len({s.clock for s in spellings}) > 1:
        return [date - offset for date, offset in zip(first, offsets, strict=True)]
    return first
