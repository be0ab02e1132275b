"""Operating points drawn over a range of load, offers and earlier outages."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.grid.case import Case, Contingency, Indices
from gridshed_trainer.grid.network import Network
from gridshed_trainer.ols.dispatch import DispatchError, case_dispatch
from gridshed_trainer.points.point import OperatingPoint, PointError
from gridshed_trainer.points.scheduling import Scheduler
from gridshed_trainer.study.settings import PointSettings

# The borders of the regions differ from point to point, so that the models cannot learn them.
_REGIONS = (2, 8)


@dataclass(frozen=True)
class DrawnPoints:
    case: Case
    settings: PointSettings
    scheduler: Scheduler
    seed: int
    count = None

    @property
    def description(self) -> str:
        settings = self.settings
        low, high = settings.level or (1.0, 1.0)
        parts = (
            f"{100 * low:g}% to {100 * high:g}% of the case's load",
            settings.regions and f"each region ±{100 * settings.regions:g}% more",
            settings.offers and f"each unit's offer ±{100 * settings.offers:g}%",
            settings.prior_outage_share
            and f"one branch already out at {100 * settings.prior_outage_share:g}% of the points",
        )
        return ", ".join(part for part in parts if part)

    @property
    def content(self) -> tuple[object, ...]:
        return ()

    def group(self, index: int) -> int:
        return index

    def find(self, name: str) -> int:
        if not name.strip().isdecimal():
            raise ValueError(f"this study draws its operating points, so name one by a number, not {name!r}")
        return int(name)

    def point(self, index: int) -> OperatingPoint:
        rng, settings, buses = np.random.default_rng([self.seed, index, 1]), self.settings, self.case.buses
        level = rng.uniform(*(settings.level or (1.0, 1.0)))
        factors = level * self._regional_factors(rng)
        offers = rng.uniform(1 - settings.offers, 1 + settings.offers, len(self.case.generators))
        name, closed = f"point {index} ({100 * level:.0f}% load)", self.case.branches.in_service.copy()
        if rng.random() < settings.prior_outage_share and len(self._removable):
            branch = rng.choice(self._removable)
            name, closed[branch] = f"{name[:-1]}, branch {branch + 1} out)", False
        case = replace(
            self.case,
            buses=replace(buses, pd_mw=buses.pd_mw * factors, qd_mvar=buses.qd_mvar * factors),
            branches=replace(self.case.branches, in_service=closed),
        )
        try:
            return OperatingPoint(name, *self.scheduler.schedule(case, offers))
        except DispatchError as error:
            raise PointError(name, str(error)) from None

    def varied(self, index: int, rng: np.random.Generator) -> OperatingPoint:
        return self.point(index)

    def _regional_factors(self, rng: np.random.Generator) -> Floats:
        """A region is a run of buses in the file's order."""
        buses, spread = len(self.case.buses), self.settings.regions
        regions = rng.integers(*_REGIONS, endpoint=True)
        region = np.searchsorted(np.sort(rng.integers(buses, size=regions - 1)), np.arange(buses))
        return rng.uniform(1 - spread, 1 + spread, regions)[region]

    @cached_property
    def _removable(self) -> Indices:
        """The branches whose loss splits nothing."""
        dispatch, closed = case_dispatch(self.case), np.flatnonzero(self.case.branches.in_service)
        whole = [not Network(self.case, dispatch, Contingency((int(k) + 1,))).splits for k in closed]
        return closed[whole]
