"""How well the voltages, outputs and loads that a case file stores balance at each bus."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.grid.case import Case, Indices
from gridshed_trainer.grid.network import admittances
from gridshed_trainer.grid.state import Phasors

_LAST_DIGIT_PU = 1e-5  # files give voltages to five decimals
_JUMPER_PU = 1e-4
_SOLVED_MVA = 1.0
_SOLVED_SHARE = 0.9  # of the buses


@dataclass(frozen=True)
class StoredBalance:
    """By bus."""

    mismatch_mva: Phasors  # what leaves the bus, less what its units give
    rounding_mva: Floats  # how much of that the last digit of the voltages can explain
    has_units: Flags
    in_service: Flags
    stored: Flags  # False for a transformer's star bus, whose voltage the reader estimates
    node: Indices  # the bus that holds this one's mismatch: itself, unless a jumper ties it to another

    def is_solved(self, apart_from: Sequence[int] = ()) -> bool:
        """By the buses without units, since tools often leave a unit's output as it was before the solve."""
        judged = self.in_service & self.stored & ~self.has_units
        judged[list(apart_from)] = False
        closes = np.abs(self.mismatch_mva) <= _SOLVED_MVA + 10 * self.rounding_mva
        return bool(closes[judged].sum() >= _SOLVED_SHARE * judged.sum())


def stored_balance(case: Case) -> StoredBalance | None:
    """None for a flat start, which is no state."""
    buses, units, live = case.buses, case.generators, case.buses.in_service
    stored = np.ones(len(buses), np.bool_)
    stored[case.branches.to_bus[[k for k, one in enumerate(case.branch_ids) if len(one.buses) == 3]]] = False
    if len(np.unique(buses.va_deg[live & stored])) < 2:
        return None
    has_units = np.bincount(units.bus, units.in_service, len(buses)) > 0
    voltage = np.asarray(buses.vm_pu * np.exp(1j * np.radians(buses.va_deg)), np.complex128)
    tied = _tied(case, voltage)
    node = _nodes(case, tied, has_units)
    with np.errstate(all="ignore"):  # senseless values give a mismatch that is not finite
        y = admittances(case, case.branches.in_service, live)
        current = y.shunt * voltage
        np.add.at(current, y.near, y.own * voltage[y.near] + y.mutual * voltage[y.far])
        drawn = buses.pd_mw + 1j * buses.qd_mvar + buses.fixed_mva
        mismatch = np.zeros(len(buses), np.complex128)
        np.add.at(mismatch, node, (voltage * current.conj() * case.base_mva + drawn) * live)
        np.subtract.at(mismatch, node[units.bus], (units.pg_mw + 1j * units.qg_mvar) * units.in_service)
        stiffness = np.bincount(node[y.near], np.abs(y.mutual) * ~np.tile(tied, 2), len(buses))
        rounding = np.asarray(stiffness * (_LAST_DIGIT_PU * case.base_mva), np.float64)
    return StoredBalance(mismatch, rounding, has_units, live, stored, node)


def _tied(case: Case, voltage: Phasors) -> Flags:
    """By branch. PSS/E solves the ends of a jumper as one bus, so their voltages do not show its flow."""
    branches = case.branches
    short = (branches.r_pu == 0) & (np.abs(branches.x_pu) <= _JUMPER_PU) & (branches.tap == 1)
    return np.asarray(branches.in_service & short & (voltage[branches.from_bus] == voltage[branches.to_bus]))


def _nodes(case: Case, tied: Flags, has_units: Flags) -> Indices:
    """By bus: the one that stands for all that it is tied to, with units if there is such a one."""
    count, ends = len(case.buses), (case.branches.from_bus[tied], case.branches.to_bus[tied])
    group = connected_components(coo_array((np.ones(len(ends[0])), ends), (count, count)), directed=False)[1]
    order = np.lexsort((~case.buses.reference, ~has_units))
    return np.asarray(order[np.unique(group[order], return_index=True)[1]][group], np.int64)
