"""One event's readings: which of them count, how long to wait for them, and the step that they show."""

import math
from dataclasses import dataclass

import numpy as np

from gridshed_agent.core.cadence import LONGEST_PERIOD_S
from gridshed_agent.core.decision import Decider, Reason
from gridshed_agent.core.movement import Triggers
from gridshed_agent.core.signals import Floats
from gridshed_agent.core.timing import Timing
from gridshed_agent.core.trail import Jump, Trail
from gridshed_agent.core.window import Window

_JITTER = 0.1  # of a meter's period
# Of the step so far. A smaller jump is put down to agents that have acted already.
_OWN_SHARE = 0.4
# A step that has shrunk to this share of its first size is gone: the line has been reclosed.
_BACK_SHARE = 0.15
_SHOWN_SHARE, _SIZEABLE = 0.4, 5.0  # the second in triggers
_ENOUGH = 0.65  # of the long window
_MOST_RESTARTS = 3
_EARLY_S = 0.1


@dataclass(frozen=True)
class Step:
    onset_s: float
    pre: Floats
    post: Floats
    swinging: bool = False  # the window stayed open
    unsettled: bool = False  # and its readings gave no level
    ambient: bool = False  # it is within the triggers in force


class Measurement:
    """A further step before the decision starts the window anew, and both are decided as one."""

    def __init__(
        self,
        decider: Decider,
        timing: Timing,
        onset_s: float,
        pre: Floats,
        triggers: Triggers,
        periods_s: Floats,
    ) -> None:
        self._decider, self._timing, self._triggers = decider, timing, triggers
        self.onset_s, self.pre = onset_s, pre
        self._too_slow = periods_s > LONGEST_PERIOD_S
        self._periods_s = np.minimum(periods_s, LONGEST_PERIOD_S)
        self.period_s = float(self._periods_s.max())
        self._is_slow = self.period_s > 0.6 * timing.window_s  # too slow to show whether a window is flat
        self._from_s, self._restarts = onset_s, 0  # the last step
        self._rows: list[tuple[float, Floats, Floats | None]] = []
        self.size = 0.0  # in triggers: the largest that a first window has shown
        self.covered_s = math.inf  # jumps after this time have no part in the step

    @property
    def first_end_s(self) -> float:
        return self._from_s + self._timing.settle_s + self._timing.window_s

    @property
    def late_end_s(self) -> float:
        """A meter's first mean that lies wholly after the step comes within two of its periods."""
        return max(self.first_end_s + self._timing.swing_s, self._from_s + (2 + _JITTER) * self.period_s)

    def add(self, now_s: float, snapshot: Floats, taken_s: Floats | None) -> None:
        self._rows.append((now_s, snapshot.copy(), None if taken_s is None else taken_s.copy()))

    def first_step(self, trail: Trail) -> Step | None:
        """At `first_end_s`. None if the window must stay open."""
        window, self.covered_s = self._window(self.first_end_s), self.first_end_s
        post = window.post()
        if sound := bool(self._decider.plausible(post).all()):
            self.size = max(self.size, trail.size(post - self.pre))
        if self.late_end_s > self.first_end_s:
            if self._is_slow or window.awaits_a_reading():
                return None
            if sound and self._timing.swing_s and not window.is_flat(self.pre):
                return None
        return self._step(post, trail)

    def late_step(self, trail: Trail, periods_s: Floats) -> Step | None:
        """At `late_end_s`. None if the window has begun anew. The periods may have been learnt meanwhile."""
        end_s, (restart_s, cut_s) = self.late_end_s, self._further_step(trail)
        if restart_s is not None and self._restarts < _MOST_RESTARTS:
            self._from_s, self._restarts = restart_s, self._restarts + 1
            self._rows = [row for row in self._rows if row[0] >= restart_s]
            return None
        self.covered_s = end_s = min(end_s, cut_s)
        window = self._window(end_s)
        post = np.where(self._too_slow, np.nan, window.post(end_s - self._timing.window_s - periods_s))
        if not self._decider.plausible(post).all():
            return Step(self.onset_s, self.pre, post, swinging=True)
        # No agent acts before the end of the first window.
        settled = None if restart_s else window.settled(self.pre, self._from_s, self.first_end_s)
        if settled is None:
            return Step(self.onset_s, self.pre, post, swinging=True, unsettled=True)
        return self._step(settled, trail, swinging=True)

    def _step(self, post: Floats, trail: Trail, swinging: bool = False) -> Step:
        if not self._decider.plausible(post).all():
            return Step(self.onset_s, self.pre, post, swinging)
        size = trail.size(post - self.pre)
        is_back = bool(self._restarts) and size < _BACK_SHARE * self.size
        self.size = max(self.size, size)
        # An outage is small too beside a fault that was cleared late, and has not gone for that.
        is_back = is_back and not trail.switches_a_line(Jump(self.onset_s, size, self.pre, post))
        if is_back and self._decider.decide(self.pre, post).reason is Reason.ACT:
            return Step(self.onset_s, self.pre, post, swinging, unsettled=True)
        ambient = is_back or bool(self._triggers.excess(post - self.pre).max() <= 1)
        return Step(self.onset_s, self.pre, post, swinging, ambient=ambient)

    def _window(self, until_s: float) -> Window:
        wait_s = np.maximum(self._timing.settle_s, (1 - _JITTER) * self._periods_s)
        window = Window(self._decider, self._from_s + wait_s, self._triggers)
        for row in self._rows:
            if self._from_s + self._timing.settle_s <= row[0] < until_s:
                window.add(*row)
        return window

    def _further_step(self, trail: Trail) -> tuple[float | None, float]:
        """When the window must begin anew, if at all, and when it must end at the latest."""
        if self._is_slow:
            return self._shown_late_s(trail), math.inf
        jumps = trail.jumps(self._from_s + self._timing.settle_s)
        # The first swings look like jumps, and readings from so early have next to no weight anyway.
        early_s, least = self.first_end_s + _EARLY_S, _OWN_SHARE * self.size
        large = [j for j in jumps if (j.at_s > early_s and j.size > least) or trail.switches_a_line(j)]
        enough_s = self._from_s + _ENOUGH * (self.late_end_s - self._from_s)
        if large and large[0].at_s > enough_s and not any(self._takes_back(j, trail) for j in large):
            return None, large[0].at_s - 0.2
        return large[-1].at_s if large else None, math.inf

    def _takes_back(self, jump: Jump, trail: Trail) -> bool:
        return trail.size(jump.after - self.pre) < trail.size(jump.before - self.pre) / 2

    def _shown_late_s(self, trail: Trail) -> float | None:
        """Slow meters show no jumps, but they do show a line that recloses, and a step that came late."""
        ends = self._window(self.late_end_s).first_and_last()
        first, last = (trail.size(x - self.pre) for x in ends)
        if last < first and trail.switches_a_line(Jump(self.late_end_s, last, *ends)):
            return self.late_end_s
        if not (first < _SHOWN_SHARE * last and last > _SIZEABLE):
            return None
        later = (row[:2] for row in self._rows if row[0] > self._from_s + self.period_s)
        return next((at_s for at_s, x in later if trail.size(x - self.pre) > _SHOWN_SHARE * last), None)
