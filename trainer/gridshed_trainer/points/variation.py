"""Random changes to a case: of its load, its topology and its units."""

from dataclasses import replace

import numpy as np

from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.grid.case import Case, Contingency, Indices
from gridshed_trainer.grid.network import Network
from gridshed_trainer.ols.dispatch import case_dispatch
from gridshed_trainer.points.balance import with_offers
from gridshed_trainer.points.units import dispatchable, with_outputs, with_running
from gridshed_trainer.study.settings import PointSettings

# The borders of the regions differ from point to point, so that the models cannot learn them.
_REGIONS = (2, 8)
# How far a recorded point is moved at most, either way.
_LEVEL = 0.04
_REGION = 0.03  # unless the study gives `regions`
_NAMEPLATE_SHARES = {"wind": 0.4, "hydro": 0.25}
_SOLAR = 0.3  # of the output, so that the night stays dark
_SWITCH_CHANCE = 0.25  # that one unit starts, and that one stops


def regional_factors(buses: int, spread: float, rng: np.random.Generator) -> Floats:
    """A region is a run of buses in the file's order."""
    regions = rng.integers(*_REGIONS, endpoint=True)
    region = np.searchsorted(np.sort(rng.integers(buses, size=regions - 1)), np.arange(buses))
    return rng.uniform(1 - spread, 1 + spread, regions)[region]


def drawn_offers(case: Case, settings: PointSettings, rng: np.random.Generator) -> Floats:
    return rng.uniform(1 - settings.offers, 1 + settings.offers, len(case.generators))


def with_scaled_load(case: Case, factors: Floats) -> Case:
    buses = case.buses
    return replace(case, buses=replace(buses, pd_mw=buses.pd_mw * factors, qd_mvar=buses.qd_mvar * factors))


def without_branch(case: Case, branch: int) -> Case:
    closed = case.branches.in_service & (np.arange(len(case.branches)) != branch)
    return replace(case, branches=replace(case.branches, in_service=closed))


def removable_branches(case: Case) -> Indices:
    """Those whose loss splits nothing."""
    closed = np.flatnonzero(case.branches.in_service)
    return closed[[not _splits(case, branch) for branch in closed.tolist()]]


def varied_grid(name: str, case: Case, settings: PointSettings, rng: np.random.Generator) -> tuple[str, Case]:
    """A recorded point with other loads and perhaps a branch out, and its name."""
    level = rng.uniform(1 - _LEVEL, 1 + _LEVEL)
    case = with_scaled_load(case, level * regional_factors(len(case.buses), settings.regions or _REGION, rng))
    if rng.random() < settings.prior_outage_share:
        for branch in rng.permutation(np.flatnonzero(case.branches.in_service)):
            if not _splits(case, branch):
                return f"{name}, varied, branch {branch + 1} out", without_branch(case, branch)
    return f"{name}, varied", case


def varied_units(
    case: Case, nameplate: Case, startable: Flags, settings: PointSettings, rng: np.random.Generator
) -> Case:
    """Other weather, commitment and offers. The outputs no longer match the load."""
    units, rated = case.generators, nameplate.generators
    pg_mw, resource = units.pg_mw.copy(), np.array(case.resources or ("",) * len(units))
    for kind in ("wind", "solar", "hydro"):
        # Half of the change is the whole grid's weather, and half is that of the unit's bus.
        change = (rng.uniform(-1, 1) + rng.uniform(-1, 1, len(case.buses))[units.bus]) / 2
        reach_mw = _SOLAR * pg_mw if kind == "solar" else _NAMEPLATE_SHARES[kind] * rated.pmax_mw
        moved_mw = np.clip(pg_mw + change * reach_mw, 0.0, np.maximum(rated.pmax_mw, pg_mw))
        pg_mw = np.where((resource == kind) & (pg_mw >= 0), moved_mw, pg_mw)
    case, running = with_outputs(case, pg_mw, units.in_service), units.in_service.copy()
    on, off = (np.flatnonzero(dispatchable(case) & among) for among in (running, startable & ~running))
    if rng.random() < _SWITCH_CHANCE and len(on) > 2:
        running[rng.choice(on)] = False
    if rng.random() < _SWITCH_CHANCE and len(off):
        running[rng.choice(off)] = True
    return with_offers(with_running(case, running), drawn_offers(case, settings, rng))


def _splits(case: Case, branch: int) -> bool:
    return Network(case, case_dispatch(case), Contingency((int(branch) + 1,))).splits
