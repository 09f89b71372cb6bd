"""Parse dates and times as people write them, into seconds that can be compared."""

import datetime
import re
import unicodedata
from typing import Literal

Spelling = Literal["day first", "month first", "year first", "time of day", "numbered"]

DAY = 86400.0  # seconds

_EPOCH = datetime.date(1970, 1, 1).toordinal()
# How each month's name begins, without accents, in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = (
    "jan|ene|gen",
    "feb|fev",
    "mar|mrz|maa|mrt",
    "apr|avr|abr",
    "may|mai|mag|mei",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|aou|ago",
    "sep|set",
    "oct|okt|ott|out",
    "nov",
    "dec|dez|dic",
)
_MONTH = re.compile("|".join(f"({beginnings})" for beginnings in _MONTHS))
_TIME = re.compile(
    r"t?(?P<hour>\d{1,2}):(?P<minute>\d\d)(:(?P<second>\d\d([.,]\d+)?))?\s*((?P<half>[ap])\.?\s?m\.?)?\s*"
    r"(z|utc|gmt|uhr)?((?P<sign>[+-])(?P<offset_hours>\d\d):?(?P<offset_minutes>\d\d)?)?$"
)
_QUARTER = re.compile(r"(?P<year>\d{4})\W?q(?P<quarter>[1-4])|q(?P<first_quarter>[1-4])\W?(?P<last_year>\d{4})")
_WEEK = re.compile(r"(\d{4})\W?w(\d\d?)")
_NUMBERED = re.compile(r"[^\W\d]+\W*(\d+)")  # such as "week 3" or "t3"


def parse(text: str, spelling: Spelling) -> float:
    """Return the seconds since 1970 or since midnight, or else the number in a numbered label. NaN if it is none."""
    text = unicodedata.normalize("NFKD", text).casefold().strip()
    text = "".join(letter for letter in text if not unicodedata.combining(letter))
    if spelling == "numbered":
        match = _NUMBERED.fullmatch(text)
        return float(match[1]) if match and not _MONTH.match(text) else float("nan")
    time = _TIME.search(text)
    date = text[: time.start()] if time else text
    if spelling == "time of day":
        return _seconds_since_midnight(time) if time and not date else float("nan")
    try:
        days = _date(date, spelling).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return float("nan")
    return DAY * days + (_seconds_since_midnight(time) if time else 0)


def _seconds_since_midnight(time: re.Match[str]) -> float:
    hour = int(time["hour"])
    if time["half"]:
        hour = hour % 12 + 12 * (time["half"] == "p")
    seconds = 3600 * hour + 60 * int(time["minute"]) + float((time["second"] or "0").replace(",", "."))
    offset = 3600 * int(time["offset_hours"] or 0) + 60 * int(time["offset_minutes"] or 0)
    return seconds + offset if time["sign"] == "-" else seconds - offset


def _date(text: str, spelling: Spelling) -> datetime.date:
    """Return a date, or the first day of a week, month or quarter. `spelling` counts only if the text leaves doubt."""
    if quarter := _QUARTER.fullmatch(text):
        number = int(quarter["quarter"] or quarter["first_quarter"])
        return datetime.date(int(quarter["year"] or quarter["last_year"]), 3 * number - 2, 1)
    if week := _WEEK.fullmatch(text):
        return datetime.date.fromisocalendar(int(week[1]), int(week[2]), 1)

    numbers = re.findall(r"\d+", text)
    named_months = [match.lastindex for match in map(_MONTH.match, re.findall(r"[a-z]+", text)) if match]
    year_is_first = bool(numbers) and (len(numbers[0]) == 4 or spelling == "year first")
    if year_is_first:
        year, *others = numbers
    else:
        *others, year = numbers
    if named_months:
        month = str(named_months[-1])  # a weekday's name may begin like a month's, and comes before it
        [day] = others or ["1"]
    elif len(others) == 1 and len(year) == 4:
        [month] = others
        day = "1"
    elif year_is_first or spelling == "month first":
        month, day = others
    else:
        day, month = others
    return datetime.date(_full_year(year), int(month), int(day))


def _full_year(digits: str) -> int:
    """Return a year of four digits. Two digits stand for 1969 to 2068, as in POSIX."""
    if len(digits) == 2:
        return int(digits) + (1900 if int(digits) >= 69 else 2000)
    if len(digits) != 4:
        raise ValueError(f"{digits} is not a year")
    return int(digits)
