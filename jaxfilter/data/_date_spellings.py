"""The ways a single date is written."""

import re
import unicodedata
from datetime import datetime, timedelta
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
_CLOCK = re.compile(
    r"(?:^|t|,? +)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)? ?(?:z|utc|gmt)?(?:([-+])(\d\d):?(\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
ISO = re.compile(r"(\d{4})-(\d\d)-(\d\d)(?:[T ](\d\d):(\d\d):(\d\d))?")


class Spelling(NamedTuple):
    """The fields of a date as written, and the orders (such as "dmy") they could be in."""

    fields: tuple[str, ...]
    orders: tuple[str, ...]
    clock: timedelta = timedelta()
    offset: timedelta = timedelta()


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
    clock = offset = timedelta()
    if time := _CLOCK.search(text):
        hours = int(time[1]) % 12 + 12 * (time[4] == "pm") if time[4] else int(time[1])
        seconds = float((time[3] or "0").replace(",", "."))
        clock = timedelta(hours=hours, minutes=int(time[2]), seconds=seconds)
        if time[5]:
            offset = int(time[5] + "1") * timedelta(hours=int(time[6]), minutes=int(time[7] or 0))
        text = text[: time.start()]
    day = _read_day(text)
    return day and day._replace(clock=clock, offset=offset)


def read_serial(cell: str) -> Spelling | None:
    """A spreadsheet's count of days, or Unix time in seconds or milliseconds."""
    if re.fullmatch(r"[1-6]\d{4}(\.\d+)?", cell):
        moment = datetime(1899, 12, 30) + timedelta(seconds=round(float(cell) * 86400))
    elif re.fullmatch(r"\d{9,10}|\d{12,13}", cell):
        moment = datetime(1970, 1, 1) + timedelta(milliseconds=int(cell) * (1000 if len(cell) < 12 else 1))
    else:
        return None
    return read_date(moment.isoformat())


def _read_day(text: str) -> Spelling | None:
    if compact := re.fullmatch(r"([12]\d{3})(?:(\d\d)(\d\d)?|\.0)?", text):
        return Spelling(compact.groups("1"), ("ymd",))
    if period := (
        re.fullmatch(r"(?P<year>\d{4})[-:/. ]?(?P<unit>[qmh])(?P<count>\d\d?)", text)
        or re.fullmatch(r"(?P<unit>[qh])(?P<count>\d)[-:/ ]?(?P<year>\d{4}|\d\d)", text)
        or re.fullmatch(r"(?P<count>\d)(?P<unit>[qh])[-:/ ]?(?P<year>\d{4}|\d\d)", text)
    ):
        month = (int(period["count"]) - 1) * {"m": 1, "q": 3, "h": 6}[period["unit"]] + 1
        return Spelling((period["year"], str(month), "1"), ("ymd",))
    if colon := re.fullmatch(r"(\d{4}):(\d\d?)", text):  # 1959:02 is a month and 1959:2 a quarter.
        return _read_day(f"{colon[1]}{'m' if len(colon[2]) == 2 else 'q'}{colon[2]}")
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
    if monthly := re.fullmatch(r"(\d{4})[-/](\d\d?)|(\d\d?)[-/](\d{4})", text):
        return Spelling((monthly[1] or monthly[4], monthly[2] or monthly[3], "1"), ("ymd",))
    return _read_named_month(text)


def _read_named_month(text: str) -> Spelling | None:
    parts = re.findall(r"\d+|[^-\d/., ']+", re.sub(r"(?<=\d)(st|nd|rd|th)\b| de(?= )", "", text))
    words = [part for part in parts if not part.isdecimal()]
    numbers = [part for part in parts if part.isdecimal()]
    if len(words) != 1 or words[0] not in _MONTHS or any(len(number) not in (1, 2, 4) for number in numbers):
        return None
    if len(numbers) == 1 and (len(numbers[0]) == 4 or (len(numbers[0]) == 2 and parts[0] == words[0])):
        return Spelling((numbers[0], _MONTHS[words[0]], "1"), ("ymd",))
    if len(numbers) == 2:
        year, day = numbers if len(numbers[0]) == 4 else reversed(numbers)
        return Spelling((year, _MONTHS[words[0]], day), ("ymd",))
    return None
