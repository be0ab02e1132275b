"""Outputs that cover the load and its losses, so that the governors have nothing to pick up."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.grid.case import Case
from gridshed_trainer.grid.network import Network
from gridshed_trainer.grid.powerflow import PowerFlow
from gridshed_trainer.grid.state import CollapseError, Dispatch, State
from gridshed_trainer.ols.dispatch import DispatchError, capacity_error, case_dispatch
from gridshed_trainer.points.units import dispatchable

_TOLERANCE_MW = 1e-4
_MOST_PASSES = 12


def balanced(case: Case, first: Flags | None = None) -> tuple[Dispatch, State]:
    """Move the case's outputs, each in proportion to its room. Raises DispatchError.

    The units of `first` go as far as they can before others move, and weather-bound units go last.
    """
    units, buses, dispatch = case.generators, case.buses, case_dispatch(case)
    network = Network(case, dispatch)
    flow, island = PowerFlow(network), network.island
    ranks = [*(() if first is None else (first,)), dispatchable(case), network.running]
    pg_mw, needed_mw, state = dispatch.pg_mw * network.running, buses.pd_mw, None
    for _ in range(_MOST_PASSES):
        before_mw = pg_mw
        for part in range(len(network.references)):
            here = network.running & (island[units.bus] == part)
            change_mw = needed_mw[island == part].sum() - pg_mw[here].sum()
            pg_mw = _moved(case, pg_mw, change_mw, [rank & here for rank in ranks])
        if state is not None and np.abs(pg_mw - before_mw).sum() < _TOLERANCE_MW:
            break
        schedule_mw = np.bincount(units.bus, pg_mw, len(buses)).astype(np.float64)
        try:
            state = flow.solve(buses.pd_mw, buses.qd_mvar, schedule_mw=schedule_mw, start=state)
        except CollapseError as error:
            raise capacity_error(network) or DispatchError(
                f"the intact grid has no power flow: {error}"
            ) from None
        needed_mw = state.pg_mw
    assert state is not None
    vm_pu = np.where(state.energised, state.vm_pu, 1.0)
    return replace(dispatch, pg_mw=pg_mw, vm_pu=vm_pu, va_rad=state.va_rad), state


def with_offers(case: Case, offers: Floats) -> Case:
    """In place of costs: a unit whose offer is 10% lower rises by 10% of its range."""
    units = case.generators
    wanted_mw = units.pg_mw + (1 - offers) * (units.pmax_mw - units.pmin_mw)
    moving = units.in_service & dispatchable(case)
    pg_mw = np.where(moving, np.clip(wanted_mw, units.pmin_mw, units.pmax_mw), units.pg_mw)
    return replace(case, generators=replace(units, pg_mw=pg_mw))


def _moved(case: Case, pg_mw: Floats, change_mw: float, ranks: Sequence[Flags]) -> Floats:
    limit_mw = case.generators.pmax_mw if change_mw > 0 else case.generators.pmin_mw
    sign, left_mw = np.sign(change_mw), abs(change_mw)
    for rank in ranks:
        room_mw = np.maximum(sign * (limit_mw - pg_mw), 0.0) * rank
        if (taken_mw := min(left_mw, room_mw.sum())) > 0:
            pg_mw, left_mw = pg_mw + sign * taken_mw * room_mw / room_mw.sum(), left_mw - taken_mw
    return pg_mw
