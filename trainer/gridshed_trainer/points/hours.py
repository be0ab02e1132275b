"""The time of each row of an hourly table."""

import calendar
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from pathlib import Path

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_agent.errors import InputError
from gridshed_agent.files.spelling import quoted
from gridshed_agent.files.tables import Table, read_table, read_time
from gridshed_trainer.study.bus_column import REMARKS

HOUR_S, DAY_S = 3600, 86_400

_TIME_COLUMNS = ("time", "date", "year", "month", "day", "hour", "period", "minute")
_SPELLINGS = (
    {name: name for name in (*_TIME_COLUMNS, *REMARKS)}
    | dict.fromkeys(("ts", "timestamp", "date_time", "time_utc", "datetime_utc", "snapshot"), "time")
    | dict.fromkeys(("hour_ending", "he"), "period")
    | dict.fromkeys(("hour_beginning", "hr"), "hour")
)
_PERIODS_A_DAY = (48, 96, 144, 288)  # beside 24
_MOST_BAD_TIMES = 20
_EPOCH = datetime(1970, 1, 1)


@dataclass(frozen=True)
class Clock:
    """Times in rising order."""

    seconds: Floats  # Unix time; as on the wall if there is no zone, and from any start if there is no date
    offsets_s: Floats  # of the wall clock
    dated: bool
    has_zone: bool

    def __len__(self) -> int:
        return len(self.seconds)

    @property
    def days(self) -> Floats:
        return (self.seconds + self.offsets_s - (0 if self.dated else self.seconds[0])) // DAY_S

    def label(self, index: int, later_s: float = 0.0) -> str:
        wall_s = self.seconds[index] + self.offsets_s[index] + later_s
        if not self.dated:
            return f"hour {wall_s / HOUR_S:g}"
        return f"{_EPOCH + timedelta(seconds=wall_s):%Y-%m-%d %H:%M}"

    def find(self, text: str) -> int:
        """A time without a zone is read as the table writes it. Raises ValueError."""
        wanted_s, has_zone = self._typed(text.strip())
        times_s = self.seconds + (0 if has_zone else self.offsets_s)
        nearest = int(np.abs(times_s - wanted_s).argmin())
        if times_s[nearest] != wanted_s:
            raise ValueError(
                f"no row is for {quoted(text)}: the hours run from {self.label(0)} to {self.label(-1)}, "
                f"and the nearest is {self.label(nearest)}"
            )
        return nearest

    def _typed(self, text: str) -> tuple[float, bool]:
        with suppress(ValueError):
            if not self.dated:
                return float(text.lower().removeprefix("hour")) * HOUR_S, False
            return read_time(re.sub(r"(?<=\d{4}-\d\d-\d\d)[ T](\d\d?)h?$", r" \1:00", text))
        raise ValueError(f"{quoted(text)} is not a time; write it like '{self.label(0)}'")


@dataclass(frozen=True)
class Hours:
    table: Table  # a row for each time of the clock
    clock: Clock
    dropped: tuple[tuple[float, InputError], ...]  # other rows, each with its time, or NaN

    @property
    def columns(self) -> list[str]:
        """Those that hold values."""
        return [name for name in self.table.columns if name not in _SPELLINGS]

    def warnings(self, start_s: float, end_s: float) -> Iterator[InputError]:
        """The rows left out and the gaps, between two times."""
        yield from (error for at_s, error in self.dropped if not (at_s < start_s or at_s > end_s))
        seconds, steps_s = self.clock.seconds, np.diff(self.clock.seconds)
        if not len(steps_s):
            return
        lengths_s, counts = np.unique(steps_s, return_counts=True)
        step_s = lengths_s[counts.argmax()]
        gaps = (steps_s > 1.5 * step_s) & (seconds[1:] > start_s) & (seconds[:-1] < end_s)
        for row in np.flatnonzero(gaps).tolist():
            first, last = self.clock.label(row, step_s), self.clock.label(row + 1, -step_s)
            span = first if first == last else f"{first} to {last}"
            yield self.table.error(f"a gap in the hours: there is no row for {span}", row + 1)


def read_hours(path: Path) -> Hours:
    table, dropped = _with_readable_times(_read(path))
    if "bus" in table:
        raise table.error("this table needs a row for each hour, and a column for each bus, area or unit")
    clock, rows = _clock(table), dict[float, int]()
    for row, at_s in enumerate(clock.seconds.tolist()):
        if np.isnan(at_s):
            dropped.append((at_s, table.error("a 25th hour, as at a clock change, is left out", row)))
        elif (first := rows.setdefault(at_s, row)) != row:
            cause = (
                f"{clock.label(row)} is doubled, as at a clock change: line {table.lines[first]} has it too"
            )
            dropped.append((at_s, table.error(f"{cause}, so this row is left out", row)))
    if len(rows) <= len(table) / 2:
        cause = f"its {len(table)} rows have only {len(rows)} times; give each row its own date and hour"
        raise table.error(cause)
    kept = [rows[at_s] for at_s in sorted(rows)]
    clock = Clock(clock.seconds[kept], clock.offsets_s[kept], clock.dated, clock.has_zone)
    hours = Hours(table.only(kept), clock, tuple(dropped))
    if not hours.columns:
        raise table.error("the table has only times; add a column for each bus, area or unit")
    return hours


def _read(path: Path) -> Table:
    try:
        return read_table(path, aliases=_SPELLINGS)
    except InputError:
        with suppress(InputError):  # pandas leaves an index of times without a heading
            table = read_table(path, aliases=_SPELLINGS | {"": "time"})
            if table.columns[0] == "time":
                return table
        raise


def _with_readable_times(table: Table) -> tuple[Table, list[tuple[float, InputError]]]:
    """A few rows without a time, such as a row of totals, are left out. More are a fault of the table."""
    errors: list[InputError] = []
    while len(errors) <= min(_MOST_BAD_TIMES, len(table) // 4):
        try:
            _clock(table)
        except InputError as error:
            errors.append(error)
            rows = [row for row, line in enumerate(table.lines) if line != error.line]
            if not 0 < len(rows) < len(table):
                break
            table = table.only(rows)
        else:
            left_out = (InputError(f"{e.cause}; this row is left out", e.file, e.line) for e in errors)
            return table, [(np.nan, error) for error in left_out]
    raise errors[0]


def _clock(table: Table) -> Clock:
    """In the table's order."""
    within_day = next((name for name in ("period", "hour", "time") if name in table), "")
    no_offsets = np.zeros(len(table))
    if "time" in table and not re.fullmatch(
        r"\d\d?([:.]\d\d){0,2}( ?[AaPp][Mm])?|\d{1,4}", _usual(table, "time")
    ):
        return _stamped(table, "time")
    if "date" in table:
        if not within_day:
            return _stamped(table, "date")
        midnights_s = np.array(table.times("date", dated=True))
        if (midnights_s % DAY_S).any():
            return _stamped(table, "date")
    elif all(name in table for name in ("year", "month", "day")) and within_day:
        midnights_s = _midnights_s(table)
    elif within_day and "month" not in table:
        days = np.array(table.whole_numbers("day", 0))
        seconds = DAY_S * (days - days.min()) + _since_midnight_s(table, within_day, counts_on=True)
        return Clock(seconds, no_offsets, dated=False, has_zone=False)
    else:
        raise table.error(
            "no column of time; give `time`, or `date` and `hour`, or Year, Month, Day and Period"
        )
    return Clock(midnights_s + _since_midnight_s(table, within_day), no_offsets, dated=True, has_zone=False)


def _usual(table: Table, column: str) -> str:
    return next(filter(None, table.texts(column)), "")


def _stamped(table: Table, column: str) -> Clock:
    seconds, offsets_s = np.array(table.times(column, dated=True)), np.zeros(len(table))
    for row, text in enumerate(table.texts(column)):
        with suppress(ValueError):
            offsets_s[row] = (datetime.fromisoformat(text).utcoffset() or timedelta()).total_seconds()
    return Clock(seconds, offsets_s, dated=True, has_zone=table.has_zone(column))


def _midnights_s(table: Table) -> Floats:
    midnights_s = np.zeros(len(table))
    days = zip(*(table.whole_numbers(name) for name in ("year", "month", "day")), strict=True)
    for row, (year, month, day) in enumerate(days):
        try:
            midnights_s[row] = calendar.timegm(date(year + 2000 * (year < 100), month, day).timetuple())
        except (ValueError, OverflowError):
            raise table.error(f"there is no day {day} in month {month} of {year}", row) from None
    return midnights_s


def _since_midnight_s(table: Table, column: str, counts_on: bool = False) -> Floats:
    """Periods count from 1. Hours count from 0, unless they reach 24 and none is 0. NaN for a 25th hour."""
    if ":" in _usual(table, column):
        seconds: Floats = np.array(table.times(column))
        seconds -= table.times("date", dated=True) if "date" in table else 0
        return seconds - float(HOUR_S * (column == "period"))
    counts = np.array(table.numbers(column))
    if counts_on:
        step_s, first, end = HOUR_S, 0, 1e6
    elif column == "period" and counts.max() in _PERIODS_A_DAY and 30 in counts:
        step_s, first, end = DAY_S // int(counts.max()), 1, counts.max()
    else:
        first = int(counts.min() > 0 and (column == "period" or 24 in counts))
        step_s, end = HOUR_S, 24 + first
    if (wrong := np.flatnonzero((counts < first) | (counts > end))).size:
        raise table.error(f"{counts[wrong[0]]:g} is not an hour of the day", wrong[0], column)
    seconds = (counts - first) * step_s + 60 * np.array(table.numbers("minute", 0.0))
    return seconds if counts_on else np.where(seconds < DAY_S, seconds, np.nan)
