"""Finds the row of column names under any title, and matches the names to those that are expected."""

import itertools
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from gridshed_agent.files._grids import MAX_COLUMNS, Grid, Row
from gridshed_agent.files.spelling import quoted, suggestion

MAX_TITLE_ROWS = 50

_BRACKETED_UNIT = re.compile(r"[(\[] *(?:%|[$€£]/mwh|utc|s) *[)\]]$")


def _plain(heading: str) -> str:
    """`From Bus` is `from_bus`, and `Pd (MW)` is `pd_mw`."""
    return "_".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", heading).casefold()))


@dataclass(frozen=True)
class Columns:
    required: Sequence[str]
    optional: Sequence[str] | None  # None allows any other column
    aliases: Mapping[str, str]

    @cached_property
    def known(self) -> list[str]:
        return [*self.required, *(self.optional or ())]

    @cached_property
    def _spellings(self) -> dict[str, str]:
        names = {**self.aliases, **{name: name for name in self.known}}
        return {spelling.replace("_", ""): name for spelling, name in names.items()}

    def recognised(self, heading: str) -> str | None:
        forms = (heading[:200], _BRACKETED_UNIT.sub("", heading[:200].lower()))
        return next(
            filter(None, (self._spellings.get(_plain(form).replace("_", "")) for form in forms)), None
        )

    def name(self, heading: str) -> str:
        return self.recognised(heading) or _plain(heading)

    def fault(self, headings: list[str]) -> str | None:
        if len(headings) > MAX_COLUMNS:
            return f"more than the limit of {MAX_COLUMNS} columns"
        names: dict[str, str] = {}
        for heading in filter(self.name, headings):
            if (name := self.name(heading)) in names:
                return f"duplicate column: {quoted(names[name])} and {quoted(heading)}"
            names[name] = heading
        unknown = [name for name in names if name not in self.known]
        if self.optional is not None and unknown and len(unknown) < len(names):
            return f"unknown column {quoted(names[unknown[0]])}{suggestion(unknown[0], self.known)}"
        missing = [name for name in self.required if name not in names]
        if missing or (self.optional is not None and unknown):
            wanted = f"no column {missing[0]!r}" if missing else f"no column of {', '.join(self.known)}"
            return f"{wanted}; this row, taken as the header, has {quoted(', '.join(filter(None, headings)))}"
        return None


@dataclass(frozen=True)
class Header:
    grid: Grid  # from the row below the header
    line: int
    headings: list[str]
    fit: tuple[int, int]  # how many of its cells are expected names, and how many are words


def find_header(grid: Grid, columns: Columns) -> Header | None:
    """The first of the top rows that fits best."""
    top = list(itertools.islice((row for row in grid.rows if any(row[1])), MAX_TITLE_ROWS + 1))
    if not top:
        return None

    def fit(row: Row) -> tuple[int, int]:
        words = [cell for cell in row[1][:MAX_COLUMNS] if cell.lstrip("# ")[:1].isalpha()]
        return len(set(map(columns.recognised, words)) - {None}), len(words)

    line, headings = best = max(top, key=fit)
    while not headings[-1]:
        headings.pop()
    below = itertools.chain(top[top.index(best) + 1 :], grid.rows)
    return Header(Grid(below, grid.sheet, grid.delimiter), line, headings, fit(best))
