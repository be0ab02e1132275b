"""Coarse clocks. A time that comes again is no repeat while the sender's clock cannot yet have ticked."""

from collections import deque
from itertools import pairwise

_ROUND_S = (1.0, 0.5, 0.25, 0.1, 0.05)
_ROUNDING_S = 2e-6  # of a Unix time in a float, and of one written in microseconds
_LONGEST_S = 60.0
_JITTER, _JITTER_S = 1.5, 0.1


def round_tick_s(ts: float) -> float:
    """The tick that a round time suggests; 0 for any other."""
    fraction = ts % 1
    return next((tick for tick in _ROUND_S if (fraction + _ROUNDING_S) % tick < 2 * _ROUNDING_S), 0.0)


class Ticks:
    """For one signal. Any other tick shows as three evenly spaced times, each with several values."""

    def __init__(self) -> None:
        self.learnt_s = 0.0
        self._stood: deque[float] = deque(maxlen=3)

    def admits(self, ts: float, standing_s: float, changed: bool) -> bool:
        """For a time that first came `standing_s` ago. A clock that has stopped is refused after one tick."""
        if changed and ts not in self._stood:
            self._stood.append(ts)
            steps_s = sorted(later - earlier for earlier, later in pairwise(self._stood))
            if len(steps_s) > 1 and 0 < steps_s[0] <= _LONGEST_S and steps_s[1] <= _longest_s(steps_s[0]):
                self.learnt_s = steps_s[0]
        tick_s = max(self.learnt_s, round_tick_s(ts))
        return tick_s > 0 and standing_s <= _longest_s(tick_s)


def _longest_s(tick_s: float) -> float:
    return _JITTER * tick_s + _JITTER_S
