"""A contingency list from a table. Rows that share a name are one outage."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from gridshed_agent.core.signals import Flags
from gridshed_agent.files.settings import Range
from gridshed_agent.files.spelling import quoted
from gridshed_agent.files.tables import Table, read_table
from gridshed_trainer.grid.case import Case, Contingency, ElementId
from gridshed_trainer.grid.readers.element_ids import (
    BRANCH_COLUMNS,
    GENERATOR_COLUMNS,
    branch_ids,
    generator_ids,
)
from gridshed_trainer.study.bus_column import REMARKS

_ALIASES = {
    "contingency": "name",
    "branch_row": "branch",
    "generator_row": "generator",
    "from": "from_bus",
    "to": "to_bus",
    "ckt": "circuit",
    "circuit_id": "circuit",
    "unit_id": "unit",
}
_ABSENT = -1

Element = tuple[str, int]  # "branch" or "generator", and its row in the case


def read_outages(path: Path, case: Case) -> list[Contingency]:
    table = read_table(path, (), ("name", *BRANCH_COLUMNS, *GENERATOR_COLUMNS, *REMARKS), _ALIASES)
    branches = _elements(table, BRANCH_COLUMNS, branch_ids(case), case.branches.in_service)
    generators = _elements(table, GENERATOR_COLUMNS, generator_ids(case), case.generators.in_service)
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
    table: Table, columns: Sequence[str], ids: Sequence[ElementId], in_service: Flags
) -> Iterator[list[Element]]:
    """For each row of the table, what it names of one kind: by its row in the case, its buses, or both."""
    kind, *bus_columns, id_column = columns
    by_buses: dict[tuple[int, ...], dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for number, element in enumerate(ids, 1):
        by_buses[tuple(sorted(element.buses))][_plain_id(element.id)].append(number)
    numbers = table.whole_numbers(kind, _ABSENT, Range(min=1, max=len(ids)))
    places = zip(*(table.whole_numbers(column, _ABSENT, Range(min=0)) for column in bus_columns), strict=True)
    for row, (number, place, typed) in enumerate(zip(numbers, places, table.texts(id_column), strict=True)):
        # PSS/E gives a two-winding transformer a third bus of 0.
        buses = tuple(bus for index, bus in enumerate(place) if bus != _ABSENT and (index, bus) != (2, 0))
        try:
            found = _find(kind, buses, id_column, typed, by_buses) if buses or typed else []
        except ValueError as error:
            raise table.error(str(error), row) from None
        if number != _ABSENT:
            if found and number not in found:
                raise table.error(
                    f"{kind} {number} is not the one at these buses, which is {found[0]}", row, kind
                )
            found = [number]
        if found and not any(in_service[n - 1] for n in found):
            raise table.error(f"{kind} {found[0]} is already out of service", row)
        yield [(kind, n) for n in found if in_service[n - 1]]


def _find(
    kind: str,
    buses: tuple[int, ...],
    word: str,
    typed: str,
    by_buses: dict[tuple[int, ...], dict[str, list[int]]],
) -> list[int]:
    """The rows in the case: one, or those of a three-winding transformer."""
    if len(buses) < (2 if kind == "branch" else 1):
        raise ValueError(
            "give both from_bus and to_bus" if kind == "branch" else "give generator_bus with unit"
        )
    where = f"at bus {buses[0]}" if len(buses) == 1 else f"between buses {' and '.join(map(str, buses))}"
    there = by_buses.get(tuple(sorted(buses)))
    if not there:
        raise ValueError(f"the case has no {kind} {where}")
    if not typed and len(there) == 1:
        return next(iter(there.values()))
    if _plain_id(typed) not in there:
        cause = f"there is no {word} {quoted(typed)}" if typed else f"give the {word}: there are several"
        raise ValueError(f"{cause} {where}; choose from {', '.join(there)}")
    return there[_plain_id(typed)]


def _plain_id(text: str) -> str:
    """`'1 '` as PSS/E quotes it, and `1.0` as a spreadsheet may save it, are both 1."""
    return re.sub(r"(?<=\d)[.,]0+$", "", text.strip("'\" ").upper())
