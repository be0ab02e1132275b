"""Each signal's real period. A panel meter renews its value now and then, and repeats it at every poll."""

import math
from collections import deque
from collections.abc import Sequence
from statistics import fmean, median

import numpy as np

from gridshed_agent.core.signals import Floats

# A signal that changes more often than this is taken as continuous.
_FAST_S = 0.15
# The correction holds a round every 5 s, and must see the last one's effect by then. This is 2 s and jitter.
LONGEST_PERIOD_S = 2.2
_FEWEST_GAPS, _KEPT_GAPS = 3, 8
_JITTER = 0.2  # of a period
_SHORT_S = 0.4  # under this, the polls' own rhythm hides the meter's
# A value that has stood for this many periods was renewed, and came out the same.
_STANDING = 1.5
_STEP = 4.0  # in triggers. A larger change has the rhythm of the grid's events, and not that of the meter.


def period_of(gaps_s: Sequence[float]) -> float:
    """From the times between changes of the value; 0 if they show no period.

    A coarse meter often renews to the same value, so a gap may be any whole number of periods.
    """
    if len(gaps_s) < _FEWEST_GAPS:
        return 0.0
    # A poll that comes late shortens the gap after it.
    shortest_s = sorted(gaps_s)[len(gaps_s) > 2 * _FEWEST_GAPS]
    if shortest_s < _SHORT_S:
        return min(fmean(gaps_s), 2 * shortest_s)
    period_s = median(gap_s for gap_s in gaps_s if gap_s < 1.5 * shortest_s)
    odd = sum(abs(gap_s / period_s - round(gap_s / period_s)) > _JITTER for gap_s in gaps_s)
    single = sum(gap_s < 1.5 * shortest_s for gap_s in gaps_s)
    # A coarse value that is read often changes at random times, and a few of those may fit a period.
    return period_s if odd <= 2 * (len(gaps_s) // _KEPT_GAPS) and single >= _FEWEST_GAPS else 0.0


class Cadence:
    """Call `note` with every sound snapshot."""

    def __init__(self, trigger: Floats, known_s: Sequence[float] = ()) -> None:
        """`known_s` are periods that hold until the signals show others."""
        self._trigger, signals = trigger, len(trigger)
        self._last = np.full(signals, np.nan)
        self._all_changed = np.ones(signals, dtype=np.bool_).tobytes()
        self._changed_s = np.full(signals, -np.inf)
        self._noted_s = -math.inf
        self._all_fast = False  # every signal changed at `_noted_s`, and `_changed_s` may be older
        self._known_s = [period_s * (period_s > _FAST_S) for period_s in known_s] or [0.0] * signals
        self._gaps_s = [deque([gap_s] * _KEPT_GAPS if gap_s else (), _KEPT_GAPS) for gap_s in self._known_s]
        # An instrument's value goes both ways. One that does not may be a simulator's ramp, in stages.
        self._directions: list[set[bool]] = [set() for _ in range(signals)]
        self.periods_s: Floats = np.array(self._known_s, float)
        self.slowest_s = float(self.periods_s.max())
        self._has_gaps = bool(self.slowest_s)

    def note(self, now_s: float, snapshot: Floats, taken_s: Floats | None) -> None:
        changed = snapshot != self._last
        all_changed = changed.tobytes() == self._all_changed
        if self._all_fast and all_changed and now_s - self._noted_s <= _FAST_S:
            self._last[:], self._noted_s = snapshot, now_s
            return
        if self._noted_s == -math.inf:  # the first values may have stood for any time
            self._last[:], self._noted_s = snapshot, now_s
            return
        if self._all_fast:
            self._changed_s.fill(self._noted_s)
        at_s = now_s if taken_s is None else taken_s
        gaps_s = at_s - self._changed_s
        np.copyto(self._changed_s, at_s, where=changed)
        telling = changed if self._has_gaps else changed & (gaps_s > _FAST_S)
        if np.count_nonzero(telling):
            changes = (snapshot - self._last) / self._trigger
            self._learn(np.flatnonzero(telling).tolist(), gaps_s.tolist(), changes.tolist())
        self._last[:] = snapshot
        self._all_fast, self._noted_s = all_changed and not self._has_gaps, now_s

    @property
    def shows_pauses(self) -> bool:
        """Whether some signal is slow, or may turn out to be."""
        return self._has_gaps

    def renewed_s(self, now_s: float, taken_s: Floats | None) -> Floats | None:
        """`taken_s`, but with a repeated poll dated back to the one that first showed its value."""
        if not self.slowest_s:
            return taken_s
        polled_s = now_s if taken_s is None else taken_s
        repeats = polled_s - self._changed_s < _STANDING * self.periods_s
        return np.where(repeats, self._changed_s, polled_s)

    def _learn(self, places: list[int], gaps_s: list[float], changes: list[float]) -> None:
        for place in places:
            kept, gap_s = self._gaps_s[place], gaps_s[place]
            if len(kept) >= _FEWEST_GAPS and gap_s > _KEPT_GAPS * max(kept):
                kept.clear()
                self.periods_s[place] = self._known_s[place]
            elif _FAST_S < gap_s < math.inf and abs(changes[place]) < _STEP:
                kept.append(gap_s)
                self._directions[place].add(changes[place] > 0)
                if len(kept) >= _FEWEST_GAPS and len(self._directions[place]) > 1:
                    self.periods_s[place] = period_of(kept) or self._known_s[place]
            elif gap_s <= _FAST_S:
                # Polls that come in a burst give one short gap. A continuous signal gives many.
                if kept:
                    kept.popleft()
                if len(kept) < _FEWEST_GAPS:
                    self.periods_s[place] = self._known_s[place] = 0.0
        self.slowest_s = max(self.periods_s.tolist())
        self._has_gaps = bool(self.slowest_s) or any(self._gaps_s)
