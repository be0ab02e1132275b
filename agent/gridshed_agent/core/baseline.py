"""The rolling state before an event, and the test for a step away from it."""

import math
from collections import deque

import numpy as np

from gridshed_agent.core.decision import Decider
from gridshed_agent.core.movement import Triggers, triggers_of
from gridshed_agent.core.signals import Floats
from gridshed_agent.core.timing import Timing

# Frames are summed in blocks, so that a quiet frame costs one addition and the mean is renewed rarely.
_BLOCKS_IN_PRE = 4
# In triggers. A ramp has come this far before it passes the trigger, and is then no further on than this.
_RAMP_BEFORE, _RAMP_SINCE = 1 / 3, 1.5


class Baseline:
    """`pre` is the mean of quiet frames at least `pre_gap_s` old.

    The gap keeps out the start of an event: its first small frames, and what fast sources show of it
    before a slow one reports the step.
    """

    def __init__(self, decider: Decider, timing: Timing) -> None:
        self._decider, self._timing = decider, timing
        self.triggers = triggers_of(decider)
        self._all_inside = np.ones(len(decider.names), dtype=np.bool_).tobytes()
        self._young: deque[tuple[float, Floats]] = deque()  # when a block closed, and its mean
        self._old: deque[Floats] = deque(maxlen=_BLOCKS_IN_PRE)
        self._outside_since: Floats | None = None
        self.restart(-math.inf, np.full(len(decider.names), np.nan))

    @property
    def ready(self) -> bool:
        """Whether the signals have been steady for long enough to trust `pre`."""
        return bool(self._old)

    def use(self, decider: Decider) -> None:
        """Another model of the same signals. What has been learnt stays."""
        self._decider = decider
        self.set_triggers(triggers_of(decider))

    def set_triggers(self, triggers: Triggers) -> None:
        self.triggers = triggers
        self._centre(self.pre)

    def restart(self, now_s: float, snapshot: Floats) -> None:
        self._young.clear()
        self._old.clear()
        self._outside_since = None
        self._open_block(now_s)
        self._centre(snapshot.copy())

    def absorb(self, now_s: float, snapshot: Floats) -> bool:
        """Take in a snapshot if it is quiet: complete, plausible and within the trigger of `pre`."""
        # Comparing bytes is several times faster than ndarray.all().
        inside = ((snapshot >= self._low) & (snapshot <= self._high)).tobytes() == self._all_inside
        if not (inside or (self.triggers.has_pattern and self._follows_pattern(snapshot))):
            return False
        self._outside_since = None
        self._sum += snapshot
        self._count += 1
        if now_s >= self._block_end_s:
            self._close_block(now_s)
        return True

    def onset(self, now_s: float, snapshot: Floats, taken_s: Floats | None) -> float | None:
        """For a plausible snapshot that is not quiet: when the step began, once a later reading repeats it.

        Going by when readings were taken, a slow source's one outlier does not confirm itself.
        """
        outside = self.triggers.excess(snapshot - self.pre) > 1
        earlier = np.inf if self._outside_since is None else self._outside_since
        since = self._outside_since = np.where(outside, np.minimum(earlier, now_s), np.inf)
        confirmed = (now_s if taken_s is None else taken_s) >= since + self._timing.confirm_s
        return float(since[confirmed].min()) if confirmed.any() else None

    def follow_ramp(self, now_s: float, snapshot: Floats) -> bool:
        """After an `onset`: if every signal that passed its trigger crept up to it, move `pre` along.

        An outage comes at once. A ramp passes the trigger only because `pre` lags behind it.
        """
        total, count = self._sum, self._count
        if count < 2 and self._young:
            total, count = total + self._young[-1][1], count + 1
        if not count:
            return False
        recent, trigger = total / count, self.triggers.own
        was, now = self.triggers.remainder(np.array((recent, snapshot)) - self.pre)
        crept = (was * np.sign(now) > _RAMP_BEFORE * trigger) & (np.abs(now - was) < _RAMP_SINCE * trigger)
        if not crept[np.abs(now) > trigger].all():
            return False
        self.restart(now_s, snapshot)
        self._old.append(self.pre)
        return True

    def _follows_pattern(self, snapshot: Floats) -> bool:
        if self._decider.plausible(snapshot).tobytes() != self._all_inside:
            return False
        return (self.triggers.excess(snapshot - self.pre) <= 1).tobytes() == self._all_inside

    def _open_block(self, now_s: float) -> None:
        self._sum = np.zeros(len(self._decider.names))
        self._count = 0
        self.block_opened_s = now_s
        self._block_end_s = now_s + self._timing.pre_s / _BLOCKS_IN_PRE

    def _close_block(self, now_s: float) -> None:
        self._young.append((now_s, self._sum / self._count))
        self._open_block(now_s)
        while self._young[0][0] <= now_s - self._timing.pre_gap_s:
            self._old.append(self._young.popleft()[1])
        if self._old:
            first, *others = self._old
            self._centre(sum(others, first) / len(self._old))

    def _centre(self, pre: Floats) -> None:
        self.pre = pre
        self._low = np.maximum(pre - self.triggers.own, self._decider.low)
        self._high = np.minimum(pre + self.triggers.own, self._decider.high)
