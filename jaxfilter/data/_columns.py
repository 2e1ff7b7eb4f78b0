"""Choosing the column of dates and the column of values."""

import re
from collections.abc import Sequence
from datetime import datetime
from itertools import compress, pairwise
from typing import Any

from jaxfilter.data._cells import Kind, kind
from jaxfilter.data._dates import NO_DATES, resolve_dates
from jaxfilter.data._errors import DataError, Remedy, listing, quote
from jaxfilter.data._frequency import of_one_frequency
from jaxfilter.data._layout import Table
from jaxfilter.data._numbers import read_number
from jaxfilter.data._options import Options, fold, matches
from jaxfilter.data._sheet import Row, Sheet, Unsaved, check_size, commonest, sample
from jaxfilter.support.dates.readings import is_monotone, spell
from jaxfilter.support.dates.spellings import read_date, read_serial
from jaxfilter.support.dates.times import names_time

_DATE_NAME = re.compile(r"(observation|sas|cal|trade)?date|datetime|timestamp|datum|fecha|yyyymm(dd)?")
_YEAR_NAME = re.compile(r"year|yr|jahr|année|año")
_TIME_NAME = re.compile(r"time|period|quarter|qtr|month|week|day")
_MIDNIGHT = re.compile(r"[T ]0?0:00(:00(\.0+)?)?$")
_COUNTER_NAME = re.compile(r"|unnamed:\d+|\.\.\.1|x|t|#|no\.?|id|index|row|obs")


class Columns:
    """The columns of a table, and the part that each plays."""

    def __init__(self, sheet: Sheet, table: Table, options: Options, others: Sequence[Any] = ()) -> None:
        self.sheet, self.names, self.options = sheet, table.names, options
        self.rows = [row for row in table.rows if any(row.cells)]
        check_size(cells=len(self.rows) * (len(self.names) - 1))
        self.keys = [fold(name) for name in self.names]
        self.kinds = [self._kinds(j) for j in range(len(self.names))]
        self.used = [j for j, kinds in enumerate(self.kinds) if kinds or self.names[j]]
        self.chosen = None if options.column is None else self._named("column", options.column)
        self.others = [self._named("column", wanted) for wanted in others]
        self.dates = self._date_columns()
        for j in () if options.ignores_dates else self.used:
            timed = self._is_date(j) or _TIME_NAME.fullmatch(self.keys[j])
            if j in self.dates or (timed and j != self.chosen):
                sheet.require_results(self._cells(j))
        if options.frequency and not self.dates:
            raise DataError(f"there are no dates, so none are {options.frequency}")
        texts = [self._date_text(row) for row in self.rows] if self.dates else []
        spellings = [
            found or read_serial(text, sheet.epoch) for found, text in zip(spell(texts), texts, strict=True)
        ]
        kept = of_one_frequency(spellings, options.frequency)
        self._texts, self._spellings = list(compress(texts, kept)), list(compress(spellings, kept))
        self.with_spaces = table.rows
        """The rows with the empty ones among them."""
        if not all(kept):
            self.rows = self.with_spaces = list(compress(self.rows, kept))

    def value_column(self) -> int:
        if self.chosen is not None:
            return self.chosen
        rest = [j for j in self.used if j not in (*self.dates, *self.others)]
        rest = [j for j in rest if not self.is_index(j)] or [j for j in rest if not self._is_date(j)]
        numeric = [j for j in rest if Kind.NUMBER in self.kinds[j]]
        if len(numeric) > 1:
            labels = [self.label(j) for j in numeric]
            raise DataError(
                f"there are {len(numeric)} numeric columns ({listing(labels)})",
                Remedy("column", self.names[numeric[0]] or numeric[0] + 1, "or another, to choose one"),
            )
        if not numeric and (len(rest) != 1 or Kind.DATE in self.kinds[rest[0]]):
            raise DataError("there is no column of numbers to read")
        return (numeric or rest)[0]

    def label(self, j: int) -> str:
        return self.names[j] or str(j + 1)

    def is_index(self, j: int) -> bool:
        """Whether a column numbers or times the rows, and so is not a series."""
        key = self.keys[j]
        if self._is_date(j) or _TIME_NAME.fullmatch(key):
            return True
        cells = [cell.removesuffix(".0") for cell in self._cells(j) if cell]
        if not cells or not all(cell.isdecimal() and len(cell) < 10 for cell in cells):
            return False
        steps = {int(b) - int(a) for a, b in pairwise(cells)}
        if any(self.names) and _COUNTER_NAME.fullmatch(key) and (not key or min(steps, default=1) > 0):
            return True
        return j == self.used[0] and steps == {1} and int(cells[0]) <= 1

    def read_dates(self) -> list[datetime] | None:
        if not self.dates or self.options.ignores_dates:
            return None
        spellings = []
        for row, cell, spelling in zip(self.rows, self._texts, self._spellings, strict=True):
            if spelling is None:
                problem = f"{quote(cell)} is not a date" if cell else "the date is empty"
                raise DataError(f"{self.sheet.place(row)}: {problem}", NO_DATES)
            spellings.append(spelling)
        return resolve_dates(self.sheet, self.rows, self._texts, spellings, self.options.date_order)

    def runs_backwards(self) -> bool:
        """Whether times that are no dates, such as seconds or 1958.21, put the newest row first."""
        timed = [
            j for j in self.used if names_time(self.names[j]) and j not in (self.value_column(), *self.others)
        ]
        if self.options.ignores_dates or not timed:
            return False
        times = [read_number(cell, ".") or read_number(cell, ",") for cell in self._cells(timed[0])]
        return len(times) > 2 and all(a is not None and b is not None and a > b for a, b in pairwise(times))

    def _is_date(self, j: int) -> bool:
        return bool(_DATE_NAME.fullmatch(self.keys[j]) or _YEAR_NAME.fullmatch(self.keys[j]))

    def _cells(self, j: int) -> list[str]:
        return [row.cell(j) for row in self.rows]

    def _kinds(self, j: int) -> list[Kind]:
        cells = [cell for cell in self._cells(j) if cell]
        cells = [cell for cell in cells if not isinstance(cell, Unsaved)] or cells
        for some in (sample(cells), cells):
            kinds = [kind(cell, self.options.missing) for cell in some]
            if set(kinds) != {Kind.MISSING}:
                break
        return kinds

    def _named(self, option: str, wanted: str | int) -> int:
        found = matches(wanted, self.names)
        if len(found) > 1:
            remedies = (Remedy(option, j + 1) for j in found[:5])
            raise DataError(f"{len(found)} columns are named {quote(str(wanted))}", *remedies)
        if not found:
            labels = listing([self.label(j) for j in self.used])
            raise DataError(f"there is no column {quote(str(wanted))}; the columns are {labels}")
        return found[0]

    def _date_columns(self) -> list[int]:
        """The column of dates, then any that complete it: a quarter, a month and day, or a time of day."""
        wanted = self.options.date_column
        if wanted is not None and not self.options.ignores_dates:
            main = self._named("date_column", wanted)
        else:
            others = [j for j in self.used if j != self.chosen and len(self.used) > 1]
            written = [j for j in others if 2 * self.kinds[j].count(Kind.DATE) > len(self.kinds[j])]
            if not written and (unnamed := self._year_and_month()):
                return unnamed
            found = written or [j for j in others if self._holds_dates(j)]
            if not found:
                return []
            # A date that stays the same, such as the day of a download, does not date the rows.
            main = max(
                found, key=lambda j: (len(set(self._cells(j))) > 1, bool(_DATE_NAME.fullmatch(self.keys[j])))
            )
        at = {key: j for j, key in enumerate(self.keys) if j not in (self.chosen, main)}
        if _YEAR_NAME.fullmatch(self.keys[main]) and Kind.DATE not in self.kinds[main]:
            for parts in (("month", "day"), ("month",), ("quarter",), ("qtr",), ("week",)):
                if all(part in at for part in parts):
                    return [main, *(at[part] for part in parts)]
            if "period" in at and re.match(r"[MQS]\d", self.rows[0].cell(at["period"])):
                return [main, at["period"]]
        clocks = [
            j
            for j in self.used
            if j not in (self.chosen, main) and re.fullmatch(r"\d\d?:\d\d.*", self.rows[0].cell(j))
        ]
        # Workbooks and data frames keep a date as its midnight.
        days = ":" not in self.rows[0].cell(main) or all(
            map(_MIDNIGHT.search, filter(None, self._cells(main)))
        )
        return [main, *clocks[:1]] if days else [main]

    def _year_and_month(self) -> list[int]:
        """The first columns of a table with no names, if they count months, or days, through the calendar."""
        if any(self.names) or len(self.used) < 3 or len(self.rows) < 3:
            return []
        for parts in ([0, 1], [0, 1, 2]):
            if self.chosen in parts or not all(row.cell(j).isdecimal() for row in self.rows for j in parts):
                return []
            dates = [tuple(int(row.cell(j)) for j in parts) for row in self.rows]
            if not all(1500 <= date[0] < 2100 and 1 <= date[1] <= 12 and date[-1] <= 31 for date in dates):
                return []
            if len(set(dates)) == len(dates) and len(parts) < len(self.used):
                # A second column that only ever goes up to four may count quarters.
                steps = [abs(12 * (b[0] - a[0]) + b[1] - a[1]) for a, b in pairwise(dates)]
                monthly = max(date[1] for date in dates) > 4 and commonest(steps) <= 1
                return parts if monthly and is_monotone(dates) else []
        return []

    def _holds_dates(self, j: int) -> bool:
        """Whether a column that is not plainly dates, such as 1871 or 192607, dates the rows all the same."""
        key, cells = self.keys[j], [cell.removesuffix(".0") for cell in self._cells(j) if cell]
        numbers = [cell for cell in cells if cell.isdecimal() and len(cell) < 15]
        if _DATE_NAME.fullmatch(key):
            return bool(cells) and not (numbers and min(map(len, numbers)) < 4)
        if 2 * len(numbers) <= len(cells) or len({len(cell) for cell in numbers}) > 1:
            return False
        if _YEAR_NAME.fullmatch(key):
            return len(numbers[0]) == 4
        if key == "time" and len(numbers[0]) in (10, 13):
            return True
        if not all(re.fullmatch(r"(1[5-9]|20)\d\d((0[1-9]|1[0-2])([0-3]\d)?)?", cell) for cell in numbers):
            return False
        if _TIME_NAME.fullmatch(key):
            return True
        if j != self.used[0] and not (
            j == self.used[1] and len(self.used) > 2 and self.is_index(self.used[0])
        ):
            return False
        steps = [abs(int(b) - int(a)) for a, b in pairwise(numbers)]
        return bool(steps) and is_monotone(numbers) and (len(numbers[0]) > 4 or commonest(steps) == 1)

    def _date_text(self, row: Row) -> str:
        main, *parts = (row.cell(j) for j in self.dates)
        if not parts:
            return main
        key = self.keys[self.dates[1]]
        if ":" in parts[0]:
            if not read_date(main) and (day := read_serial(main, self.sheet.epoch)):
                main = "-".join(day.fields)
            return f"{_MIDNIGHT.sub('', main)} {parts[0]}"
        if key in ("quarter", "qtr") and parts[0].isdecimal():
            return f"{main}Q{parts[0]}"
        if key == "week" and parts[0].isdecimal():
            return f"{main}W{parts[0]}"
        if key == "month" and len(parts) == 1 and parts[0].isdecimal():
            return f"{main}M{parts[0]}"
        return "-".join([main, *parts])
