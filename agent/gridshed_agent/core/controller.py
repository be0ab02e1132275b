"""The event logic: snapshots and times in, events and a latched setpoint out."""

import math
from dataclasses import dataclass

import numpy as np

from gridshed_agent.core.baseline import Baseline
from gridshed_agent.core.decision import Decider, Decision, Reason
from gridshed_agent.core.latch import Setpoint, add_decision
from gridshed_agent.core.phases import IN_EVENT, TRANSITIONS, Cause, Phase
from gridshed_agent.core.signals import Floats
from gridshed_agent.core.timing import Timing
from gridshed_agent.core.window import Window

# An event that could not be decided stays an alarm for this long, unless it is reset.
DOUBT_ALARM_S = 900.0


@dataclass(frozen=True)
class Event:
    id: int
    onset_s: float
    pre: Floats
    post: Floats
    decision: Decision
    setpoint: Setpoint  # in force after this event


@dataclass(frozen=True)
class Memory:
    """What a controller needs to carry on after a restart."""

    setpoint: Setpoint = Setpoint()  # noqa: RUF009 (frozen)
    events: int = 0
    blocked: bool = False


class Controller:
    """Call `step` with each snapshot, and at `deadline_s` if none comes sooner. Time never runs back."""

    def __init__(
        self,
        decider: Decider,
        timing: Timing | None = None,
        memory: Memory | None = None,
        max_shed_mw: float = math.inf,
    ) -> None:
        memory = memory or Memory()
        self.decider, self.timing, self._max_shed_mw = decider, timing or Timing(), max_shed_mw
        self.phase = Phase.BLOCKED if memory.blocked else Phase.WAITING
        self.setpoint = memory.setpoint
        self.deadline_s = math.inf
        self._events = memory.events
        self._baseline = Baseline(decider, self.timing)
        self._window = Window(decider, math.inf)
        self._pending: Event | None = None
        self._onset_s = self._sound_s = self._arm_from_s = -math.inf
        self._bad_data_until: dict[Reason, float] = {}
        self._doubt_until: dict[Reason, float] = {}
        self._armed = False  # whether the phase is ARMED, for the quiet path

    @property
    def memory(self) -> Memory:
        """It holds a decision from the start of the guard, so that it can be stored before it is sent."""
        setpoint = self._pending.setpoint if self._pending else self.setpoint
        return Memory(setpoint, self._events, self.phase is Phase.BLOCKED)

    def doubts(self, now_s: float) -> set[Reason]:
        """The reasons for alarm: bad data just now, or a recent event that could not be decided."""
        raised = (*self._bad_data_until.items(), *self._doubt_until.items())
        return {reason for reason, until_s in raised if now_s < until_s}

    def step(self, now_s: float, snapshot: Floats, taken_s: Floats | None = None) -> Event | None:
        """Returns an event as it ends, whatever its decision.

        `snapshot` is in the order of `decider.names`, with NaN for a missing value, and is not kept.
        `taken_s` says when each value was read; without it, all were read at `now_s`.
        """
        recent = now_s - self._sound_s <= self.timing.dropout_s
        if self._armed and recent and self._baseline.absorb(now_s, snapshot):
            self._sound_s = now_s
            return None
        sound = self._inspect(now_s, snapshot, taken_s)
        if not recent:
            self._move(Cause.DROPOUT)
        if sound and self.phase not in IN_EVENT:
            self._watch(now_s, snapshot, taken_s)
        return self._follow_event(now_s, snapshot, taken_s) if self.phase in IN_EVENT else None

    def block(self) -> None:
        """Decide nothing more, and abandon an event in progress. A latched setpoint stays."""
        self._move(Cause.BLOCK)

    def arm(self) -> None:
        self._move(Cause.ARM)

    def reset(self, now_s: float) -> None:
        """Release the setpoint, abandon an event in progress, and clear the alarm of a past one."""
        self._doubt_until.clear()
        if self.setpoint.latched or self.phase in IN_EVENT:
            self.setpoint = Setpoint()
            self._move(Cause.RESET)
            # The load that comes back is a step too.
            self._relearn(now_s, self.timing.own_action_s)

    def _move(self, cause: Cause, deadline_s: float = math.inf) -> None:
        if phase := TRANSITIONS.get((self.phase, cause)):
            self.phase, self.deadline_s, self._pending = phase, deadline_s, None
            self._armed = phase is Phase.ARMED

    def _relearn(self, now_s: float, wait_s: float) -> None:
        self._arm_from_s = now_s + wait_s
        self._baseline.restart(now_s, np.full(len(self.decider.names), np.nan))

    def _inspect(self, now_s: float, snapshot: Floats, taken_s: Floats | None) -> bool:
        if self.decider.plausible(snapshot).all():
            self._sound_s = now_s
            return True
        if taken_s is not None:
            # A signal that has gone stale was out of sight from its last reading on.
            self._sound_s = min(self._sound_s, float(taken_s.min()))
        reason = Reason.MISSING_SIGNAL if np.isnan(snapshot).any() else Reason.IMPLAUSIBLE_SIGNAL
        # The alarm outlasts the frame, so that a flickering signal gives one alarm.
        self._bad_data_until[reason] = now_s + self.timing.dropout_s / 2
        return False

    def _watch(self, now_s: float, snapshot: Floats, taken_s: Floats | None) -> None:
        baseline = self._baseline
        if self.phase is Phase.WAITING or np.isnan(baseline.pre[0]):
            baseline.restart(now_s, snapshot)
            self._move(Cause.DATA)
        elif baseline.absorb(now_s, snapshot):
            if baseline.ready and now_s >= self._arm_from_s:
                self._move(Cause.STEADY)
        elif (onset_s := baseline.onset(now_s, snapshot, taken_s)) is not None:
            if self._armed:
                self._onset_s = onset_s
                self._move(Cause.STEP, onset_s + self.timing.settle_s)
            else:
                baseline.restart(now_s, snapshot)

    def _follow_event(self, now_s: float, snapshot: Floats, taken_s: Floats | None) -> Event | None:
        """Deadlines count from the onset, not from when they are noticed, so that agents stay in step."""
        if self.phase is Phase.SETTLING and now_s >= self.deadline_s:
            self._window = Window(self.decider, self.deadline_s)
            self._move(Cause.SETTLED, self.deadline_s + self.timing.window_s)
        if self.phase is Phase.MEASURING:
            if now_s < self.deadline_s:
                self._window.add(now_s, snapshot, taken_s)
                return None
            event = self._decide()
            if event.decision.reason is Reason.NO_EVENT:
                self._baseline.restart(now_s, event.post)
                self._move(Cause.NO_EVENT)
                return event
            self._move(Cause.DECIDED, self.deadline_s + self.timing.guard_s)
            self._pending = event
        if self._pending and now_s >= self.deadline_s:
            return self._carry_out(now_s, self._pending)
        return None

    def _decide(self) -> Event:
        pre, post = self._baseline.pre, self._window.post()
        decision = self.decider.decide(pre, post)
        self._events += 1
        setpoint = self.setpoint
        if decision.reason is Reason.ACT:
            card = self.decider.card
            setpoint = add_decision(setpoint, self._events, decision, (pre, post), card, self._max_shed_mw)
        return Event(self._events, self._onset_s, pre, post, decision, setpoint)

    def _carry_out(self, now_s: float, event: Event) -> Event:
        reason = event.decision.reason
        self.setpoint = event.setpoint
        if reason.is_doubt:
            self._doubt_until[reason] = now_s + DOUBT_ALARM_S
        self._move(Cause.GUARD_OVER)
        self._relearn(now_s, self.timing.own_action_s if reason is Reason.ACT else self.timing.action_s)
        return event
