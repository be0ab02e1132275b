"""From recorded outputs, which may come from a model without losses or voltages, to an AC operating point."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.grid.case import Case
from gridshed_trainer.grid.state import State
from gridshed_trainer.ols.dispatch import DispatchError, Redispatcher
from gridshed_trainer.ols.security import flow_mva
from gridshed_trainer.points.point import OperatingPoint, PointError
from gridshed_trainer.points.support import supported
from gridshed_trainer.points.units import committed, islands, with_outputs
from gridshed_trainer.study.settings import DispatchMargins, LimitSettings, StudySettings

RECOMMITTED = "units were started or stopped, to cover the losses and leave the governors room"
SUPPORTED = "units were started to hold up a low voltage"
REDISPATCHED = "outputs and setpoints were moved, to bring lines and voltages within limits"
_UNMENDED = "a line or a voltage is past its limit with no outage, and no redispatch mends that"

# Of the load. Above it, Pmax must cover the losses and leave the governors some room.
_LEAST_SHARE, _MOST_SHARE = 0.98, 1.05


@dataclass(frozen=True)
class Adjuster:
    equipment: Case
    limits: LimitSettings
    margins: DispatchMargins
    max_loading: float | None  # a share of the limit; None for no redispatch

    @classmethod
    def of(cls, settings: StudySettings, equipment: Case) -> "Adjuster":
        wanted, margins = settings.operating_points, settings.dispatch_margins or DispatchMargins()
        return cls(
            equipment, settings.limits, margins, wanted.max_loading if wanted and wanted.redispatch else None
        )

    def __reduce__(self) -> tuple[type["Adjuster"], tuple[object, ...]]:
        return Adjuster, (self.equipment, self.limits, self.margins, self.max_loading)

    def adjust(
        self, name: str, recorded: Case, startable: Flags, first: Flags | None = None
    ) -> OperatingPoint:
        """The units of `first` take up an imbalance before the others. Raises PointError."""
        case = committed(recorded, startable, _LEAST_SHARE, _MOST_SHARE)
        changes = [] if case is recorded else [RECOMMITTED]
        low_pu, high_pu = self._operating_band
        try:
            started, dispatch, state = supported(case, startable & bool(self.max_loading), first, low_pu)
        except DispatchError as error:
            raise PointError.of_dispatch(name, error) from None
        if started is not case:
            case, changes = started, [*changes, SUPPORTED]
        if self._breaks_limits(case, state, low_pu, high_pu):
            try:
                aim_pu = np.clip(state.vm_pu, case.buses.vmin_pu, case.buses.vmax_pu)
                dispatch = self._redispatcher(case).redispatch(self._with_band(case), dispatch, state, aim_pu)
                changes.append(REDISPATCHED)
            except DispatchError:
                if self._breaks_limits(case, state, *self.limits.voltage_pu):
                    raise PointError(name, _UNMENDED) from None
        case = with_outputs(case, dispatch.pg_mw, case.generators.in_service)
        return OperatingPoint(name, case, dispatch, tuple(changes))

    @property
    def _operating_band(self) -> tuple[Floats, Floats]:
        """Halfway from the case's own limits to those that hold after an outage, which needs some room."""
        buses, (low, high) = self.equipment.buses, self.limits.voltage_pu
        return np.maximum((buses.vmin_pu + low) / 2, low), np.minimum((buses.vmax_pu + high) / 2, high)

    def _breaks_limits(
        self, case: Case, state: State, low_pu: Floats | float, high_pu: Floats | float
    ) -> bool:
        if self.max_loading is None:
            return False
        rate_mva = case.branches.rate_mva * self.limits.line
        overloaded = (rate_mva > 0) & (flow_mva(state) > self.max_loading * rate_mva)
        outside = state.energised & ((state.vm_pu < low_pu) | (state.vm_pu > high_pu))
        return bool(overloaded.any() or outside.any())

    def _with_band(self, case: Case) -> Case:
        """The study's band, since recorded voltages often lie on or outside the case's own limits."""
        vmin_pu, vmax_pu = (np.full(len(case.buses), limit) for limit in self.limits.voltage_pu)
        return replace(case, buses=replace(case.buses, vmin_pu=vmin_pu, vmax_pu=vmax_pu))

    def _redispatcher(self, case: Case) -> Redispatcher:
        return self._usual if (islands(case) == islands(self.equipment)).all() else self._new(case)

    @cached_property
    def _usual(self) -> Redispatcher:
        return self._new(self.equipment)

    def _new(self, case: Case) -> Redispatcher:
        assert self.max_loading
        share = min(self.margins.line, 0.99 * self.max_loading * self.limits.line)
        return Redispatcher(self._with_band(case), share, self.margins.voltage_margin_pu)
