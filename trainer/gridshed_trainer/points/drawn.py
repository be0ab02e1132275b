"""Operating points drawn over a range of load, offers and earlier outages."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridshed_trainer.grid.case import Case, Indices
from gridshed_trainer.ols.dispatch import DispatchError
from gridshed_trainer.points.point import OperatingPoint, PointError
from gridshed_trainer.points.scheduling import Scheduler
from gridshed_trainer.points.variation import (
    drawn_offers,
    regional_factors,
    removable_branches,
    with_scaled_load,
    without_branch,
)
from gridshed_trainer.study.settings import PointSettings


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
        return self.case.resources if any(self.case.resources) else ()

    def group(self, index: int) -> int:
        return index

    def find(self, name: str) -> int:
        if not name.strip().isdecimal():
            raise ValueError(f"this study draws its operating points, so name one by a number, not {name!r}")
        return int(name)

    def point(self, index: int) -> OperatingPoint:
        rng, settings = np.random.default_rng([self.seed, index, 1]), self.settings
        level = rng.uniform(*(settings.level or (1.0, 1.0)))
        case = with_scaled_load(
            self.case, level * regional_factors(len(self.case.buses), settings.regions, rng)
        )
        offers, name = drawn_offers(case, settings, rng), f"point {index} ({100 * level:.0f}% load)"
        if rng.random() < settings.prior_outage_share and len(self._removable):
            branch = rng.choice(self._removable)
            name, case = f"{name[:-1]}, branch {branch + 1} out)", without_branch(case, branch)
        try:
            return OperatingPoint(name, *self.scheduler.schedule(case, offers))
        except DispatchError as error:
            raise PointError.of_dispatch(name, error) from None

    def varied(self, index: int, rng: np.random.Generator) -> OperatingPoint:
        return self.point(index)

    @cached_property
    def _removable(self) -> Indices:
        return removable_branches(self.case)
