"""The steps that the agents' own actions cause, and how an outage is told from them."""

import math

from gridshed_agent.core.measuring import Measurement
from gridshed_agent.core.missed import MissedStep
from gridshed_agent.core.timing import Timing
from gridshed_agent.core.trail import Jump, Trail

_HARMLESS_SHARE = 0.5
_UNFELT, _FAR_BEYOND = 0.5, 20.0  # a step of the frequency alone leaves less than the first


class ExpectedActions:
    """Until `until_s`, a jump of up to `size` triggers is put down to the agents."""

    def __init__(self, trail: Trail, missed: MissedStep, timing: Timing) -> None:
        self._trail, self._missed, self._timing = trail, missed, timing
        self.until_s, self.size = -math.inf, 0.0
        self._released_s = -math.inf  # the last reset or stage of restoration
        self._judged_s = -math.inf  # jumps up to this time have been dealt with

    def after_event(self, now_s: float, event: Measurement | None, acted: bool) -> None:
        """The agents' actions take back a part of the step, and are seldom larger than it."""
        if event:
            self.size = event.size * (1.0 if acted else _HARMLESS_SHARE)
            self._judged_s = event.covered_s - 0.2
        self.until_s = now_s + (self._timing.own_action_s if acted else self._timing.action_s)

    def after_own_step(self, now_s: float, released: bool) -> None:
        self.until_s, self.size, self._judged_s = now_s + self._timing.own_action_s, math.inf, now_s
        if released:
            self._released_s = now_s

    def ignore_jumps_before(self, now_s: float) -> None:
        self._judged_s = now_s

    def have_shown(self, now_s: float, period_s: float) -> bool:
        """A slow meter shows the load that comes back up to a period late."""
        return now_s >= max(self.until_s, self._released_s + self._timing.own_action_s + period_s)

    def find_outage(self, now_s: float, period_s: float, format_version: int) -> Jump | None:
        """The first new jump that the agents do not explain. Each one that they do prolongs the wait."""
        for jump in self._trail.jumps(self._judged_s):
            expected = jump.at_s < self.until_s + period_s + 0.1
            if not expected or self._is_outage(now_s, jump, format_version):
                return jump
            self.until_s = max(self.until_s, jump.at_s + self._timing.action_s)
        self._judged_s = max(self._judged_s, now_s - self._trail.jump_s)
        return None

    def _is_outage(self, now_s: float, jump: Jump, format_version: int) -> bool:
        if self._trail.switches_a_line(jump):
            return True
        if format_version > 1 or self.size < _UNFELT:
            return jump.size > self.size
        # Models of format 1 decide as they always did, but not in silence.
        if jump.size > _FAR_BEYOND * self.size:
            self._missed.found_s = now_s
        return False
