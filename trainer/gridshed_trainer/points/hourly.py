"""Operating points from tables of each hour's load, generation and commitment."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.grid.case import Case, Indices
from gridshed_trainer.ols.dispatch import DispatchError
from gridshed_trainer.points.adjusting import Adjuster
from gridshed_trainer.points.columns import Shares
from gridshed_trainer.points.hours import Clock
from gridshed_trainer.points.point import OperatingPoint, PointError
from gridshed_trainer.points.scheduling import Scheduler
from gridshed_trainer.points.units import condensers, with_outputs, with_running
from gridshed_trainer.points.variation import drawn_offers, varied_grid, varied_units
from gridshed_trainer.study.settings import PointSettings


@dataclass(frozen=True)
class Series:
    values: Floats  # by hour and column; NaN where the hour has a fault
    shares: Shares

    def at(self, hour: int) -> Floats:
        return self.shares.of(self.values[hour])


@dataclass(frozen=True)
class Record:
    """What the tables say of each hour."""

    case: Case
    loads: Series
    generation: Series | None
    commitment: Series | None

    def case_at(self, hour: int) -> Case:
        buses, units = self.case.buses, self.case.generators
        pd_mw = np.where(self.loads.shares.listed, self.loads.at(hour), buses.pd_mw)
        factors = np.divide(pd_mw, buses.pd_mw, out=np.ones(len(buses)), where=buses.pd_mw != 0)
        case = replace(self.case, buses=replace(buses, pd_mw=pd_mw, qd_mvar=buses.qd_mvar * factors))
        running, pg_mw = units.in_service, units.pg_mw * units.in_service
        if generation := self.generation:
            pg_mw = np.where(generation.shares.listed, generation.at(hour), pg_mw)
            running = running & ~generation.shares.listed
        if commitment := self.commitment:
            on = commitment.values[hour, commitment.shares.column] > 0
            running = np.where(commitment.shares.listed, on, running) & buses.in_service[units.bus]
        # Production cost models leave condensers uncommitted, since they know no reactive power.
        running = running | (units.in_service & condensers(case))
        if generation is None:
            return with_running(case, running)
        return with_outputs(case, pg_mw, running | (generation.shares.listed & (pg_mw != 0)))


@dataclass(frozen=True)
class HourlyPoints:
    record: Record
    clock: Clock
    groups: Indices
    places: tuple[str, ...]  # the file and line of each hour
    faults: Mapping[int, tuple[str, str]]  # by hour: the place of the fault, and its cause
    settings: PointSettings
    scheduler: Scheduler
    adjuster: Adjuster

    @property
    def description(self) -> str:
        source = "load and generation" if self.record.generation else "load, each dispatched anew"
        words = (
            f"{self.count} hours of recorded {source}, from {self.clock.label(0)} to {self.clock.label(-1)}"
        )
        redispatched = self.record.generation and self.settings.redispatch
        return words + (", redispatched where a limit is broken with no outage" if redispatched else "")

    @property
    def count(self) -> int:
        return len(self.clock)

    @property
    def content(self) -> tuple[object, ...]:
        record = self.record
        tables = record.loads, record.generation, record.commitment
        return (
            tables,
            record.case.resources,
            self.groups,
            tuple(sorted(self.faults)),
            self.settings.redispatch,
        )

    def group(self, index: int) -> int:
        return int(self.groups[index])

    def find(self, name: str) -> int:
        return self.clock.find(name)

    def point(self, index: int) -> OperatingPoint:
        return self._dispatched(*self._recorded(index), None)

    def varied(self, index: int, rng: np.random.Generator) -> OperatingPoint:
        name, case = varied_grid(*self._recorded(index), self.settings, rng)
        if self.record.generation is None:
            return self._dispatched(name, case, drawn_offers(case, self.settings, rng))
        nameplate = self.record.case
        case = varied_units(case, nameplate, nameplate.generators.in_service, self.settings, rng)
        return self._dispatched(name, case, None)

    def _recorded(self, index: int) -> tuple[str, Case]:
        place, cause = self.faults.get(index, (self.places[index], ""))
        name = f"{self.clock.label(index)} ({place})"
        if cause:
            raise PointError(name, cause)
        return name, self.record.case_at(index)

    def _dispatched(self, name: str, case: Case, offers: Floats | None) -> OperatingPoint:
        if generation := self.record.generation:
            startable = self.record.case.generators.in_service
            return self.adjuster.adjust(name, case, startable, first=~generation.shares.listed)
        try:
            return OperatingPoint(name, *self.scheduler.schedule(case, offers))
        except DispatchError as error:
            raise PointError.of_dispatch(name, error) from None
