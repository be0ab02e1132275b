"""The dynamic data of a unit, and its share of its bus's output."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.grid.case import Case
from gridshed_trainer.grid.state import Dispatch, State


@dataclass(frozen=True)
class Device:
    """A model and its parameters by their names in ANDES, in per unit of the machine's rating."""

    model: str
    values: Mapping[str, float | None]


@dataclass(frozen=True)
class Machine:
    rating_mva: float
    generator: Device
    exciter: Device | None = None
    governor: Device | None = None
    stabiliser: Device | None = None


@dataclass(frozen=True)
class Outputs:
    """By generator row. The P limits stretch to an output that lies outside them."""

    running: Flags
    pg_mw: Floats
    qg_mvar: Floats
    pmin_mw: Floats
    pmax_mw: Floats
    qrange_mvar: Floats  # the larger of the two Q limits; 0 for a unit that holds no voltage


def unit_outputs(case: Case, dispatch: Dispatch, state: State) -> Outputs:
    """A bus's units share what it gives beyond their schedule by their room, and its Q by their range."""
    units, buses = case.generators, len(case.buses)
    running = units.in_service & state.energised[units.bus]

    def beyond(total: Floats, parts: Floats) -> Floats:
        return np.asarray(total - np.bincount(units.bus, parts * running, buses))

    schedule = dispatch.pg_mw * running
    pickup = beyond(state.pg_mw, schedule)
    room = np.where(pickup[units.bus] > 0, units.pmax_mw - schedule, schedule - units.pmin_mw)
    pg = schedule + shared(case, pickup, (np.maximum(room, 0.0) + 1e-9) * running)

    fixed = np.full(len(units), np.nan) if dispatch.fixed_mvar is None else dispatch.fixed_mvar
    fixed = np.where(np.isnan(fixed) & (units.qmin_mvar == units.qmax_mvar), units.qmax_mvar, fixed)
    qrange = np.where(np.isnan(fixed), np.maximum(np.abs(units.qmin_mvar), np.abs(units.qmax_mvar)), 0.0)
    # An infinite limit, or a placeholder such as 9999, says nothing of the unit's size.
    qrange = np.where(qrange < 5000, qrange, np.maximum(np.abs(pg), case.base_mva))
    qg = np.nan_to_num(fixed) * running
    qg = qg + shared(case, beyond(state.qg_mvar, qg), (qrange + 1e-9) * running)
    return Outputs(running, pg, qg, np.minimum(units.pmin_mw, pg), np.maximum(units.pmax_mw, pg), qrange)


def shared(case: Case, by_bus: Floats, weights: Floats) -> Floats:
    """By generator: each bus's amount, in proportion to the weights of its units."""
    bus = case.generators.bus
    total = np.bincount(bus, weights, len(case.buses))[bus]
    return np.asarray(by_bus[bus] * weights / np.where(total > 0, total, np.inf))
