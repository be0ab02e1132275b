"""Actuators that need a power flow for each order, and none for the frames of the units' lag."""

from dataclasses import replace

from gridshed_agent.core.signals import Floats
from gridshed_trainer.evaluation.actuators import Actuators
from gridshed_trainer.grid.state import State

_MOVING = ("vm_pu", "va_rad", "freq_hz", "pg_mw", "qg_mvar", "from_mva", "to_mva")


class GlidingActuators(Actuators):
    """All units have the same lag, so their outputs move along a straight line, and the state is taken to.

    The state that it ends in, by which a trial is judged, is a power flow.
    """

    _latest: tuple[bytes, State] | None = None

    def _present(self, dropped: bool) -> State:
        if dropped:
            return super()._present(dropped)
        end = self._solve(self._followed_mw, self._dropped_mw)
        was_mw, left_mw = self._solved_mw - self._followed_mw, self._moved_mw - self._followed_mw
        left = float(left_mw @ was_mw) / (float(was_mw @ was_mw) or 1.0)
        ends = {name: (getattr(end, name), getattr(self.state, name)) for name in _MOVING}
        return replace(end, **{name: to + left * (start - to) for name, (to, start) in ends.items()})

    def _solve(self, reserve_mw: Floats, shed_mw: Floats) -> State:
        key = reserve_mw.tobytes() + shed_mw.tobytes() + str(self._sample.contingency).encode()
        if self._latest is None or self._latest[0] != key:
            self._latest = key, super()._solve(reserve_mw, shed_mw)
        return self._latest[1]
