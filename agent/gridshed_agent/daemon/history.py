"""The recent steps of the event logic, kept from the last time that it was at rest."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from gridshed_agent.core.controller import Controller, Memory
from gridshed_agent.core.correction import AFTER_EVENT_S
from gridshed_agent.core.phases import IN_EVENT, Phase
from gridshed_agent.core.reports import Report
from gridshed_agent.core.signals import Floats
from gridshed_agent.core.timing import Timing

# What moves the event logic besides its readings: a peer's report, a command, or the share a stage keeps.
Input = Report | Literal["arm", "block", "reset"] | float

_MAX_WEIGHT = 8000  # in rows: a whole event with a swing, at 1,000 frames a second
_ROWS_PER_ENTRY = 8  # that take as much memory as an entry of a report
_START_EVERY_S = 1.0


@dataclass(frozen=True)
class Start:
    """The state after a step, from which a replay can go on."""

    memory: Memory
    look_due_s: float  # the watch on the limits looks only at some steps, and must look at the same again
    opens_block: bool  # a replay that starts here averages the state before just as the agent did
    idle: bool  # the correction had nothing in hand that `memory` lacks


class Row(NamedTuple):
    number: int
    now_s: float
    snapshot: Floats
    taken_s: Floats
    inputs: tuple[Input, ...]  # given just before the step
    start: Start | None


def weight(rows: Iterable[Row]) -> int:
    return sum(map(_weight, rows))


class History:
    def __init__(self, timing: Timing) -> None:
        # Twice what the state before depends on, and at least a few seconds for whoever reads it.
        self._span_s = 2 * (timing.pre_s + timing.pre_gap_s) + 1
        self.rows: deque[Row] = deque()
        self.at_rest = True
        self._count = self._weight = 0
        self._start_s = self._event_s = -math.inf
        self._stage = (-math.inf, 1.0)

    def add(
        self, controller: Controller, seen: tuple[float, Floats, Floats], inputs: tuple[Input, ...]
    ) -> None:
        now_s, phase = seen[0], controller.phase
        if (stage := controller.restoration.last_stage) != self._stage:
            self._stage, inputs = stage, (*inputs, stage[1])
        correction, start = controller.correction, None
        idle = correction.due_s == math.inf and not controller.watch.followed
        idle = idle and now_s - self._stage[0] > AFTER_EVENT_S
        opens_block = controller.block_opened_s == now_s
        if phase in IN_EVENT:
            self._event_s = now_s
        elif opens_block or now_s - self._start_s >= _START_EVERY_S:
            self._start_s, start = now_s, Start(controller.memory, controller.watch.due_s, opens_block, idle)
        self._count += 1
        self.rows.append(Row(self._count, *seen, inputs, start))
        self._weight += _weight(self.rows[-1])
        if correction.mode == "off":
            self.at_rest = controller.quiet or phase in (Phase.WAITING, Phase.ARMING, Phase.BLOCKED)
        else:
            steady = controller.quiet or phase is Phase.BLOCKED
            self.at_rest = idle and steady and now_s - self._event_s > AFTER_EVENT_S
        if self.at_rest:
            self.forget_before(now_s - self._span_s)
        while self._weight > _MAX_WEIGHT and len(self.rows) > 1:
            self._weight -= _weight(self.rows.popleft())

    def forget_before(self, time_s: float) -> None:
        while self.rows[0].now_s < time_s:
            self._weight -= _weight(self.rows.popleft())

    def of_event(self, onset_s: float, steady_since_s: float) -> list[Row]:
        """`onset_s` is that of the first event since the signals last rested."""
        return _from_start([r for r in self.rows if r.now_s >= max(steady_since_s, onset_s - self._span_s)])

    def of_correction(self) -> list[Row]:
        return _from_start(list(self.rows))

    def after(self, number: int) -> list[Row] | None:
        """None if some of them have been forgotten."""
        return None if self.rows[0].number > number + 1 else [r for r in self.rows if r.number > number]


def _from_start(rows: list[Row]) -> list[Row]:
    starts = [(index, row.start) for index, row in enumerate(rows) if row.start]
    if not starts:
        return rows
    soon_s = rows[starts[0][0]].now_s + _START_EVERY_S
    exact = (index for index, start in starts if start.opens_block and rows[index].now_s <= soon_s)
    return rows[next(exact, starts[0][0]) :]


def _weight(row: Row) -> int:
    if not row.inputs:
        return 1
    entries = sum(len(one.violations) + len(one.open_lines) for one in row.inputs if isinstance(one, Report))
    return 1 + len(row.inputs) + _ROWS_PER_ENTRY * entries
