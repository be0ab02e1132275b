"""The one reader of users' tables, CSV or XLSX. docs/reference/files.md lists what it accepts."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TypeVar

from gridshed_agent.errors import InputError
from gridshed_agent.files import _numbers, _times
from gridshed_agent.files._grids import MAX_BYTES, MAX_CELLS, Grid, csv_grids
from gridshed_agent.files._header import Columns, Header, find_header
from gridshed_agent.files._hints import Range
from gridshed_agent.files._xlsx import xlsx_grids
from gridshed_agent.files.spelling import quoted
from gridshed_agent.files.text import decode_text, read_bytes

__all__ = ["Table", "read_table", "read_time"]

T = TypeVar("T")

_NO_READING = frozenset(("", "-", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "inf", "-inf"))
_ANY = Range()
_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class Table:
    """Columns by name, each with a cell for every row that is not empty. Rows count from 0.

    With a `default`, an empty cell or an absent column gives that value; without one it is an error.
    """

    path: Path
    sheet: str  # empty for CSV
    header_line: int
    lines: Sequence[int]  # of each row in the file or sheet
    _headings: Mapping[str, str]
    _cells: Mapping[str, Sequence[str]]
    _delimiter: str

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, column: str) -> bool:
        return column in self._cells

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self._cells)

    def error(self, cause: str, row: int | None = None, column: str | None = None) -> InputError:
        """An error at a row, or without one at the header."""
        place = [f"column {quoted(self._headings.get(column, column))}"] if column else []
        line = self.header_line if row is None else self.lines[row]
        return _error(cause, self.path, line, self.sheet, *place)

    def heading(self, column: str) -> str:
        """As the file has it."""
        return self._headings[column]

    def only(self, rows: Sequence[int]) -> "Table":
        cells = {column: [cells[row] for row in rows] for column, cells in self._cells.items()}
        return replace(self, lines=[self.lines[row] for row in rows], _cells=cells)

    def numbers_or_errors(self, column: str) -> Sequence[float | InputError]:
        """For a caller that can do without some rows."""
        number = self._number_reader(column)

        def read(row: int, text: str) -> float | InputError:
            try:
                return number(text) if text else self.error("the cell is empty", row, column)
            except ValueError as error:
                return self.error(str(error), row, column)

        return self._plain_numbers(column) or [read(*cell) for cell in enumerate(self.texts(column))]

    def texts(self, column: str) -> Sequence[str]:
        return self._cells[column] if column in self else [""] * len(self)

    def numbers(self, column: str, default: float | None = None, within: Range = _ANY) -> list[float]:
        if within == _ANY and (numbers := self._plain_numbers(column)):
            return numbers
        number = self._number_reader(column)
        return self._each(column, lambda text: _bounded(number(text), within, text), default)

    def readings(self, column: str) -> list[float]:
        """Numbers with gaps: an empty cell, `NaN`, `n/a` and the like give NaN."""
        if numbers := self._plain_numbers(column):
            return numbers
        cells = self.texts(column)
        if present := _numbers.plain_numbers((c for c in cells if c.lower() not in _NO_READING), self._mark):
            values = iter(present)
            return [math.nan if cell.lower() in _NO_READING else next(values) for cell in cells]
        number = self._number_reader(column)
        return self._each(column, lambda t: math.nan if t.lower() in _NO_READING else number(t), math.nan)

    def whole_numbers(self, column: str, default: int | None = None, within: Range = _ANY) -> list[int]:
        number = self._number_reader(column)

        def whole(text: str) -> int:
            # 1.000 is no likelier to be bus 1 than bus 1000, whatever the other cells show.
            value = _numbers.read_number(text, set(), set()) if text[-3:] == "000" else number(text)
            if not value.is_integer() or abs(value) >= 2**53:
                raise ValueError(f"expected a whole number, found {quoted(text)}")
            return int(_bounded(value, within, text))

        return self._each(column, whole, default)

    def shares(self, column: str, default: float | None = None) -> list[float]:
        """From 0 to 1, written as `0.2` or `20%`, or as `20` under a heading with a percent sign."""
        number = self._number_reader(column)
        in_percent = "%" in self._headings.get(column, "")

        def share(text: str) -> float:
            if in_percent and self.sheet and 0 < (value := number(text.removesuffix("%").strip())) <= 1:
                raise ValueError(f"{value:g} may mean {value:g}% or {value:.0%}; take the % off the heading")
            value = number(text.removesuffix("%").strip())
            value = float(f"{value / 100:.15g}") if in_percent or text.endswith("%") else value
            if not 0 <= value <= 1:
                raise ValueError(f"expected a share from 0 to 1, such as 0.2 or 20%, found {quoted(text)}")
            return value

        return self._each(column, share, default)

    def times(self, column: str, dated: bool = False) -> list[float]:
        """Unix seconds; a time without a zone is taken as UTC.

        Unless `dated`, seconds from any start and a time of day alone are accepted too. A time of day
        takes its date from a column `date`, if there is one.
        """
        cells = self._time_cells(column)
        try:
            if not _times.is_numeric(cells[0]):
                return _times.from_texts(cells, dated)[0]
            if re.fullmatch(r"\d([.,]\d{1,5})?E\+(09|1\d)", cells[0]):
                raise _times.CellError(
                    0, f"a spreadsheet has rounded this time to {cells[0]}; export it again"
                )
            return _times.from_numbers(self.numbers(column), dated)
        except _times.CellError as error:
            raise self.error(str(error), error.row, column) from None

    def has_zone(self, column: str) -> bool:
        """Whether a column that `times` accepts states a zone, as Unix time does."""
        cells = self._time_cells(column)
        if "utc" in self._headings[column].lower():
            return True
        if _times.is_numeric(cells[0]):
            return self.numbers(column)[0] > _times.DAY_S
        return _times.from_texts(cells, dated=False)[1]

    def _time_cells(self, column: str) -> list[str]:
        cells = self._each(column, str, None)
        if "date" not in self or not re.match(r"\d\d?:", cells[0]):
            return cells
        days = self._each("date", lambda text: text.removesuffix("T00:00:00"), None)
        return [f"{day} {clock}" for day, clock in zip(days, cells, strict=True)]

    @cached_property
    def _marks(self) -> set[str]:
        found = set[str]().union(*map(_numbers.decimal_marks, self._cells.values()))
        return found or ({"."} if self._delimiter == "," else set())

    @property
    def _mark(self) -> str:
        return next(iter(self._marks)) if len(self._marks) == 1 else ""

    def _plain_numbers(self, column: str) -> list[float] | None:
        return _numbers.plain_numbers(self.texts(column), self._mark)

    def _number_reader(self, column: str) -> Callable[[str], float]:
        marks = _numbers.decimal_marks(self.texts(column))
        return lambda text: _numbers.read_number(text, marks, self._marks)

    def _each(self, column: str, read: Callable[[str], T], default: T | None) -> list[T]:
        if column not in self and default is None:
            raise self.error(f"no column {column!r}")
        values = []
        for row, text in enumerate(self.texts(column)):
            try:
                if text:
                    values.append(read(text))
                elif default is None:
                    raise ValueError("the cell is empty")
                else:
                    values.append(default)
            except ValueError as error:
                raise self.error(str(error), row, column) from None
        return values


def read_table(
    path: Path,
    required: Sequence[str] = (),
    optional: Sequence[str] | None = None,
    aliases: Mapping[str, str] | None = None,
) -> Table:
    """A table with at least one row. Columns are named in lower case with underscores, however typed.

    If `optional` is given, any further column is an error. `aliases` maps other headings to these names.
    """
    columns = Columns(required, optional, aliases or {})
    header = _best_header(_grids(path), columns, path)
    sheet, headings = header.grid.sheet, header.headings
    if cause := columns.fault(headings):
        raise _error(cause, path, header.line, sheet)
    lines, by_column = _body(header, path)
    cells, names = {}, [columns.name(heading) for heading in headings]
    for index, (name, column) in enumerate(zip(names, by_column, strict=True)):
        if name:
            cells[name] = column
        elif any(column) and not (index == 0 and _counts_rows(column)):
            line, text = next((line, text) for line, text in zip(lines, column, strict=True) if text)
            raise _error(f"{quoted(text)} is in column {index + 1}, which has no name", path, line, sheet)
    return Table(
        path, sheet, header.line, lines, dict(zip(names, headings, strict=True)), cells, header.grid.delimiter
    )


def read_time(text: str) -> tuple[float, bool]:
    """One date and time as Unix seconds, and whether it states its zone. Raises ValueError."""
    (seconds,), has_zone = _times.from_texts([text.strip()], dated=True)
    return seconds, has_zone


def _grids(path: Path) -> list[Grid]:
    content = read_bytes(path, MAX_BYTES)
    if content.startswith(_OLD_OFFICE):
        raise InputError("an old .xls or a password-protected workbook; save it as XLSX or CSV", path)
    return (
        xlsx_grids(content, path) if content.startswith(_ZIP) else csv_grids(decode_text(content, path), path)
    )


def _best_header(grids: list[Grid], columns: Columns, path: Path) -> Header:
    headers, errors = [], []
    for grid in grids:
        try:
            headers.append(find_header(grid, columns))
        except InputError as error:
            if grid.sheet:
                raise
            errors.append(error)  # under the wrong delimiter, sound quotes can look broken
    found = [header for header in headers if header]
    best = max(found, key=lambda header: header.fit, default=None)
    if errors and (best is None or columns.fault(best.headings)):
        raise errors[0]
    if best is None:
        raise InputError("the table is empty", path)
    fitting = [header for header in found if header.grid.sheet and not columns.fault(header.headings)]
    if len(fitting) > 1:
        sheets = " and ".join(quoted(header.grid.sheet) for header in fitting[:2])
        raise InputError(f"the sheets {sheets} both hold such a table; hide or remove one", path)
    return fitting[0] if fitting else best


def _body(header: Header, path: Path) -> tuple[list[int], list[list[str]]]:
    """The lines of the rows, and the cells by column."""
    width, sheet = len(header.headings), header.grid.sheet
    lines: list[int] = []
    flat: list[str] = []
    for line, cells in header.grid.rows:
        if not any(cells) or (cells[0].startswith("# ") and not any(cells[1:])):
            continue
        if len(cells) != width:
            if any(cells[width:]):
                advice = (
                    "; with decimal commas, separate cells by ';'" if header.grid.delimiter == "," else ""
                )
                cause = f"this row has more cells than the {width} that the header names{advice}"
                raise _error(cause, path, line, sheet)
            cells = cells[:width] + [""] * (width - len(cells))
        if cells != header.headings:  # joined exports repeat it
            lines.append(line)
            flat += cells
        if len(flat) > MAX_CELLS:
            raise InputError(f"more than the limit of {MAX_CELLS} cells", path)
    if not lines:
        raise _error("the table has no rows below its header", path, header.line, sheet)
    return lines, [flat[index::width] for index in range(width)]


def _counts_rows(column: list[str]) -> bool:
    """Whether this is the unnamed index that pandas and R write."""
    return any(column == [str(row) for row in range(start, start + len(column))] for start in (0, 1))


def _bounded(value: float, within: Range, text: str) -> float:
    if value not in within:
        raise ValueError(f"must be {within}, found {quoted(text)}")
    return value


def _error(cause: str, path: Path, line: int, sheet: str, *place: str) -> InputError:
    where = ", ".join([f"sheet {quoted(sheet)}", *place] if sheet else place)
    return InputError(f"{where}: {cause}" if where else cause, path, line)
