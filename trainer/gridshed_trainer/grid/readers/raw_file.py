"""A PSS/E RAW or RAWX file as case tables."""

import cmath
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from gridshed_agent.errors import InputError
from gridshed_trainer.grid.case import ElementId, IdleUnit
from gridshed_trainer.grid.readers.build import build_case
from gridshed_trainer.grid.readers.caveats import listed
from gridshed_trainer.grid.readers.raw_branches import Branch, raw_branches, star_buses
from gridshed_trainer.grid.readers.raw_charging import tables_by_stored_state
from gridshed_trainer.grid.readers.raw_checks import check_records, repeated_circuits
from gridshed_trainer.grid.readers.raw_corrections import Corrections
from gridshed_trainer.grid.readers.raw_devices import raw_injections
from gridshed_trainer.grid.readers.raw_network import JUMPER_PU, Elements, convert
from gridshed_trainer.grid.readers.raw_records import RawFile, Record, read_records
from gridshed_trainer.grid.readers.rawx_records import read_rawx_records
from gridshed_trainer.grid.readers.tables import COLUMNS, CaseTables, Table
from gridshed_trainer.grid.stored_state import stored_balance

_PQ, _SWING, _ISOLATED = 1, 3, 4
_NO_LIMIT_MW = 9999
_ASSUMED_ROOM = 1.2
_DEFAULT_BAND_PU = (1.1, 0.9)

_Row = tuple[Record, Sequence[float]]


def read_raw_file(path: Path) -> CaseTables:
    raw = read_rawx_records(path) if path.suffix.lower() == ".rawx" else read_records(path)
    if raw.change_header is None:
        return _checked_tables(raw, path)
    # PSS/E can save a whole case under this mark. A state that balances shows that nothing is missing.
    with suppress(InputError):
        tables = _checked_tables(raw, path)
        balance = stored_balance(build_case(tables, path.stem))
        if balance and balance.is_solved() and _SWING in tables.bus["type"]:
            note = (
                "IC marks the file as changes to another case, but it is solved as it is, so taken as whole"
            )
            return replace(tables, warnings=(note, *tables.warnings))
    raw.change_header.refuse("IC is not 0, so the file holds changes to another case; save the whole case")


def _checked_tables(raw: RawFile, path: Path) -> CaseTables:
    for kind in ("bus", "generator"):
        if not raw[kind]:
            raise InputError(f"the file has no {kind} data", path)
    check_records(raw)
    try:
        return tables_by_stored_state(raw, lambda reading: _tables(reading, path))
    except ArithmeticError:
        raise InputError("its bases, ratios or impedances are too far from 1 to compute with", path) from None


def _tables(raw: RawFile, path: Path) -> CaseTables:
    elements, injections = convert(raw), tuple(raw_injections(raw))
    buses = {bus.buses[0]: bus for bus in raw["bus"]}
    branches = list(raw_branches(raw, elements))
    units = [(unit, _generator_row(unit, elements, buses, raw.base_mva)) for unit in raw["generator"]]
    assumed = _assume_p_limits(units)
    bus_rows = list(_bus_rows(raw, elements, buses, branches))
    return CaseTables(
        raw.base_mva,
        _table("bus", bus_rows, path),
        _table("generator", units, path),
        _table("branch", [(branch.record, _branch_row(branch)) for branch in branches], path),
        warnings=(*assumed, *_warnings(raw, buses, branches)),
        branch_ids=_branch_ids(branches),
        generator_ids=tuple(ElementId(unit.buses, unit.id) for unit in raw["generator"]),
        bus_names=tuple(record.name if record.kind == "bus" else "" for record, _ in bus_rows),
        # WMOD marks a renewable machine, and does not tell wind from sun.
        resources=tuple("wind" if unit["WMOD"] else "" for unit in raw["generator"]),
        nominal_hz=raw.nominal_hz,
        injections=injections,
        end_shunts_mva=tuple(_end_shunts_mva(branch, raw.base_mva) for branch in branches),
        current_rated=tuple(_is_current_rated(raw, branch) for branch in branches),
        free_swing=True,
        idle_units=tuple(
            IdleUnit(row, unit["PB"], unit["PT"], unit["QB"], unit["QT"])
            for row, unit in enumerate(raw["generator"])
            if not unit["STAT"] and unit["PB"] <= unit["PT"] and unit["QB"] <= unit["QT"]
        ),
    )


def _assume_p_limits(units: list[tuple[Record, list[float]]]) -> list[str]:
    """A file that is meant for power flows alone may leave every PT at 0. Returns the warning."""
    running = [row for unit, row in units if unit["STAT"]]
    if any(row[-2] or row[-1] for row in running) or not any(row[1] > 0 for row in running):
        return []
    for row in running:
        row[-2:] = max(_ASSUMED_ROOM * row[1], 0.0), min(row[1], 0.0)
    return [
        f"PT and PB are 0 for every unit, so each is taken to run from 0 to {_ASSUMED_ROOM:g} times its PG. "
        "Droop and reserve are shares of PT: state the real limits before you rely on the models"
    ]


def _branch_ids(branches: list[Branch]) -> tuple[ElementId, ...]:
    """The second of two circuits that the file both calls 1 is 1#2."""
    seen: Counter[object] = Counter()
    ids = []
    for branch in branches:
        record = branch.record
        seen[
            key := (
                record.kind,
                frozenset(record.buses),
                len(record.buses) == 3 and branch.ends[0],
                record.id,
            )
        ] += 1
        ids.append(ElementId(record.buses, (record.id or record.name) + f"#{seen[key]}" * (seen[key] > 1)))
    return tuple(ids)


def _end_shunts_mva(branch: Branch, base_mva: float) -> tuple[complex, complex]:
    near, far = (shunt * base_mva for shunt in branch.own_shunts_pu)
    # Out of service they count for nothing, and would only change the fingerprint of the case.
    return (
        ((near, far) if branch.ends[0] < branch.ends[1] else (far, near)) if branch.in_service else (0j, 0j)
    )


def _is_current_rated(raw: RawFile, branch: Branch) -> bool:
    currents = raw.transformer_currents if branch.tap else raw.line_currents
    return currents and any((branch.rate_mva, *branch.emergency_mva))


def _table(component: str, rows: Sequence[_Row], path: Path) -> Table:
    values = np.array([row for _, row in rows], dtype=np.float64).reshape(-1, len(COLUMNS[component]))
    # Rounding undoes the trip through ohms and per unit, so that 40 MW is 40 MW again.
    values = np.vectorize(lambda value: float(f"{value:.13g}") + 0.0, otypes=[np.float64])(values)
    return Table(component, values, path, tuple(record.line for record, _ in rows))


def _in_service(raw: RawFile, kind: str) -> list[Record]:
    return [record for record in raw[kind] if record["STAT"]]


def _bus_rows(
    raw: RawFile, elements: Elements, buses: Mapping[int, Record], branches: list[Branch]
) -> Iterator[_Row]:
    demand: dict[int, complex] = defaultdict(complex)
    for load in _in_service(raw, "load"):
        demand[load.buses[0]] += _demand_mva(load, elements, buses[load.buses[0]]["VM"] or 1.0, raw.base_mva)
    shunt: dict[int, complex] = defaultdict(complex)
    for fixed in _in_service(raw, "fixed shunt"):
        shunt[fixed.buses[0]] += complex(elements[fixed]["g"], elements[fixed]["b"]) * raw.base_mva
    for switched in _in_service(raw, "switched shunt"):
        shunt[switched.buses[0]] += 1j * switched["BINIT"]
    for number, bus in buses.items():
        shunt[number] += complex(bus["GL"], bus["BL"])  # here up to version 30
        demand[number] += complex(bus["PL"], bus["QL"])  # here in version 23
    isolated = {number for number, bus in buses.items() if bus["IDE"] == _ISOLATED}
    live = [branch for branch in branches if branch.in_service and isolated.isdisjoint(branch.ends)]
    for branch in live:
        for end, admittance in zip(branch.ends, branch.shunts_pu, strict=True):
            shunt[end] += admittance * raw.base_mva
    for number, bus in buses.items():
        power = (demand[number].real, demand[number].imag, shunt[number].real, shunt[number].imag)
        voltage = (bus["VM"], bus["VA"], bus["BASKV"])
        unset = not (bus["NVHI"] or bus["NVLO"] or number in isolated)
        band = _DEFAULT_BAND_PU if unset else (bus["NVHI"], bus["NVLO"])
        yield bus, (number, bus["IDE"], *power, bus["AREA"], *voltage, 1, *band)
    legs = defaultdict(list)
    for branch in live:
        legs[branch.ends[1]].append(branch)
    for number, record in star_buses(raw).items():
        vm_pu, va_rad = cmath.polar(_star_voltage(legs[number], buses))
        power = (0, 0, shunt[number].real, shunt[number].imag)
        kind = _PQ if legs[number] else _ISOLATED
        yield record, (number, kind, *power, 1, vm_pu, math.degrees(va_rad), 0, 1, 1.5, 0.5)


def _star_voltage(legs: list[Branch], buses: Mapping[int, Record]) -> complex:
    """A start for the power flow, at which the windings' currents sum to 0. The file's is often left flat."""
    current, admittance = 0j, 0j
    for leg in legs:
        bus = buses[leg.ends[0]]
        current += cmath.rect(bus["VM"] / leg.tap, math.radians(bus["VA"] - leg.shift_deg)) / leg.impedance_pu
        admittance += 1 / leg.impedance_pu
    return current / admittance if admittance else 1.0


def _demand_mva(load: Record, elements: Elements, vm_pu: float, base_mva: float) -> complex:
    """At the file's voltage. YQ is a susceptance, so it is negative for an inductive load."""
    constant = complex(elements[load]["p0"], elements[load]["q0"]) * base_mva
    varying = complex(load["IP"], load["IQ"]) * vm_pu + complex(load["YP"], -load["YQ"]) * vm_pu**2
    return constant + varying - (complex(load["DGENP"], load["DGENQ"]) if load["DGENF"] else 0)


def _is_remote(unit: Record) -> bool:
    return unit["IREG"] not in (0, unit.buses[0])


def _is_free_swing(unit: Record, buses: Mapping[int, Record]) -> bool:
    """PSS/E applies no limits at the swing bus, so files often leave them at 0 there."""
    return buses[unit.buses[0]]["IDE"] == _SWING and not (unit["QT"] or unit["QB"])


def _generator_row(
    unit: Record, elements: Elements, buses: Mapping[int, Record], base_mva: float
) -> list[float]:
    names = ("target_p", "target_q", "max_q", "min_q", "max_p", "min_p")
    pg, qg, qmax, qmin, pmax, pmin = (elements[unit][name] * base_mva for name in names)
    if unit["STAT"] and unit["WMOD"] > 1:  # a wind or solar unit, with its Q set by a power factor
        qmax = pg * math.tan(math.acos(abs(unit["WPF"])))
        qmin, qmax = (
            (-abs(qmax), abs(qmax)) if unit["WMOD"] == 2 else (qmax * math.copysign(1, unit["WPF"]),) * 2
        )
        qg = min(max(qg, qmin), qmax)
    if _is_free_swing(unit, buses):
        qmin, qmax = -math.inf, math.inf
    # A unit with a fixed Q holds no voltage, and its VS would only spoil the power flow's start.
    vset = (buses[unit.buses[0]]["VM"] or 1.0) if _is_remote(unit) or qmin == qmax else unit["VS"]
    return [unit.buses[0], pg, qg, qmax, qmin, vset, base_mva, unit["STAT"], pmax, pmin]


def _branch_row(branch: Branch) -> list[float]:
    electrical = (branch.impedance_pu.real, branch.impedance_pu.imag, branch.charging_pu)
    return [
        *branch.ends,
        *electrical,
        branch.rate_mva,
        *branch.emergency_mva,
        branch.tap,
        branch.shift_deg,
        branch.in_service,
        0,
        0,
    ]


def _warnings(raw: RawFile, buses: Mapping[int, Record], branches: list[Branch]) -> Iterator[str]:
    units = [(row, unit) for row, unit in enumerate(raw["generator"], 1) if unit["STAT"]]
    live = [(row, branch) for row, branch in enumerate(branches, 1) if branch.in_service]
    loads = _in_service(raw, "load")
    corrections = Corrections(raw)
    repeated = {record.key for records in raw.sections.values() for record in repeated_circuits(records)}
    found = {
        ("voltage-dependent load is taken as constant power at the file's voltage", "bus"): [
            load.buses[0] for load in loads if any(load[name] for name in ("IP", "IQ", "YP", "YQ"))
        ],
        ("distributed generation is taken off the load", "bus"): [
            load.buses[0] for load in loads if load["DGENF"] and (load["DGENP"] or load["DGENQ"])
        ],
        ("switched shunts stay at BINIT", "bus"): [s.buses[0] for s in _in_service(raw, "switched shunt")],
        ("regulating another bus, so holding its own at the file's voltage instead", "generator"): [
            row for row, unit in units if _is_remote(unit)
        ],
        ("at a load bus (IDE 1), so injecting a fixed Q under the file's dispatch", "generator"): [
            row for row, unit in units if buses[unit.buses[0]]["IDE"] == _PQ
        ],
        ("at the swing bus with QT = QB = 0, so taken to have no Q limits", "generator"): [
            row for row, unit in units if _is_free_swing(unit, buses)
        ],
        ("PT looks like a placeholder, but droop and reserve are shares of it", "generator"): [
            row for row, unit in units if unit["PT"] >= _NO_LIMIT_MW
        ],
        ("magnetising admittance or a small line shunt stays at the bus after a trip", "branch"): [
            row for row, branch in live if any(branch.shunts_pu)
        ],
        (f"zero impedance is taken as {JUMPER_PU:g} pu", "branch"): [
            row
            for row, branch in live
            if "X" in branch.record.numbers and not (branch.record["R"] or branch.record["X"])
        ],
        ("the series part of a FACTS device is taken as an unrated branch", "branch"): [
            row for row, branch in live if branch.record.kind == "FACTS device"
        ],
        ("with the id of the record before it, so taken as a parallel circuit", "branch"): [
            row for row, branch in enumerate(branches, 1) if branch.record.key in repeated
        ],
        ("the impedance correction table that it names is missing, so none is applied", "branch"): [
            row for row, branch in live if any(map(corrections.lacks, corrections.windings(branch.record)))
        ],
    }
    yield from raw.notes
    for (note, component), members in found.items():
        if members:
            yield f"{note}: {listed(component, np.unique(members))}"
    if raw["multi-section line"]:
        yield "each section of a multi-section line is a branch of its own"
    if raw["substation"]:
        yield "the substations' nodes and switches are ignored in favour of the bus data"
