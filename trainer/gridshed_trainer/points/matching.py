"""Put a solved case into the rows of the study's case, by bus numbers and element ids."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import TypeVar

import numpy as np

from gridshed_agent.core.signals import Flags
from gridshed_trainer.grid.case import Branches, Buses, Case, ElementId, Generators, Indices
from gridshed_trainer.grid.readers.caveats import listed
from gridshed_trainer.grid.readers.element_ids import branch_ids, generator_ids

_Rows = TypeVar("_Rows", Buses, Branches, Generators)

_MOST_MISSING = 0.2  # of the buses or branches; a state estimator leaves out what is switched off
_STUDYS_OWN = ("number", "vmin_pu", "vmax_pu", "from_bus", "to_bus", "rate_mva", "bus", "cost")


def matched(solved: Case, case: Case) -> Case:
    """What `solved` lacks is out of service. Ratings and costs stay. Raises ValueError for another grid."""
    branch_rows = _rows(_windings(solved), _windings(case))
    unit_rows = _rows(generator_ids(solved), generator_ids(case))
    bus_rows = _bus_rows(solved, case, branch_rows)
    if (extra := solved.buses.in_service & (bus_rows < 0)).any():
        raise ValueError(f"{case.name} has no {listed('bus', solved.buses.number[extra])}")
    for kind, rows, ids, live in (
        ("branch between buses", branch_rows, branch_ids(solved), solved.branches.in_service),
        ("unit at bus", unit_rows, generator_ids(solved), solved.generators.in_service),
    ):
        for row in np.flatnonzero(live & (rows < 0)):
            buses = " and ".join(map(str, ids[row].buses))
            raise ValueError(f"{case.name} has no {kind} {buses} with id {ids[row].id}")
    for kind, rows, live in (
        ("buses", bus_rows, case.buses.in_service),
        ("branches", branch_rows, case.branches.in_service),
    ):
        missing = len(np.setdiff1d(np.flatnonzero(live), rows))
        if missing > max(_MOST_MISSING * live.sum(), 1):
            raise ValueError(f"it lacks {missing} of the {live.sum()} {kind} of {case.name}")
    turned = bus_rows[solved.branches.from_bus] != case.branches.from_bus[branch_rows]
    return replace(
        case,
        buses=_filled(case.buses, solved.buses, bus_rows),
        branches=_filled(case.branches, _converted(solved, turned, case.base_mva), branch_rows),
        generators=_filled(case.generators, solved.generators, unit_rows),
    )


def _windings(case: Case) -> list[ElementId]:
    """The three rows of a three-winding transformer share an id, so each gets its own bus as well."""
    near = case.buses.number[case.branches.from_bus].tolist()
    return [
        ElementId((*element.buses, -bus), element.id) if len(element.buses) == 3 else element
        for element, bus in zip(branch_ids(case), near, strict=True)
    ]


def _rows(ids: Sequence[ElementId], known: Sequence[ElementId]) -> Indices:
    """The row in `known` of each, or -1. Ids that differ, as between formats, are matched in order."""
    free: dict[tuple[int, ...], dict[int, str]] = defaultdict(dict)
    for row, element in enumerate(known):
        free[tuple(sorted(element.buses))][row] = element.id.upper()
    rows = np.full(len(ids), -1)
    for by_id in (True, False):
        for index in np.flatnonzero(rows < 0).tolist():
            there = free[tuple(sorted(ids[index].buses))]
            fitting = [row for row, name in there.items() if not by_id or name == ids[index].id.upper()]
            if fitting:
                rows[index] = fitting[0]
                del there[fitting[0]]
    return rows


def _bus_rows(solved: Case, case: Case, branch_rows: Indices) -> Indices:
    """A transformer's star bus has no number of its own, and is found by its windings."""
    known = {number: row for row, number in enumerate(case.buses.number.tolist())}
    rows = np.array([known.get(number, -1) for number in solved.buses.number.tolist()])
    windings = np.array([len(element.buses) == 3 for element in branch_ids(solved)])
    stars = np.where(branch_rows < 0, -1, case.branches.to_bus[branch_rows])
    rows[solved.branches.to_bus[windings]] = stars[windings]
    return rows


def _converted(solved: Case, turned: Flags, base_mva: float) -> Branches:
    """To the study's base, and with the tap at the other end of the branches that are `turned`."""
    branches = solved.branches
    scale = base_mva / solved.base_mva * np.where(turned, branches.tap**2, 1.0)
    return replace(
        branches,
        r_pu=branches.r_pu * scale,
        x_pu=branches.x_pu * scale,
        b_pu=branches.b_pu / scale,
        tap=np.where(turned, 1 / branches.tap, branches.tap),
        shift_deg=np.where(turned, -branches.shift_deg, branches.shift_deg),
        angle_min_deg=np.where(turned, -branches.angle_max_deg, branches.angle_min_deg),
        angle_max_deg=np.where(turned, -branches.angle_min_deg, branches.angle_max_deg),
    )


def _filled(own: _Rows, solved: _Rows, rows: Indices) -> _Rows:
    columns = {}
    for name in (key.name for key in fields(own) if key.name not in _STUDYS_OWN):
        absent_is_zero = name in ("in_service", "reference", "pd_mw", "qd_mvar")
        columns[name] = column = (
            np.zeros_like(getattr(own, name)) if absent_is_zero else getattr(own, name).copy()
        )
        column[rows[rows >= 0]] = getattr(solved, name)[rows >= 0]
    return replace(own, **columns)
