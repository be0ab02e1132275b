"""The spellings of a time. What one cell leaves open, such as which is the month, its column settles."""

import calendar
import functools
import itertools
import re
import statistics
from collections.abc import Sequence
from datetime import date, datetime, timedelta, timezone

from gridshed_agent.files.spelling import quoted

ADVICE = "write it like 2026-01-31 18:00"
DAY_S = 86_400

_CLOCK = r"(?P<hour>\d\d?)(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?|(?=\s*[ap]\.?m))"
_ZONE = r"(?P<zone>z|(?:utc|gmt)?\s*[-+]\d\d?(?::?\d\d)?|utc|gmt)"
_TIME = re.compile(
    rf"(?:(?P<day>.{{6,40}}?)(?:t|_|,?\s+(?:at\s)?))?{_CLOCK}\s*(?:(?P<half>[ap])\.?m\.?)?\s*{_ZONE}?",
    re.ASCII,
)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.] ?(\d\d?)[-/.] ?(\d\d?)\.?", re.ASCII)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)", re.ASCII)
_COMPACT = re.compile(r"(20\d\d(?:0[1-9]|1[0-2])[0-3]\d)(\d{4}(?:\d\d)?)?", re.ASCII)
_NAMES = ("january", "february", "march", "april", "may", "june", "july", "august", "september")
_MONTHS = {
    name[:length]: number
    for number, name in enumerate((*_NAMES, "october", "november", "december"), 1)
    for length in (3, 4, 9)
}
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]*\s+")
_SPREADSHEET_EPOCH_DAYS = 25_569  # 1970-01-01
_SPREADSHEET_DAYS = (36_526, 73_051)  # the years 2000 to 2099
_UNIX_S = (5e8, 5e9)  # 1985 to 2128


class CellError(ValueError):
    def __init__(self, row: int, cause: str) -> None:
        super().__init__(cause)
        self.row = row


def is_numeric(text: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[\d\s,]*[.,]?\d*(?:[eE][-+]?\d+)?", text)) and not _COMPACT.fullmatch(
        text
    )


def from_numbers(numbers: list[float], dated: bool) -> list[float]:
    """Unix time in s, ms, µs or ns; a spreadsheet's days; unless `dated`, seconds from any start."""
    middle = statistics.median_low(numbers)
    if _SPREADSHEET_DAYS[0] <= middle < _SPREADSHEET_DAYS[1]:
        # As seconds since midnight, steps this small would be over 1,000 rows a second.
        steps = [abs(later - earlier) for earlier, later in itertools.pairwise(numbers)]
        if dated or (steps and statistics.median_low(steps) < 1e-3):
            _require_within(numbers, *_SPREADSHEET_DAYS)
            digits = 0 if dated else 3
            return [round((days - _SPREADSHEET_EPOCH_DAYS) * DAY_S, digits) for days in numbers]
    for per_second in (1, 1e3, 1e6, 1e9):
        if _UNIX_S[0] <= middle / per_second < _UNIX_S[1]:
            seconds = [number / per_second for number in numbers]
            if dated:
                _require_within(seconds, *_UNIX_S)
            return seconds
    if dated:
        _require_within(numbers, *_UNIX_S)
    return numbers


def _require_within(numbers: list[float], low: float, high: float) -> None:
    for row, number in enumerate(numbers):
        if not low <= number < high:
            raise CellError(row, f"{number:.15g} is not a date and time; {ADVICE}")


def from_texts(cells: Sequence[str], dated: bool) -> tuple[list[float], bool]:
    """Unix seconds, and whether the cells state their zone. Without one they are taken as UTC."""
    day_first = functools.cache(lambda: _day_first(cells))

    @functools.cache
    def midnight(day: str) -> int:
        return calendar.timegm(_date(day, _is_open(day) and day_first()).timetuple())

    seconds, first_form = [], None
    for row, text in enumerate(cells):
        try:
            day, second, offset = _iso(text) or _parts(text)
            if dated and not day:
                raise ValueError("no date")
            seconds.append((midnight(day) if day else 0) + second - (offset or 0))
        except CellError:
            raise
        except (ValueError, OverflowError):
            wanted = "a date and time" if dated else "a time"
            raise CellError(row, f"expected {wanted}, found {quoted(text)}; {ADVICE}") from None
        form = (bool(day), offset is not None)
        if form != (first_form := first_form or form):
            part = "a date" if form[0] != first_form[0] else "a time zone"
            raise CellError(
                row, f"only one of {quoted(cells[0])} and {quoted(text)} has {part}; give both one"
            )
    return seconds, bool(first_form and first_form[1])


def _iso(text: str) -> tuple[str, float, float | None] | None:
    if not (text[4:5] == "-" or text[8:9] == "T") or "." in text[:15]:
        return None
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        return None
    offset = time.utcoffset()
    second = time.hour * 3600 + time.minute * 60 + time.second + time.microsecond / 1e6
    return time.date().isoformat(), second, None if offset is None else offset.total_seconds()


def _parts(text: str) -> tuple[str, float, float | None]:
    """The date as text, the seconds since midnight, and the zone's offset."""
    if compact := _COMPACT.fullmatch(text):
        if parts := _iso(f"{compact[1]}T{compact[2] or '00'}"):
            return parts
        raise ValueError(text)
    text = _WEEKDAY.sub("", " ".join(text.lower().split()))
    match = None if _YEAR_LAST.fullmatch(text) else _TIME.fullmatch(text)
    if match is None:
        _date(text, _is_open(text) and int(re.split(r"\D", text)[0]) > 12)
        return text, 0.0, None
    hour, minute = int(match["hour"]), int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    if match["half"]:
        if hour > 12:
            raise ValueError(text)
        hour = hour % 12 + (12 if match["half"] == "p" else 0)
    clock = hour * 3600 + minute * 60 + second
    if minute > 59 or second >= 61 or clock > DAY_S:  # 24:00 ends a day
        raise ValueError(text)
    return match["day"] or "", clock, _offset(match["zone"]) if match["zone"] else None


def _offset(zone: str) -> float:
    match = re.search(r"([-+])(\d\d?):?(\d\d)?$", zone)
    if match is None:
        return 0.0
    offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
    return timezone(-offset if match[1] == "-" else offset).utcoffset(None).total_seconds()


def _is_open(day: str) -> bool:
    """Whether day and month could stand in either order. With points, the day is always first."""
    match = _YEAR_LAST.fullmatch(day)
    return match is not None and match[2] != "." and int(match[1]) != int(match[3])


def _day_first(cells: Sequence[str]) -> bool:
    doubtful = None
    for row, text in enumerate(cells):
        if (match := _YEAR_LAST.search(text)) and _is_open(match[0]) and not _YEAR_FIRST.match(text):
            if max(int(match[1]), int(match[3])) > 12:
                return int(match[1]) > 12
            doubtful = row if doubtful is None else doubtful
    cause = f"{quoted(cells[doubtful or 0])} is ambiguous: no row shows whether the day or the month is first"
    raise CellError(doubtful or 0, f"{cause}; {ADVICE}")


def _date(text: str, day_first: bool) -> date:
    if match := _YEAR_FIRST.fullmatch(text):
        return date(*map(int, match.groups()))
    if match := _YEAR_LAST.fullmatch(text):
        first, second, year = int(match[1]), int(match[3]), match[4]
        day, month = (first, second) if day_first or match[2] == "." else (second, first)
    else:
        words = re.findall(r"[a-z]+|\d+", re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", text))
        (month,) = (_MONTHS.get(word, 0) for word in words if word.isalpha())
        number, year = sorted((word for word in words if word.isdigit()), key=len)
        day = int(number)
    if len(year) not in (2, 4):
        raise ValueError(text)
    return date(int(year) + (2000 if len(year) == 2 else 0), month, day)
