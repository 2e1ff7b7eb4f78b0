"""The ways a single date is written."""

import re
import unicodedata
from datetime import date, datetime, timedelta
from typing import NamedTuple

# English, then German, French, Spanish, Italian, Portuguese and Dutch. A month may be cut to three letters.
_MONTH_NAMES = (
    "january januar janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_MONTHS = {
    name[:length]: str(month)
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "jst": 9}
_ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_CLOCK = re.compile(
    r"(?:^|t|,? +)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)? ?"
    rf"({'|'.join(_ZONES)})?(?:([-+])(\d\d):?(\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_LETTERS = {"m": "month", "q": "quarter", "t": "quarter", "h": "half-year", "s": "half-year"}
SPREADSHEET_EPOCH = datetime(1899, 12, 30)
MONTHS_IN = {"month": 1, "quarter": 3, "half-year": 6, "year": 12}
ISO = re.compile(r"(\d{4})-(\d\d)-(\d\d)(?:[T ](\d\d):(\d\d):(\d\d))?")


class Spelling(NamedTuple):
    """The fields of a date as written, and the orders (such as "dmy") they could be in."""

    fields: tuple[str, ...]
    orders: tuple[str, ...]
    clock: timedelta = timedelta()
    offset: timedelta | None = None
    """The distance from UTC, if one is written."""
    period: str = "day"
    """What the date names: a "day", "week", "month", "quarter", "half-year" or "year"."""


def read_date(cell: str) -> Spelling | None:
    """Recognise a date by its shape, whether or not it is in the calendar."""
    if iso := ISO.fullmatch(cell):
        elapsed = 3600 * int(iso[4]) + 60 * int(iso[5]) + int(iso[6]) if iso[4] else 0
        return Spelling(iso.group(1, 2, 3), ("ymd",), timedelta(0, elapsed))
    if len(cell) > 50:
        return None
    text = cell.lower()
    if not text.isascii():
        text = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
        text = re.sub("[−–‐]", "-", text)
    text = _WEEKDAY.sub("", text)
    clock, offset = timedelta(), None
    if time := _CLOCK.search(text):
        hours = int(time[1]) % 12 + 12 * (time[4] == "pm") if time[4] else int(time[1])
        seconds = float((time[3] or "0").replace(",", "."))
        clock = timedelta(hours=hours, minutes=int(time[2]), seconds=seconds)
        if time[6]:
            offset = int(time[6] + "1") * timedelta(hours=int(time[7]), minutes=int(time[8] or 0))
        elif time[5]:
            offset = timedelta(hours=_ZONES[time[5]])
        text = text[: time.start()]
    day = _read_day(text)
    return day and day._replace(clock=clock, offset=offset)


def read_serial(cell: str, epoch: datetime = SPREADSHEET_EPOCH) -> Spelling | None:
    """A spreadsheet's count of days from `epoch`, or Unix time in seconds or milliseconds."""
    if re.fullmatch(r"[1-6]\d{4}(\.\d+)?", cell):
        moment = epoch + timedelta(seconds=round(float(cell) * 86400))
    elif re.fullmatch(r"\d{9,10}|\d{12,13}", cell):
        moment = datetime(1970, 1, 1) + timedelta(milliseconds=int(cell) * (1000 if len(cell) < 12 else 1))
    else:
        return None
    return read_date(moment.isoformat())


def _whole(period: str, year: str, count: str = "1") -> Spelling:
    """The first day of the year, or of its month, quarter or half with that number."""
    month = (int(count) - 1) * MONTHS_IN[period] + 1
    return Spelling((year, str(month), "1"), ("ymd",), period=period)


def _read_period(text: str) -> Spelling | None:
    """A period that a letter or a range names."""
    if part := (
        re.fullmatch(
            r"(?:fy ?)?(?P<year>\d{4})[-:/._ ]{0,3}(?P<unit>[qtmhs]|qtr|quarter) ?(?P<count>\d\d?)", text
        )
        or re.fullmatch(r"(?P<unit>[qths]|qtr|quarter) ?(?P<count>\d)[-:/,' ]{0,2}(?P<year>\d{4}|\d\d)", text)
        or re.fullmatch(r"(?P<count>\d)(?P<unit>[qth])[-:/' ]?(?P<year>\d{4}|\d\d)", text)
        or re.fullmatch(r"(?P<year>\d{4})[-/ ](?P<count>\d)(?P<unit>[qh])", text)
    ):
        if part["unit"] == "m" and part["count"] == "13":  # The year's mean, to the US statistics offices.
            return _whole("year", part["year"])
        return _whole(_LETTERS[part["unit"][0]], part["year"], part["count"])
    if week := re.fullmatch(r"(\d{4})[-/ ]?(?:w|wk|week) ?(\d\d?)", text):
        try:
            monday = date.fromisocalendar(int(week[1]), int(week[2]), 1)
        except ValueError:
            return None
        return Spelling(tuple(monday.isoformat().split("-")), ("ymd",), period="week")
    if days := re.fullmatch(r"(\d{4})-(\d\d)-(\d\d)/\d{4}-\d\d-\d\d", text):  # As pandas writes a week.
        return Spelling(days.groups(), ("ymd",), period="week")
    if year := re.fullmatch(r"(?:fy|cy|yr) ?(\d{4})|(\d{4}) ?\[yr\2\]|(\d{4})[- ](?:a01|annual|year)", text):
        return _whole("year", year[1] or year[2] or year[3])
    # Up to 2011-12 a year that runs into the next looks like a month, and only its column can tell.
    if (year_of_two := read_split_year(text)) and not re.fullmatch(r"\d{4}.(0[1-9]|1[0-2])", text):
        return year_of_two
    return None


def read_split_year(cell: str) -> Spelling | None:
    """A fiscal year or a season such as 2019/20, dated by the year in which it starts."""
    years = re.fullmatch(r"(?:fy ?)?([12]\d{3})[-/–](\d\d|\d{4})", cell.lower())
    return _whole("year", years[1]) if years and str(int(years[1]) + 1).endswith(years[2]) else None


def _read_day(text: str) -> Spelling | None:
    if compact := re.fullmatch(r"([12]\d{3})(?:(\d\d)(\d\d)?|\.0)?", text):
        period = "day" if compact[3] else "month" if compact[2] else "year"
        return Spelling(compact.groups("1"), ("ymd",), period=period)
    if colon := re.fullmatch(r"(\d{4}):(\d\d?)", text):  # 1959:02 is a month and 1959:2 a quarter.
        return _whole("month" if len(colon[2]) == 2 else "quarter", colon[1], colon[2])
    text = re.sub(r"[年月]", "-", text).rstrip("日-.")
    if numeric := re.fullmatch(r"(\d{4}|\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d?)", text):
        fields = numeric.group(1, 3, 4)
        if len(fields[0]) == 4:
            return Spelling(fields, ("ymd",))
        if len(fields[2]) == 1:
            return None
        if numeric[2] == "." and len(fields[2]) == 4:
            return Spelling(fields, ("dmy",))
        return Spelling(fields, ("dmy", "mdy") if len(fields[2]) == 4 else ("dmy", "mdy", "ymd"))
    if named := _read_period(text):
        return named
    if monthly := re.fullmatch(r"(\d{4})[-/](\d\d?)|(\d\d?)[-/](\d{4})", text):
        return _whole("month", monthly[1] or monthly[4], monthly[2] or monthly[3])
    return _read_named_month(text)


def _read_named_month(text: str) -> Spelling | None:
    parts = re.findall(r"\d+|[^-\d/., ']+", re.sub(r"(?<=\d)(st|nd|rd|th)\b| de(?= )", "", text))
    words = [part for part in parts if not part.isdecimal()]
    numbers = [part for part in parts if part.isdecimal()]
    if len(words) != 1 or words[0] not in _MONTHS or any(len(number) not in (1, 2, 4) for number in numbers):
        return None
    if len(numbers) == 1 and (len(numbers[0]) == 4 or (len(numbers[0]) == 2 and parts[0] == words[0])):
        return _whole("month", numbers[0], _MONTHS[words[0]])
    if len(numbers) == 2:
        year, day = numbers if len(numbers[0]) == 4 else reversed(numbers)
        return Spelling((year, _MONTHS[words[0]], day), ("ymd",))
    return None
