"""Check a case's tables and turn them into a Case. Nothing here depends on the file's format."""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gridshed_agent.core.signals import Flags, Floats
from gridshed_agent.errors import InputError
from gridshed_trainer.grid.case import Branches, Buses, Case, Generators, Indices
from gridshed_trainer.grid.readers.caveats import caveats, listed
from gridshed_trainer.grid.readers.costs import read_costs
from gridshed_trainer.grid.readers.dc_lines import dc_line_injections
from gridshed_trainer.grid.readers.settling import with_free_swing, with_injections
from gridshed_trainer.grid.readers.tables import CaseTables, Table

_PQ, _PV, _REFERENCE, _ISOLATED = 1, 2, 3, 4
_LARGEST_BUS_NUMBER = 2**53 - 1  # a float holds every whole number up to here


def build_case(tables: CaseTables, name: str) -> Case:
    buses = _buses(tables.bus)
    branches = _branches(tables.branch, buses)
    generators = _generators(tables.generator, tables.cost, buses)
    if not _producing(generators).any():
        raise InputError("no generation: no generator in service has Pmax above 0", tables.generator.file)
    if tables.dispatchable_loads:
        _refuse_loads_with_power_factor(tables.generator, generators)
    if tables.dc_line is not None:
        tables = replace(tables, injections=(*tables.injections, *dc_line_injections(tables.dc_line)))
    if tables.end_shunts_mva:
        branches = replace(branches, end_shunts_mva=np.array(tables.end_shunts_mva, np.complex128))
    case = Case(
        name, tables.base_mva, buses, branches, generators, (), tables.branch_ids, tables.generator_ids
    )
    case = replace(
        _settle_islands(case),
        bus_names=tables.bus_names,
        bus_areas=tuple(int(area) if np.isfinite(area) else 0 for area in tables.bus["area"]),
        generator_names=tables.generator_names,
        resources=tables.resources,
        idle_units=tables.idle_units,
        rate_b_mva=_emergency_rating(tables.branch["rateB"]),
        rate_c_mva=_emergency_rating(tables.branch["rateC"]),
        nominal_hz=tables.nominal_hz,
        current_rated=np.array(tables.current_rated if any(tables.current_rated) else (), np.bool_),
    )
    if not case.branches.in_service.any():
        raise InputError("no branch in service is connected to a generator", tables.branch.file)
    case = with_injections(case, tables)
    if tables.free_swing:
        case = with_free_swing(case, buses.reference)
    return replace(case, warnings=(*tables.warnings, *case.warnings, *caveats(case, tables)))


def _buses(table: Table) -> Buses:
    table.require_numbers(("bus_i", "Pd", "Qd", "Gs", "Bs", "Vm", "Va", "baseKV", "Vmin"), ("Vmax",))
    number, kind = table["bus_i"], table["type"]
    table.refuse_where(
        (number < 0) | (number > _LARGEST_BUS_NUMBER) | (number != np.floor(number)),
        "a bus number must be a whole number from 0 to 2^53 - 1",
    )
    repeated = np.ones(len(table), dtype=bool)
    repeated[np.unique(number, return_index=True)[1]] = False
    table.refuse_where(repeated, "duplicate bus number: an earlier row has it too")
    table.refuse_where(
        ~np.isin(kind, (_PQ, _PV, _REFERENCE, _ISOLATED)),
        "type is {type}; it must be 1 (PQ), 2 (PV), 3 (reference) or 4 (isolated)",
    )
    live = kind != _ISOLATED
    table.refuse_where(live & (table["Vmin"] > table["Vmax"]), "Vmin {Vmin} is above Vmax {Vmax}")
    table.refuse_where(live & (table["Vmax"] <= 0), "Vmax is {Vmax}; it must be above 0")
    return Buses(
        number=number.astype(np.int64),
        pd_mw=table["Pd"],
        qd_mvar=table["Qd"],
        gs_mw=table["Gs"],
        bs_mvar=table["Bs"],
        vm_pu=np.where(table["Vm"] > 0, table["Vm"], 1.0),  # only a starting point
        va_deg=table["Va"],
        vmin_pu=table["Vmin"],
        vmax_pu=table["Vmax"],
        base_kv=table["baseKV"],
        regulated=np.isin(kind, (_PV, _REFERENCE)),
        reference=kind == _REFERENCE,
        in_service=live,
    )


def _bus_positions(table: Table, column: str, buses: Buses) -> Indices:
    table.refuse_where(~np.isin(table[column], buses.number), f"bus {{{column}}} is not in the bus table")
    order = np.argsort(buses.number)
    return order[np.searchsorted(buses.number, table[column], sorter=order)]


def _branches(table: Table, buses: Buses) -> Branches:
    table.require_numbers(("r", "x", "b", "ratio", "angle"), ("rateA", "angmin", "angmax"))
    start, end = _bus_positions(table, "fbus", buses), _bus_positions(table, "tbus", buses)
    table.refuse_where(~np.isin(table["status"], (0, 1)), "status is {status}; it must be 0 or 1")
    live = (table["status"] == 1) & buses.in_service[start] & buses.in_service[end]
    shorted = (table["r"] == 0) & (table["x"] == 0)
    low, high = table["angmin"], table["angmax"]
    table.refuse_where(live & (start == end), "both ends are at the same bus")
    table.refuse_where(live & shorted, "zero impedance; merge the two buses or give it a small x")
    table.refuse_where(live & (table["ratio"] < 0), "ratio is {ratio}; it cannot be negative")
    table.refuse_where(live & (table["rateA"] < 0), "rateA is {rateA}; it cannot be negative")
    table.refuse_where(live & (low > high), "angmin {angmin} is above angmax {angmax}")
    table.refuse_where(live & ((low >= 360) | (high <= -360)), "no angle is within {angmin} to {angmax}")
    unlimited = (low == 0) & (high == 0)
    return Branches(
        from_bus=start,
        to_bus=end,
        r_pu=table["r"],
        x_pu=np.where(shorted, 1.0, table["x"]),  # an open breaker: keeps 1/(r + jx) finite in every row
        b_pu=table["b"],
        tap=np.where(table["ratio"] == 0, 1.0, table["ratio"]),
        shift_deg=table["angle"],
        rate_mva=np.where(np.isinf(table["rateA"]), 0.0, table["rateA"]),
        angle_min_deg=np.where(unlimited | (low <= -360), -np.inf, low),
        angle_max_deg=np.where(unlimited | (high >= 360), np.inf, high),
        in_service=live,
    )


def _emergency_rating(rate_mva: Floats) -> Floats:
    """Few studies use these columns, so a senseless value means unrated and does not stop the others."""
    return np.where(np.isfinite(rate_mva) & (rate_mva > 0), rate_mva, 0.0)


def _generators(table: Table, cost: Table | None, buses: Buses) -> Generators:
    table.require_numbers(("Pg", "Qg", "Vg", "status"), ("Qmax", "Qmin", "Pmax", "Pmin"))
    bus = _bus_positions(table, "bus", buses)
    live = (table["status"] > 0) & buses.in_service[bus]
    pmin, pmax, qmin, qmax = table["Pmin"], table["Pmax"], table["Qmin"], table["Qmax"]
    table.refuse_where(
        live & (np.isinf(pmin) | np.isinf(pmax)),
        "Pmin {Pmin} and Pmax {Pmax} must be finite, since droop and reserve are shares of Pmax",
    )
    table.refuse_where(live & (pmin > pmax), "Pmin {Pmin} is above Pmax {Pmax}")
    table.refuse_where(live & (qmin > qmax), "Qmin {Qmin} is above Qmax {Qmax}")
    table.refuse_where(live & np.isinf(qmin) & (qmin == qmax), "Qmin and Qmax are both {Qmin}")
    table.refuse_where(live & (table["Vg"] <= 0), "Vg is {Vg}; it must be above 0")
    return Generators(
        bus=bus,
        pg_mw=table["Pg"],
        qg_mvar=table["Qg"],
        vset_pu=table["Vg"],
        pmin_mw=np.where(np.isinf(pmin), 0.0, pmin),  # only out of service
        pmax_mw=np.where(np.isinf(pmax), 0.0, pmax),
        qmin_mvar=qmin,
        qmax_mvar=qmax,
        in_service=live,
        cost=None if cost is None else read_costs(cost, live),
    )


def _producing(generators: Generators) -> Flags:
    return generators.in_service & (generators.pmax_mw > 0)


def _refuse_loads_with_power_factor(table: Table, units: Generators) -> None:
    """MATPOWER ties a dispatchable load's Q to its P, at the power factor that its one Q limit gives."""
    is_load = units.in_service & (units.pmin_mw < 0) & (units.pmax_mw == 0)
    table.refuse_where(
        is_load & ((units.qmin_mvar == 0) != (units.qmax_mvar == 0)),
        "dispatchable loads (Pmin below 0, Pmax 0) with a power factor are not supported; "
        "move the demand to the bus's Pd and Qd",
    )


def _settle_islands(case: Case) -> Case:
    """Take islands without generation out of service, and give each of the others a reference bus."""
    buses, branches, units = case.buses, case.branches, case.generators
    ends = branches.from_bus[branches.in_service], branches.to_bus[branches.in_service]
    graph = coo_array((np.ones(len(ends[0])), ends), shape=(len(buses), len(buses)))
    island = connected_components(graph, directed=False)[1]
    largest_first = np.argsort(-units.pmax_mw, kind="stable")
    sources = units.bus[largest_first[_producing(units)[largest_first]]]
    powered, first = np.unique(island[sources], return_index=True)
    live = np.isin(island, powered)
    added = np.zeros(len(buses), dtype=bool)
    added[sources[first[~np.isin(powered, island[buses.reference])]]] = True
    warnings = []
    if (dead := buses.in_service & ~live).any():
        warnings.append(f"no path to a generator, so taken as isolated: {listed('bus', buses.number[dead])}")
    if len(powered) > 1:
        warnings.append(f"the network is {len(powered)} separate islands")
    if added.any():
        warnings.append(f"a reference bus is missing, so taken to be {listed('bus', buses.number[added])}")
    return replace(
        case,
        buses=replace(
            buses,
            in_service=live,
            reference=(buses.reference & live) | added,
            regulated=buses.regulated | added,
        ),
        branches=replace(branches, in_service=branches.in_service & live[branches.from_bus]),
        generators=replace(units, in_service=units.in_service & live[units.bus]),
        warnings=tuple(warnings),
    )
