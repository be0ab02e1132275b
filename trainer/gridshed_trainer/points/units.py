"""Which units run at a point, and how far each can move."""

from dataclasses import replace

import numpy as np

from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.grid.case import Case, Indices, PolynomialCost
from gridshed_trainer.grid.network import Network
from gridshed_trainer.ols.dispatch import case_dispatch


def weather_bound(case: Case) -> Flags:
    """Wind, solar and hydro units, which give what is available."""
    return np.array(case.resources or ("",) * len(case.generators), dtype=bool)


def condensers(case: Case) -> Flags:
    return np.asarray((case.generators.pmax_mw == 0) & (case.generators.pmin_mw == 0))


def dispatchable(case: Case) -> Flags:
    """The units that an operator starts and stops to follow the load."""
    return (case.generators.pmax_mw > 0) & ~weather_bound(case)


def with_outputs(case: Case, pg_mw: Floats, running: Flags) -> Case:
    """The limits stretch to an output outside them, and a weather-bound unit cannot rise above its own."""
    units = case.generators
    pmax_mw = np.where(weather_bound(case), np.maximum(pg_mw, 0.0), np.maximum(units.pmax_mw, pg_mw))
    units = replace(
        units,
        pg_mw=pg_mw * running,
        pmin_mw=np.where(running, np.minimum(units.pmin_mw, pg_mw), units.pmin_mw),
        pmax_mw=np.where(running, pmax_mw, units.pmax_mw),
        in_service=running,
    )
    return replace(case, generators=units)


def with_running(case: Case, running: Flags) -> Case:
    """A unit that starts does so at its Pmin."""
    units = case.generators
    pg_mw = np.where(units.in_service, units.pg_mw, np.maximum(units.pmin_mw, 0.0)) * running
    return replace(case, generators=replace(units, pg_mw=pg_mw, in_service=running))


def ready_to_start(case: Case) -> Case:
    """Give the units that are out of service their limits, and their bus's setpoint for a placeholder."""
    units, vm_pu = case.generators, case_dispatch(case).vm_pu
    for name in ("pmin_mw", "pmax_mw", "qmin_mvar", "qmax_mvar"):
        limits = getattr(units, name).copy()
        limits[[unit.row for unit in case.idle_units]] = [getattr(unit, name) for unit in case.idle_units]
        units = replace(units, **{name: limits})
    alone = ~np.isin(units.bus, units.bus[units.in_service])
    own = units.in_service | (alone & (units.qmax_mvar > units.qmin_mvar) & (units.vset_pu > 0))
    return replace(case, generators=replace(units, vset_pu=np.where(own, units.vset_pu, vm_pu[units.bus])))


def islands(case: Case) -> Indices:
    """By bus, whichever units run; -1 where there are none to run."""
    units = case.generators
    every = replace(units, in_service=case.buses.in_service[units.bus], pmin_mw=np.zeros(len(units)))
    return Network(replace(case, generators=every), case_dispatch(case)).island


def committed(
    case: Case, startable: Flags, least_share: float, most_share: float, offers: Floats | None = None
) -> Case:
    """Stop and start units by a priority list, in each island, as far as that can be done.

    The aim is a Pmin of at most `least_share` of the load, and a Pmax of at least `most_share` of it.
    Fixed injections count towards the load.
    """
    units, island = case.generators, islands(case)
    running, order = units.in_service.copy(), _priority_list(case, offers)
    drawn_mw = case.buses.pd_mw + case.buses.fixed_mva.real
    for part in range(island.max() + 1):
        load_mw, here = drawn_mw[island == part].sum(), island[units.bus] == part
        listed = order[(here & dispatchable(case))[order]]
        waiting = [unit for unit in listed if startable[unit] and not running[unit]]
        while waiting and (short_mw := most_share * load_mw - units.pmax_mw[running & here].sum()) > 0:
            # A large unit is not started for a small shortage, since its Pmin would displace others.
            unit = min(waiting, key=lambda unit: max(units.pmin_mw[unit], short_mw))
            running[unit] = True
            waiting.remove(unit)
        for unit in listed[running[listed] & (units.pmin_mw[listed] > 0)][::-1]:
            if units.pmin_mw[running & here].sum() <= least_share * load_mw:
                break
            running[unit] = units.pmax_mw[running & here].sum() - units.pmax_mw[unit] < most_share * load_mw
    return case if (running == units.in_service).all() else with_running(case, running)


def _priority_list(case: Case, offers: Floats | None) -> Indices:
    """Cheapest first, by the mean cost at full output. Without costs, largest first."""
    units = case.generators
    size_mw = np.maximum(units.pmax_mw, 1e-3)
    hourly = np.ones(len(units))
    for unit, cost in enumerate(units.cost or ()):
        if isinstance(cost, PolynomialCost):
            hourly[unit] = np.polyval(cost.coefficients, size_mw[unit])
        else:
            hourly[unit] = np.interp(size_mw[unit], *np.transpose(cost.points))
    return np.argsort(hourly / size_mw * (1.0 if offers is None else offers), kind="stable")
