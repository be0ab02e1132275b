"""How long the signals have rested, and whether that is long enough to arm on."""

import math

import numpy as np

from gridshed_agent.core.baseline import Baseline
from gridshed_agent.core.signals import Floats
from gridshed_agent.core.timing import Timing

_STEADY_PERIODS = 1.5  # of the slowest meter


class Rest:
    def __init__(self, baseline: Baseline, timing: Timing) -> None:
        self._baseline, self._timing = baseline, timing
        self.since_s = -math.inf  # when the learning of the present state began
        self.accepted_since_s = -math.inf  # the same, of the last state that the agent armed on
        self.due_s = -math.inf  # by then, signals that rest have given a state before
        self._least_s = 0.0

    def restart(self, now_s: float, snapshot: Floats) -> None:
        self._baseline.restart(now_s, snapshot)
        self.since_s = now_s

    def forget(self, now_s: float) -> None:
        """The state before holds no longer. The next sound snapshot begins a new one."""
        self._baseline.restart(now_s, np.full(len(self._baseline.pre), np.nan))
        self.due_s = now_s + self._timing.pre_gap_s + self._timing.pre_s / 2

    def end_event(self, now_s: float, swinging: bool) -> None:
        self.forget(now_s)
        # The crest of a slow swing looks steady for a moment, and must not become the state before.
        self._least_s = self._timing.swing_s if swinging else 0.0

    def has_lasted(self, now_s: float, period_s: float) -> bool:
        return self._baseline.ready and now_s >= self.since_s + max(self._least_s, _STEADY_PERIODS * period_s)

    def accept(self) -> None:
        self._least_s, self.accepted_since_s = 0.0, self.since_s
