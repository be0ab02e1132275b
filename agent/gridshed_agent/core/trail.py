"""The last seconds of signals that do not rest, and the jumps in them.

Swings and ramps are smooth, while a breaker changes the flows at once. So a step shows even where there is no
steady state to compare with: the signals change far more within a moment than they did in those around it.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from gridshed_agent.core.decision import Decider
from gridshed_agent.core.movement import Triggers
from gridshed_agent.core.signals import FREQ, Floats, branch_p, branch_q, branch_row
from gridshed_agent.core.swings import without_spikes
from gridshed_agent.core.taper import tapered_mean

_EVERY_S = 0.095
_KEPT = 64
_LEVEL_S = 3.0
# In triggers. Noise in a dozen signals reaches a third of the first.
LEAST_JUMP, _TIMES_USUAL = 3.0, 4.0
_USUAL_SHARE = 0.7
_JUST_BEFORE, _TIMES_BEFORE = 5, 1.5  # the first in snapshots
_SWITCHED = 5.0  # triggers that a line carries on one side of its breaker's operation


@dataclass(frozen=True)
class Jump:
    at_s: float
    size: float  # in triggers
    before: Floats
    after: Floats


class Trail:
    """It keeps ten snapshots a second. Sizes are lengths in triggers, and leave out the frequency."""

    def __init__(self, decider: Decider) -> None:
        names = decider.names
        self._trigger, self._local = decider.trigger, np.array([name != FREQ for name in names])
        rows = (row for row in dict.fromkeys(map(branch_row, names)) if row)
        pairs = ([x for x in (branch_p(row), branch_q(row)) if x in names] for row in rows)
        self._lines = [[names.index(name) for name in pair] for pair in pairs]
        self._times_s: deque[float] = deque(maxlen=_KEPT)
        self._snapshots: deque[Floats] = deque(maxlen=_KEPT)
        self._changes: deque[float] = deque(maxlen=_KEPT)  # over the last `_lag` snapshots
        self._due_s, self._lag = math.inf, 2

    def begin(self, from_s: float, triggers: Triggers, period_s: float) -> None:
        """Forgets all, and takes snapshots from that time on. `period_s` is that of the slowest meter."""
        for kept in (self._times_s, self._snapshots, self._changes):
            kept.clear()
        self._triggers, self._unit = triggers, self._local / triggers.own
        self._due_s, self._lag = from_s, min(2 + round(0.9 * period_s / _EVERY_S), _KEPT // 3)

    def end(self) -> None:
        self._due_s = math.inf

    @property
    def running(self) -> bool:
        return self._due_s < math.inf

    @property
    def span_s(self) -> float:
        return self._times_s[-1] - self._times_s[0] if self._times_s else 0.0

    @property
    def jump_s(self) -> float:
        """How long a jump takes to show in full."""
        return (2 * self._lag + 1) * _EVERY_S

    @property
    def usual(self) -> float:
        """The change within a moment that most stay under."""
        return _usual([change for change in self._changes if change >= 0])

    def size(self, deviation: Floats) -> float:
        scaled = self._triggers.remainder(deviation) * self._unit
        return math.sqrt(scaled @ scaled)

    def add(self, now_s: float, snapshot: Floats) -> bool:
        """Returns whether the snapshot was kept."""
        if now_s < self._due_s:
            return False
        known = len(self._snapshots) >= self._lag
        self._changes.append(self.size(snapshot - self._snapshots[-self._lag]) if known else -1.0)
        self._times_s.append(now_s)
        self._snapshots.append(snapshot.copy())
        self._due_s = now_s + _EVERY_S
        return True

    def jumps(self, after_s: float) -> list[Jump]:
        """Those later than that time, oldest first. One outlier is none."""
        changes, times_s, found = list(self._changes), self._times_s, list[Jump]()
        place = len(changes)
        while place and times_s[place - 1] > after_s:
            place -= 1
        place = max(place, self._lag)
        while place < len(changes) - 1:
            if (jump := self._jump_at(place, changes)) is None:
                place += 1
            else:
                found.append(jump)
                place += self._lag + 1
        return found

    def switches_a_line(self, jump: Jump) -> bool:
        """No agent's action does that."""
        for places in self._lines:
            flows = [
                float(np.abs(x[places] / self._trigger[places]).max()) for x in (jump.before, jump.after)
            ]
            if min(flows) < 1 and max(flows) > _SWITCHED:
                return True
        return False

    def level_before(self, jump: Jump) -> Floats:
        """The state beneath the movement, since the jump before."""
        earlier = [one.at_s + self._lag * _EVERY_S for one in self.jumps(-math.inf) if one.at_s < jump.at_s]
        from_s, until_s = max((jump.at_s - _LEVEL_S, *earlier)), jump.at_s - (self._lag - 1) * _EVERY_S
        rows = [
            row for at_s, row in zip(self._times_s, self._snapshots, strict=True) if from_s <= at_s < until_s
        ]
        if not rows:
            return jump.before
        signals = zip(np.array(rows).T, self._trigger, strict=True)
        return tapered_mean(np.column_stack([without_spikes(*signal) for signal in signals]))

    def _jump_at(self, place: int, changes: list[float]) -> Jump | None:
        lag = self._lag
        if (least := min(changes[place], changes[place + 1])) <= LEAST_JUMP:
            return None
        size = max(changes[place : place + 2 * lag])
        # A slow meter shows one step over two periods.
        around = changes[lag : max(place - 1, lag)] + changes[place + 2 * lag :]
        # Swings die away, so those just before may be far larger than the usual.
        just_before = changes[max(place - 1 - _JUST_BEFORE, lag) : max(place - 1, lag)]
        if least <= max(_TIMES_USUAL * _usual(around), _TIMES_BEFORE * max(just_before, default=0.0)):
            return None
        after = self._snapshots[min(place + 2 * lag - 3, len(changes) - 1)]
        return Jump(self._times_s[place], size, self._snapshots[place - lag], after)


def _usual(changes: list[float]) -> float:
    return sorted(changes)[int(_USUAL_SHARE * (len(changes) - 1) + 0.5)] if changes else 0.0
