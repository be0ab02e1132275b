"""The commitment and dispatch for a point of which only the load is known."""

from dataclasses import dataclass
from functools import cached_property

from gridshed_agent.core.signals import Floats
from gridshed_trainer.grid.case import Case
from gridshed_trainer.grid.state import Dispatch
from gridshed_trainer.ols.dispatch import Dispatcher
from gridshed_trainer.study.settings import DispatchMargins


@dataclass(frozen=True)
class Scheduler:
    case: Case
    margins: DispatchMargins | None  # None for `dispatch: case`

    def __reduce__(self) -> tuple[type["Scheduler"], tuple[object, ...]]:
        return Scheduler, (self.case, self.margins)  # each worker builds its own solver

    def schedule(self, case: Case, offers: Floats | None = None) -> tuple[Case, Dispatch]:
        """`offers` scale each unit's cost. Raises DispatchError."""
        return case, self._dispatcher.dispatch(case, offers)

    @cached_property
    def _dispatcher(self) -> Dispatcher:
        margins = self.margins or DispatchMargins()
        return Dispatcher(self.case, margins.line, margins.voltage_margin_pu)
