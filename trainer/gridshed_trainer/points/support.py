"""Start units where the voltage sags. A commitment from a DC model takes no account of reactive power."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.grid.case import Case
from gridshed_trainer.grid.state import Dispatch, State
from gridshed_trainer.ols.dispatch import DispatchError
from gridshed_trainer.points.balance import balanced
from gridshed_trainer.points.units import dispatchable, with_running

_MOST_TRIES = 12
_LEAST_GAIN_PU = 0.005  # that is worth a start
_LIGHTER = (0.85, 0.7)  # shares of the load at which a grid with no power flow may show its weak bus


def supported(
    case: Case, startable: Flags, first: Flags | None, low_pu: Floats
) -> tuple[Case, Dispatch, State]:
    """Start the unit nearest to the bus furthest below `low_pu`, while that helps. Raises DispatchError."""
    case, dispatch, state = _solvable(case, startable, first, low_pu)
    given_up = np.zeros(len(case.buses), dtype=bool)
    for _ in range(_MOST_TRIES):
        sag_pu = np.where(given_up, -np.inf, _sag_pu(state, low_pu))
        bus = int(sag_pu.argmax())
        if sag_pu[bus] <= 0 or (trial := _with_nearest_unit(case, startable, bus)) is None:
            break
        given_up[bus] = True
        with suppress(DispatchError):
            new_dispatch, new_state = balanced(trial, first)
            if new_state.vm_pu[bus] >= state.vm_pu[bus] + _LEAST_GAIN_PU:
                case, dispatch, state, given_up[bus] = trial, new_dispatch, new_state, False
    return case, dispatch, state


def _solvable(
    case: Case, startable: Flags, first: Flags | None, low_pu: Floats
) -> tuple[Case, Dispatch, State]:
    try:
        return case, *balanced(case, first)
    except DispatchError:
        for _ in range(_MOST_TRIES):
            bus = _weakest_bus(case, low_pu)
            if bus is None or (trial := _with_nearest_unit(case, startable, bus)) is None:
                break
            case = trial
            with suppress(DispatchError):
                return case, *balanced(case, first)
        raise


def _with_nearest_unit(case: Case, startable: Flags, bus: int) -> Case | None:
    units = case.generators
    useful = startable & ~units.in_service & dispatchable(case) & (units.qmax_mvar > 0)
    distance = np.where(useful, _distances(case, bus)[units.bus], np.inf)
    if np.isinf(distance.min()):
        return None
    return with_running(case, units.in_service | (np.arange(len(units)) == distance.argmin()))


def _sag_pu(state: State, low_pu: Floats) -> Floats:
    return np.where(state.energised, low_pu - state.vm_pu, -np.inf)


def _weakest_bus(case: Case, low_pu: Floats) -> int | None:
    buses, units = case.buses, case.generators
    for share in _LIGHTER:
        lighter = replace(
            case,
            buses=replace(buses, pd_mw=share * buses.pd_mw, qd_mvar=share * buses.qd_mvar),
            generators=replace(units, pg_mw=share * units.pg_mw, pmin_mw=share * units.pmin_mw),
        )
        with suppress(DispatchError):
            return int(_sag_pu(balanced(lighter)[1], low_pu).argmax())
    return None


def _distances(case: Case, bus: int) -> Floats:
    """The impedance of the shortest path to each bus."""
    branches, closed = case.branches, case.branches.in_service
    admittance = 1 / np.hypot(branches.r_pu, branches.x_pu)[closed]
    ends = branches.from_bus[closed], branches.to_bus[closed]
    graph = coo_array((admittance, ends), shape=(len(case.buses),) * 2).tocsr()  # sums parallel circuits
    graph.data = 1 / graph.data
    return np.asarray(dijkstra(graph, directed=False, indices=bus))
