"""When the agents' actions have all arrived, so that their effect on this bus can be measured.

No agent knows how late the others' actuators are, or how many rounds they need. So from an event on, all
change is put down to the agents, until the bus's signals have come to rest.
"""

import math

from gridshed_agent.core.decision import Decider
from gridshed_agent.core.signals import Floats

_LOOK_EVERY_S = 1.0
_MOST_SPANS = 6  # from the last known action; signals that never rest must not hold the load off for ever


class ReliefTimer:
    def __init__(self, span_s: float) -> None:
        self._span_s = span_s
        self.due_s = -math.inf
        self.state: Floats | None = None  # at the last look
        self._until_s = self._latest_s = math.inf  # after a restart, the wait begins anew

    def expect(self, now_s: float) -> None:
        """Somebody has acted, or may be about to."""
        self._until_s, self._latest_s = now_s + self._span_s, now_s + _MOST_SPANS * self._span_s

    def is_over(self, now_s: float, decider: Decider, present: Floats) -> bool:
        """From `due_s` on, with a steady state. Moving by less than a trigger a look is drift."""
        moved = self.state is None or decider.triggered(self.state, present)
        if self._until_s == math.inf:
            self.expect(now_s)
        elif moved:
            self._until_s = min(now_s + self._span_s, self._latest_s)
        self.state, self.due_s = present, now_s + _LOOK_EVERY_S
        return now_s >= self._until_s
