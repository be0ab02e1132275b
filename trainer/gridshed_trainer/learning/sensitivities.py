"""What a card needs for the correction, from the study alone: sensitivities, and every bus's offer."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import coo_array, diags_array
from scipy.sparse.linalg import splu

from gridshed_agent.core.factors import Circuit, Factors, OfferTable, Sensitivity
from gridshed_agent.core.signals import Floats
from gridshed_trainer.grid.case import Case
from gridshed_trainer.grid.dc_factors import DcGrid
from gridshed_trainer.study.study import Study

# Over many operating points, a unit that is on a limit at the nominal one has this share of its room.
_TYPICAL_ROOM = 0.5
# A voltage gets low where units have run out of Mvar, so each is taken to give its range over this many pu.
_DROOP_PU = 0.3
_LEAST_FACTOR = 0.005
_LOOSE_GROUND = 1e-3  # keeps an island with no unit solvable

# The latest study and its function. A study cannot be hashed, and a factorisation cannot travel with it.
_latest: list[tuple[Study, Callable[[int], dict[str, Any]]]] = []


def correction_fields(study: Study) -> Callable[[int], dict[str, Any]]:
    """For the number of any bus, the fields `sensitivities`, `offers` and `circuits` of its card.

    The grid is factorised once, and a bus then costs one solve for each of its branches.
    """
    if not _latest or _latest[0][0] is not study:
        _latest[:] = [(study, _by_bus(study))]
    return _latest[0][1]


def _by_bus(study: Study) -> Callable[[int], dict[str, Any]]:
    grid = study.grid
    order = np.argsort(grid.buses.number)
    table, dc, voltage_row = _offer_table(study), DcGrid(grid), _voltage_rows(grid)
    branches, capacity_mw = grid.branches, np.maximum(study.model_offers[0].pmax_mw, 0.0)

    def factors(row: Floats) -> Factors:
        return Factors.largest(table.numbers, np.where(np.abs(row) < _LEAST_FACTOR, 0.0, row)[order])

    def fields(bus: int) -> dict[str, Any]:
        index = int(order[np.searchsorted(table.numbers, bus)])
        at_bus = (branches.from_bus == index) != (branches.to_bus == index)
        own = np.flatnonzero(branches.in_service & at_bus).tolist()
        # A MW more of load is a MW less injected, and what enters at the to end leaves at the from end.
        flows = -dc.load_factors(own, capacity_mw) if own else np.empty(0)
        rows = [
            Sensitivity(branch + 1, factors(flow if branches.from_bus[branch] == index else -flow))
            for branch, flow in zip(own, flows, strict=True)
        ]
        if (scale := float((voltage := voltage_row(index)).max())) > 0:
            rows.append(Sensitivity(None, factors(voltage / scale), float(f"{scale:.3g}")))
        circuits = tuple(_circuit(grid, branch, index) for branch in own)
        return {"sensitivities": tuple(rows), "offers": table, "circuits": circuits}

    return fields


def _circuit(grid: Case, branch: int, index: int) -> Circuit:
    lines, base = grid.branches, grid.base_mva
    ratio = lines.tap[branch] if lines.from_bus[branch] == index else 1.0
    figures = lines.r_pu[branch] / base, lines.x_pu[branch] / base, lines.b_pu[branch] * base, ratio
    return Circuit(branch + 1, *(float(f"{figure:.5g}") for figure in figures))


def _offer_table(study: Study) -> OfferTable:
    (reserve, shed), buses, output_mw = study.model_offers, study.grid.buses, study.nominal.pg_mw
    down_mw = np.maximum(output_mw - reserve.pmin_mw, 0.0)
    up_mw = np.clip(reserve.pmax_mw - output_mw, 0.0, reserve.up_mw)
    if study.points:
        down_mw = np.maximum(down_mw, _TYPICAL_ROOM * (reserve.pmax_mw - reserve.pmin_mw))
        up_mw = np.maximum(up_mw, _TYPICAL_ROOM * reserve.up_mw)
    generates, sheds = reserve.up_mw > 0, shed.share > 0
    columns = (
        *(generates * column for column in (1 / (2 * reserve.a1), down_mw, up_mw)),
        *(sheds * column for column in (1 / (2 * shed.a2), shed.b2, shed.share * buses.pd_mw)),
    )
    order = np.argsort(buses.number)
    rounded = (tuple(float(f"{x:.3g}") or 0 for x in np.maximum(column, 0)[order]) for column in columns)
    return OfferTable(tuple(buses.number[order].tolist()), *rounded)


def _voltage_rows(grid: Case) -> Callable[[int], Floats]:
    """The pu that a bus's voltage gains for each MW shed at every bus: ΔV = X·(ΔQ + ΔP·r/x)."""
    buses, branches, units, size = grid.buses, grid.branches, grid.generators, len(grid.buses)
    closed = np.flatnonzero(branches.in_service)
    impedance = np.hypot(branches.r_pu, branches.x_pu)[closed]
    places = np.tile(np.arange(len(closed)), 2), np.append(branches.from_bus[closed], branches.to_bus[closed])
    incidence = coo_array((np.repeat([1.0, -1.0], len(closed)), places), shape=(len(closed), size)).tocsr()
    range_pu = np.clip((units.qmax_mvar - units.qmin_mvar) / grid.base_mva, 0.0, 100.0) * units.in_service
    ground = np.bincount(units.bus, range_pu / _DROOP_PU, size) + _LOOSE_GROUND
    lu = splu((incidence.T @ diags_array(1 / impedance) @ incidence + diags_array(ground)).tocsc())
    r_over_x = float(np.abs(branches.r_pu[closed]).sum() / (impedance.sum() or 1.0))
    loaded = buses.pd_mw > 0
    weight = loaded * np.maximum(buses.qd_mvar / np.where(loaded, buses.pd_mw, 1.0) + r_over_x, 0.0)
    return lambda index: np.asarray(lu.solve(np.eye(1, size, index)[0]) * weight / grid.base_mva)
