"""A contingency list from a .con file, or from a table in which rows that share a name are one outage."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from gridshed_agent.errors import InputError
from gridshed_agent.files.tables import Table, read_table
from gridshed_agent.files.text import read_text
from gridshed_trainer.grid.case import Case, Contingency
from gridshed_trainer.grid.readers.element_ids import BRANCH_COLUMNS, GENERATOR_COLUMNS
from gridshed_trainer.study._cells import found_in
from gridshed_trainer.study.bus_column import REMARKS
from gridshed_trainer.study.con_file import read_con
from gridshed_trainer.study.elements import Elements
from gridshed_trainer.study.listing import NAME_COLUMNS
from gridshed_trainer.study.lookup import Find, Found, Lookup

_log = logging.getLogger(__name__)
_ALIASES = {
    "contingency": "name",
    "branch_row": "branch",
    "generator_row": "generator",
    "from": "from_bus",
    "to": "to_bus",
    "ckt": "circuit",
    "circuit_id": "circuit",
    "unit_id": "unit",
    "from_bus_name": "from_name",
    "to_bus_name": "to_name",
    "unit_name": "generator_name",
}
_CON_STATEMENT = re.compile(r"^[ \t]*(CONTINGENCY[ \t][^,;\n]*|END[ \t]*)$", re.IGNORECASE | re.MULTILINE)

Element = tuple[str, int]  # "branch" or "generator", and its row in the case


def read_outages(path: Path, case: Case) -> list[Contingency]:
    """As `read_list`, with the warnings in the log."""
    outages, warnings = read_list(path, case)
    for warning in warnings:
        _log.warning("%s", warning)
    return outages


def read_list(path: Path, case: Case) -> tuple[list[Contingency], list[str]]:
    """The outages, and warnings. The file's name tells which format to try first."""
    if path.suffix.lower() == ".con":
        try:
            return read_con(path, case)
        except InputError:
            with suppress(InputError):
                return _from_table(_table(path), case), []
            raise
    try:
        table = _table(path)
    except InputError:
        if not _looks_like_con(path):
            raise
        return read_con(path, case)
    return _from_table(table, case), []


def _looks_like_con(path: Path) -> bool:
    try:
        return len({found[1][:3].upper() for found in _CON_STATEMENT.finditer(read_text(path))}) > 1
    except InputError:
        return False


def _table(path: Path) -> Table:
    columns = ("name", *BRANCH_COLUMNS, *GENERATOR_COLUMNS, *NAME_COLUMNS.values(), *REMARKS)
    return read_table(path, (), columns, _ALIASES)


def _from_table(table: Table, case: Case) -> list[Contingency]:
    lookup = Lookup(case)
    branches = _elements(table, BRANCH_COLUMNS, lookup.branches, lookup.branch, lookup.bus)
    generators = _elements(table, GENERATOR_COLUMNS, lookup.generators, lookup.generator, lookup.bus)
    groups: dict[str | int, dict[Element, int]] = defaultdict(dict)  # each element with its row in the table
    for row, (name, *kinds) in enumerate(zip(_names(table), branches, generators, strict=True)):
        elements = [element for kind in kinds for element in kind]
        if not elements:
            raise table.error(
                "names no element; give branch, generator, from_bus and to_bus, or generator_bus", row
            )
        group = groups[name or row]
        for element in elements:
            if group.setdefault(element, row) != row:
                cause = f"{element[0]} {element[1]} is in this outage already, on line"
                raise table.error(f"{cause} {table.lines[group[element]]}", row)
    outages: dict[Contingency, int] = {}
    for group in groups.values():
        outage = Contingency(
            *(tuple(sorted(n for of, n in group if of == kind)) for kind in ("branch", "generator"))
        )
        row = min(group.values())
        if outages.setdefault(outage, row) != row:
            raise table.error(
                f"duplicate outage of {outage}, first given on line {table.lines[outages[outage]]}", row
            )
    return list(outages)


def _names(table: Table) -> list[str]:
    names = [" ".join(name.casefold().split()) for name in table.texts("name")]
    if any(names) and not all(names):
        # A merged cell, or a name written once for several rows, looks just like an outage without a name.
        raise table.error("the cell is empty; name every row, or none", names.index(""), "name")
    return names


def _elements(
    table: Table, columns: Sequence[str], elements: Elements, find: Find, find_bus: Find
) -> Iterator[list[Element]]:
    """For each row of the table, what it names of one kind: by its row or name, its buses, or both."""
    kind, *bus_columns, id_column = columns
    places = zip(*(_column(table, column, find_bus) for column in bus_columns), strict=True)
    cells = zip(_column(table, kind, find), places, table.texts(id_column), strict=True)
    for row, (numbers, place, typed) in enumerate(cells):
        if numbers and not 1 <= numbers[0] <= len(elements.ids):
            raise table.error(
                f"must be at least 1 and at most {len(elements.ids)}, found {numbers[0]}", row, kind
            )
        # PSS/E gives a two-winding transformer a third bus of 0.
        buses = [bus for index, cell in enumerate(place) for bus in cell if (index, bus) != (2, 0)]
        if (buses or typed) and len(buses) < min(len(bus_columns), 2):
            cause = "give both from_bus and to_bus" if kind == "branch" else "give generator_bus with unit"
            raise table.error(cause, row)
        try:
            found = elements.find(buses, typed) if buses else []
        except ValueError as error:
            raise table.error(str(error), row) from None
        if numbers and found and not set(numbers) <= set(found):
            cause = f"{kind} {numbers[0]} is not the one at these buses, which is {found[0]}"
            raise table.error(cause, row, kind)
        if (rows := numbers or found) and not elements.live(rows):
            raise table.error(f"{kind} {rows[0]} is already out of service", row)
        yield [(kind, n) for n in elements.live(rows)]


def _column(table: Table, column: str, find: Find) -> list[Found]:
    """A column of names counts only where the table lacks its column of numbers."""
    return found_in(table, column if column in table else NAME_COLUMNS.get(column, column), find)
