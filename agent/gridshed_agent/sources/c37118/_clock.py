"""What a stream says of its own time: the bounds of its error, and leap seconds."""

import math

from gridshed_agent.sources._leaps import LATE_S, at_turn_of_month

# FRACSEC's top byte: these flags, and in the low four bits the quality of the sender's clock.
_LEAP_DELETES, _LEAP_OCCURRED, _LEAP_PENDING = 0x40, 0x20, 0x10
_WORST_CLOCK_CODE, _UNKNOWN_PMU_CODE = 11, 7
_UNLOCKED = 0x30  # in STAT: for 10 s or more
_JITTER_S = 0.25


def frame_error_s(quality: int) -> float:
    """Code 0 is a locked clock, 1 to 11 are within 1 ns to 10 s, and 15 is a fault."""
    code = quality & 0xF
    return 0.0 if not code else float(f"1e{code - 10}") if code <= _WORST_CLOCK_CODE else math.inf


def pmu_error_s(status: int) -> float:
    """STAT bits 8 to 6: 1 to 6 are within 100 ns to 10 ms. A PMU of the 2005 edition sends 0."""
    if not (code := status >> 6 & 7):
        return math.inf if status & _UNLOCKED else 0.0
    return math.inf if code == _UNKNOWN_PMU_CODE else float(f"1e{code - 8}")


def leap_slack_s(ts: float, quality: int) -> float:
    """Around a leap, the host's clock and the stream's need not take it at the same moment."""
    return 1.0 if quality & (_LEAP_OCCURRED | _LEAP_PENDING) or at_turn_of_month(ts) else 0.0


class LeapWatch:
    """Tells the second that an inserted leap repeats from old data."""

    def __init__(self) -> None:
        self._newest_ts = self._arrived_s = math.nan
        self._announced_s = self._leapt_s = -math.inf
        self._quality: int | None = None

    def begins_repeat(self, ts: float, quality: int, now_s: float) -> bool:
        """True for the first frame of the repeated second, once a leap."""
        # `occurred` stands for a day, so only its rise is news.
        rose = self._quality is not None and quality & ~self._quality & _LEAP_OCCURRED
        if (rose or quality & _LEAP_PENDING) and not quality & _LEAP_DELETES:
            self._announced_s = now_s
        self._quality = quality
        if not ts <= self._newest_ts or now_s - self._leapt_s < 2 * LATE_S:
            return False
        # With the second put back, the frame follows the last by no more than the time that has passed.
        follows = 0 < ts + 1 - self._newest_ts <= now_s - self._arrived_s + _JITTER_S
        if not (follows and (now_s - self._announced_s < LATE_S or at_turn_of_month(ts))):
            return False
        self._leapt_s = now_s
        return True

    def note_used(self, ts: float, now_s: float) -> None:
        self._newest_ts, self._arrived_s = ts, now_s
