"""Whether the agent has its signals in sight: the last sound snapshot, and the alarms for bad ones."""

import math

import numpy as np

from gridshed_agent.core.decision import Reason
from gridshed_agent.core.signals import Floats


class Sight:
    def __init__(self, dropout_s: float, unknown: Floats) -> None:
        self._dropout_s = dropout_s
        self.sound_s = -math.inf  # of the last snapshot with every signal present and plausible
        self.last_sound = unknown  # kept only while the signals do not rest
        self.bad_data_until: dict[str, float] = {}  # by reason

    def is_lost(self, now_s: float) -> bool:
        return now_s - self.sound_s > self._dropout_s

    def note_sound(self, now_s: float, snapshot: Floats) -> None:
        self.sound_s, self.last_sound = now_s, snapshot.copy()

    def note_bad(self, now_s: float, snapshot: Floats, taken_s: Floats | None, period_s: float) -> None:
        """`period_s` is that of the slowest meter."""
        if taken_s is not None:
            # A signal that has gone stale was out of sight from its last reading on.
            self.sound_s = min(self.sound_s, float(taken_s.min()) + period_s)
        reason = Reason.MISSING_SIGNAL if np.isnan(snapshot).any() else Reason.IMPLAUSIBLE_SIGNAL
        # The alarm outlasts the frame, so that a flickering signal gives one alarm.
        self.bad_data_until[reason] = now_s + self._dropout_s / 2
