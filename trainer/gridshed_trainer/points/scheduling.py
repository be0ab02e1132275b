"""The commitment and dispatch for a point of which only the load is known."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.grid.case import Case
from gridshed_trainer.grid.state import Dispatch
from gridshed_trainer.ols.dispatch import Dispatcher, DispatchError
from gridshed_trainer.points.balance import balanced, with_offers
from gridshed_trainer.points.units import committed, weather_bound, with_outputs
from gridshed_trainer.study.settings import DispatchMargins

# Units are stopped until their Pmin is this share of the load. The second gives the lines more room.
_LEAST_SHARES = (0.9, 0.65)
_MOST_SHARE = 1.1  # of the load, in Pmax that must stay


@dataclass(frozen=True)
class Scheduler:
    case: Case
    margins: DispatchMargins | None  # None for `dispatch: case`

    def __reduce__(self) -> tuple[type["Scheduler"], tuple[object, ...]]:
        return Scheduler, (self.case, self.margins)  # each worker builds its own solver

    def schedule(self, case: Case, offers: Floats | None = None) -> tuple[Case, Dispatch]:
        """`offers` scale each unit's cost. Raises DispatchError."""
        units = case.generators
        # Nothing says what is available at another hour, so a weather-bound unit has what the file shows.
        kept_mw = np.where(
            weather_bound(case), units.pg_mw, np.clip(units.pg_mw, units.pmin_mw, units.pmax_mw)
        )
        case, none = with_outputs(case, kept_mw, units.in_service), np.zeros(len(units), dtype=bool)
        most = committed(case, none, _LEAST_SHARES[0], _MOST_SHARE, offers)
        try:
            return self._dispatched(most, offers)
        except DispatchError:
            fewer = committed(most, none, _LEAST_SHARES[1], _MOST_SHARE, offers)
            if fewer is not most:
                with suppress(DispatchError):
                    return self._dispatched(fewer, offers)
            raise

    def _dispatched(self, case: Case, offers: Floats | None) -> tuple[Case, Dispatch]:
        if self.margins:
            return case, self._dispatcher.dispatch(case, offers)
        return case, balanced(case if offers is None else with_offers(case, offers))[0]

    @cached_property
    def _dispatcher(self) -> Dispatcher:
        assert self.margins
        return Dispatcher(self.case, self.margins.line, self.margins.voltage_margin_pu)
