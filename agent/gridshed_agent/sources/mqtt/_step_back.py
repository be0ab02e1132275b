"""Tells a sender's clock that went back by up to a second, as at a leap, from late messages."""

import math

from gridshed_agent.sources.mqtt._ticks import round_tick_s

_LARGEST_S = 1.25  # with jitter
_PROOF_S, _JITTER_S = 0.2, 0.1
_PAUSE_S = 60.0  # so that a loop of old messages is not followed


class StepBack:
    """For one signal. Late messages come in a burst or among new ones; after a step, all keep their pace."""

    def __init__(self) -> None:
        self._newest_ts, self._stepped_s = math.nan, -math.inf
        self._first: tuple[float, float] | None = None  # of the older times since: it, and when it came

    def note_used(self, ts: float) -> None:
        self._newest_ts, self._first = ts, None

    def is_proven(self, ts: float, now_s: float) -> bool:
        """For a time that was refused."""
        if not 0 <= self._newest_ts - ts <= _LARGEST_S or now_s - self._stepped_s < _PAUSE_S:
            self._first = None
            return False
        if self._first:
            first_ts, first_s = self._first
            tick_s = min(round_tick_s(ts), round_tick_s(first_ts))
            if abs((ts - first_ts) - (now_s - first_s)) <= _JITTER_S + tick_s:
                if now_s - first_s < _PROOF_S:
                    return False
                self._stepped_s = now_s
                return True
        self._first = (ts, now_s) if ts < self._newest_ts else None
        return False
