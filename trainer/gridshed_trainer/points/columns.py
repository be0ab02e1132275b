"""Which buses or units each column of an hourly table stands for."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gridshed_agent.core.signals import Flags, Floats
from gridshed_agent.files.spelling import suggestion
from gridshed_agent.files.tables import Table
from gridshed_trainer.grid.case import Case, Indices
from gridshed_trainer.grid.readers.element_ids import generator_ids

_TOTALS = ("total", "sum", "system", "totalload", "systemload", "load", "demand", "pd", "p", "mw", "")
_PREFIXES = {
    "buses": ("bus", "node", "load", "pd", "loadbus"),
    "areas": ("area", "region"),
    "rows": ("gen", "generator", "unit", "g", "pg", "row"),
}

_Groups = Mapping[int, list[int]]  # the elements that each number stands for


@dataclass(frozen=True)
class Shares:
    """By bus or by unit: its column, or -1, and its part of that column's value."""

    column: Indices
    share: Floats

    @property
    def listed(self) -> Flags:
        return self.column >= 0

    def of(self, row: Floats) -> Floats:
        return np.asarray(row[self.column] * self.share)


def load_columns(
    table: Table, columns: Sequence[str], typical_mw: Floats, case: Case, numbers_are: str | None
) -> tuple[Shares, str]:
    """With a note on how bare numbers were read, if they could be read in two ways."""
    buses, live = case.buses, np.flatnonzero(case.buses.in_service).tolist()
    groups = {
        "buses": {number: [bus] for bus, number in enumerate(buses.number.tolist())},
        "areas": _grouped((case.bus_areas[bus], bus) for bus in live if case.bus_areas),
    }
    names = _by_name(case.bus_names)
    numbers, note = _bare_numbers(table, columns), ""
    readings = [numbers_are] if numbers_are else _likeliest(numbers.values(), groups)
    if len(readings) > 1:
        table_mw = sum(typical_mw[columns.index(column)] for column in numbers)
        case_mw = {r: sum(buses.pd_mw[groups[r][n]].sum() for n in numbers.values()) for r in readings}
        readings.sort(key=lambda r: abs(np.log(max(case_mw[r], 1e-3) / max(table_mw, 1e-3))))
        # Where every number is a bus with load, and no other bus has any, there is no doubt worth a note.
        if readings[0] == "areas" or set(numbers.values()) != set(buses.number[buses.pd_mw > 0].tolist()):
            note = (
                f"the numbered columns are taken as {readings[0]}, whose load in the case is nearer to theirs"
            )
            note += f"; set operating_points.load_columns if they are {readings[1]}"
    members = []
    for column in columns:
        found = _find(table, column, readings[0], groups, names, case)
        if found is None and _key(table.heading(column)) not in _TOTALS:
            hint = suggestion(table.heading(column), filter(None, case.bus_names))
            raise table.error(f"unknown bus or area: {case.name} has none of this name{hint}", column=column)
        members.append(found or ([] if len(columns) > 1 else live))  # beside its parts, a total adds nothing
        if len(members[-1]) > 1 and buses.pd_mw[members[-1]].sum() <= 0:
            raise table.error(f"{case.name} has no load here to scale; give the load by bus", column=column)
    if not any(members):
        raise table.error("the table has several totals; keep one")
    return _shares(table, columns, members, buses.pd_mw), note


def unit_columns(
    table: Table, columns: Sequence[str], case: Case, numbers_are: str | None
) -> tuple[Shares, str]:
    """With a note on how bare numbers were read, if they could be read in two ways."""
    units = case.generators
    at_bus = _grouped((bus, unit) for unit, bus in enumerate(units.bus.tolist()))
    at_bus = {
        bus: [unit for unit in there if units.in_service[unit]] or there for bus, there in at_bus.items()
    }
    groups = {
        "buses": {int(case.buses.number[bus]): there for bus, there in at_bus.items()},
        "rows": {unit + 1: [unit] for unit in range(len(units))},
    }
    names = {
        **{
            name: [unit for bus in buses for unit in at_bus.get(bus, [])]
            for name, buses in _by_name(case.bus_names).items()
        },
        **_by_name([f"{element.buses[0]}_{element.id}" for element in generator_ids(case)]),
        **_by_name(case.generator_names),
    }
    numbers, note = set(_bare_numbers(table, columns).values()), ""
    readings = [numbers_are] if numbers_are else _likeliest(numbers, groups)
    if len(readings) > 1 and any(groups["buses"][n] != groups["rows"][n] for n in numbers):
        readings.sort(reverse=len(numbers) == len(units))
        note = f"the numbered columns are taken as {readings[0]}"
        note += f"; set operating_points.generation_columns if they are {readings[1]}"
    members = []
    for column in columns:
        found = _find(table, column, readings[0], groups, names, case)
        if not found and (len(columns) == 1 or _key(table.heading(column)) not in ("total", "sum")):
            hint = suggestion(table.heading(column), case.generator_names)
            hint = hint or "; name a unit as the case does, or like `gen 3` or `bus 101`"
            raise table.error(f"unknown unit: {case.name} has none of this name{hint}", column=column)
        members.append(found or [])
    return _shares(table, columns, members, np.maximum(units.pmax_mw, 0.0)), note


def _key(heading: str) -> str:
    """`Bus 7 (MW)` is `bus7`, and `101_CT_1` is `101ct1`. Only numbers stay apart, as in `101_1`."""
    text = unicodedata.normalize("NFKC", heading).casefold()
    if re.fullmatch(r"\d+[.,]0+|\d([.,]\d+)?e\+0\d", text):  # a number, as a spreadsheet may save it
        text = f"{float(text.replace(',', '.')):.15g}"
    words = "_".join(re.findall(r"[^\W_]+", text)).removesuffix("_mw")
    return re.sub(r"(?<!\d)_|_(?!\d)", "", words)


def _grouped(pairs: Iterable[tuple[int, int]]) -> dict[int, list[int]]:
    groups = defaultdict(list)
    for number, element in pairs:
        groups[number].append(element)
    return dict(groups)


def _by_name(names: Sequence[str]) -> dict[str, list[int]]:
    """Elements that share a name, such as the buses of a substation, share its column."""
    groups = defaultdict(list)
    for element, name in enumerate(names):
        if _key(name):
            groups[_key(name)].append(element)
    return dict(groups)


def _bare_numbers(table: Table, columns: Sequence[str]) -> dict[str, int]:
    return {
        column: int(key)
        for column in columns
        if re.fullmatch(r"\d{1,18}", key := _key(table.heading(column)))
    }


def _likeliest(numbers: Iterable[int], groups: Mapping[str, _Groups]) -> list[str]:
    """The readings under which every number is known, or else the one that knows the most."""
    wanted = set(numbers)
    unknown = {reading: len(wanted - known.keys()) for reading, known in groups.items()}
    whole = [reading for reading, count in unknown.items() if wanted and not count]
    return whole or [min(unknown, key=lambda reading: unknown[reading])]


def _find(
    table: Table,
    column: str,
    numbers_are: str,
    groups: Mapping[str, _Groups],
    names: Mapping[str, list[int]],
    case: Case,
) -> list[int] | None:
    key = _key(table.heading(column))
    if key in names and not key.isdecimal():
        return names[key]
    if not (match := re.fullmatch(r"([a-z]*)(\d{1,18})", key)):
        return None
    reading = next((r for r in groups if match[1] in _PREFIXES[r]), None) if match[1] else numbers_are
    if reading is None:
        return None
    if (number := int(match[2])) not in groups[reading]:
        what = {"buses": "unit at bus" if "rows" in groups else "bus", "areas": "area", "rows": "generator"}
        kind = "unit" if "rows" in groups else what[reading]
        raise table.error(f"unknown {kind}: {case.name} has no {what[reading]} {number}", column=column)
    return groups[reading][number]


def _shares(table: Table, columns: Sequence[str], members: Sequence[list[int]], sizes: Floats) -> Shares:
    column, share = np.full(len(sizes), -1), np.zeros(len(sizes))
    for index, group in enumerate(members):
        if not group:
            continue
        if (other := column[group].max()) >= 0:
            cause = f"column {table.heading(columns[other])!r} covers some of the same; keep one of the two"
            raise table.error(cause, column=columns[index])
        total = sizes[group].sum()
        column[group], share[group] = index, sizes[group] / total if total else 1 / len(group)
    return Shares(column, share)
