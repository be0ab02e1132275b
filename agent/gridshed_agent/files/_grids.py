"""A table's file as rows of text, within fixed limits. This module reads CSV; `_xlsx` reads workbooks."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from gridshed_agent.errors import InputError
from gridshed_agent.files.text import MIB

MAX_BYTES = 128 * MIB
MAX_ROWS = 2_000_000
MAX_COLUMNS = 2_000
MAX_CELLS = 20_000_000

Row = tuple[int, list[str]]  # its line or sheet row, and its cells

# With one column they all fit, and the first is taken: it leaves a comma inside its cell.
_DELIMITERS = ";,\t|"
_DECLARATION = re.compile(r'\n*"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)


@dataclass(frozen=True)
class Grid:
    """One way to see the file: a sheet of a workbook, or text split at one delimiter."""

    rows: Iterator[Row]
    sheet: str = ""
    delimiter: str = ""


def csv_grids(text: str, path: Path) -> list[Grid]:
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"more than the limit of {MAX_ROWS} rows", path)
    if max(map(text.count, _DELIMITERS)) > MAX_CELLS:
        raise InputError(f"more than the limit of {MAX_CELLS} cells", path)
    if declared := _DECLARATION.match(text):
        text = "\n" * declared[0].count("\n") + text[declared.end() :]
    delimiters = declared[1] if declared and declared[1] in _DELIMITERS else _DELIMITERS
    lines = [line + "\n" for line in text.split("\n")]
    return [Grid(_rows(lines, delimiter, path), delimiter=delimiter) for delimiter in delimiters]


def _rows(lines: list[str], delimiter: str, path: Path) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line:
                _require_closed_quotes(lines[line - 1 : reader.line_num], path, line)
            yield line, list(map(str.strip, cells))
            line = reader.line_num + 1
    except csv.Error:
        cause = (
            f"a cell is longer than the limit of {csv.field_size_limit()} characters; is a quote left open?"
        )
        raise InputError(cause, path, line) from None


def _require_closed_quotes(lines: list[str], path: Path, line: int) -> None:
    """A quote left open would swallow the rows below it."""
    if lines[0].count('"') % 2 and not re.search(r'" *(?:[;,\t|]|$)', lines[-1]):
        raise InputError("a quote opens on this line and is never closed", path, line)
