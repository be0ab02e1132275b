"""Event detection: the phases of an event and their timers, from the step to the two snapshots."""

import math
from dataclasses import dataclass

import numpy as np

from gridshed_agent.core.baseline import Baseline
from gridshed_agent.core.decision import Decider, Reason
from gridshed_agent.core.phases import IN_EVENT, TRANSITIONS, Cause, Phase
from gridshed_agent.core.signals import Floats
from gridshed_agent.core.timing import Timing
from gridshed_agent.core.window import Window


@dataclass(frozen=True)
class Step:
    onset_s: float
    pre: Floats
    post: Floats
    swinging: bool = False  # the window was not flat
    unsettled: bool = False  # and no fit explained it


class Detector:
    """Deadlines count from the onset, not from when they are noticed, so that agents stay in step."""

    def __init__(self, decider: Decider, timing: Timing, blocked: bool) -> None:
        self._decider, self._timing = decider, timing
        self.phase = Phase.BLOCKED if blocked else Phase.WAITING
        self.armed = False  # whether the phase is ARMED, for the quiet path
        self.deadline_s = math.inf
        self.baseline = Baseline(decider, timing)
        self.steady_since_s = -math.inf  # when the learning of the state before last began
        self.bad_data_until: dict[str, float] = {}  # by reason
        self._window = Window(decider, math.inf)
        self.onset_s = -math.inf  # of the latest event
        self._sound_s = self._arm_from_s = -math.inf
        self._steady_for_s = 0.0

    def use(self, decider: Decider) -> None:
        self._decider = decider
        self.baseline.use(decider)

    def absorb(self, now_s: float, snapshot: Floats) -> bool:
        """Whether the agent is armed and the snapshot shows no step. If not, call `inspect` next."""
        recent = now_s - self._sound_s <= self._timing.dropout_s
        if self.armed and recent and self.baseline.absorb(now_s, snapshot):
            self._sound_s = now_s
            return True
        return False

    def inspect(self, now_s: float, snapshot: Floats, taken_s: Floats | None) -> bool:
        """Learns the state before, or confirms a step from it. Returns whether the snapshot is sound."""
        if now_s - self._sound_s > self._timing.dropout_s:
            self.move(Cause.DROPOUT)
        if self._decider.plausible(snapshot).all():
            self._sound_s = now_s
            if self.phase not in IN_EVENT:
                self._watch(now_s, snapshot, taken_s)
            return True
        if taken_s is not None:
            # A signal that has gone stale was out of sight from its last reading on.
            self._sound_s = min(self._sound_s, float(taken_s.min()))
        reason = Reason.MISSING_SIGNAL if np.isnan(snapshot).any() else Reason.IMPLAUSIBLE_SIGNAL
        # The alarm outlasts the frame, so that a flickering signal gives one alarm.
        self.bad_data_until[reason] = now_s + self._timing.dropout_s / 2
        return False

    def measure(self, now_s: float, snapshot: Floats, taken_s: Floats | None) -> Step | None:
        """Returns the step as its window closes. Answer it with `dismiss` or `guard`."""
        if self.phase is Phase.SETTLING and now_s >= self.deadline_s:
            self._window = Window(self._decider, self.deadline_s)
            self.move(Cause.SETTLED, self.deadline_s + self._timing.window_s)
        if self.phase is Phase.MEASURING and now_s >= self.deadline_s and self._swings():
            self.move(Cause.NOT_FLAT, self.deadline_s + self._timing.swing_s)
        if self.phase not in (Phase.MEASURING, Phase.SWINGING):
            return None
        if now_s >= self.deadline_s:
            return self._step()
        self._window.add(now_s, snapshot, taken_s)
        return None

    def dismiss(self, now_s: float, step: Step) -> None:
        self.baseline.restart(now_s, step.post)
        self.move(Cause.NO_EVENT)

    def guard(self) -> None:
        self.move(Cause.DECIDED, self.deadline_s + self._timing.guard_s)

    def end_event(self, now_s: float, acted: bool, swinging: bool) -> None:
        self.move(Cause.GUARD_OVER)
        self._relearn(now_s, self._timing.own_action_s if acted else self._timing.action_s)
        # The crest of a slow swing looks steady for a moment, and must not become the state before.
        self._steady_for_s = self._timing.swing_s if swinging else 0.0

    def expect_own_step(self, now_s: float, cause: Cause) -> None:
        """The setpoint has changed by no decision, and what follows is no outage."""
        self.move(cause)
        self._relearn(now_s, self._timing.own_action_s)

    def move(self, cause: Cause, deadline_s: float = math.inf) -> None:
        if phase := TRANSITIONS.get((self.phase, cause)):
            self.phase, self.deadline_s, self.armed = phase, deadline_s, phase is Phase.ARMED

    def _relearn(self, now_s: float, wait_s: float) -> None:
        self._arm_from_s = now_s + wait_s
        self.baseline.restart(now_s, np.full(len(self._decider.names), np.nan))

    def _watch(self, now_s: float, snapshot: Floats, taken_s: Floats | None) -> None:
        baseline = self.baseline
        if self.phase is Phase.WAITING or np.isnan(baseline.pre[0]):
            baseline.restart(now_s, snapshot)
            self.steady_since_s = now_s
            self.move(Cause.DATA)
        elif baseline.absorb(now_s, snapshot):
            if baseline.ready and now_s >= max(self._arm_from_s, self.steady_since_s + self._steady_for_s):
                self._steady_for_s = 0.0
                self.move(Cause.STEADY)
        elif (onset_s := baseline.onset(now_s, snapshot, taken_s)) is not None:
            if not self.armed:
                baseline.restart(now_s, snapshot)
                self.steady_since_s = now_s
            elif not baseline.follow_ramp(now_s, snapshot):
                self.onset_s = onset_s
                self.move(Cause.STEP, onset_s + self._timing.settle_s)

    def _swings(self) -> bool:
        if not self._timing.swing_s or not self._decider.plausible(self._window.post()).all():
            return False
        return not self._window.is_flat(self.baseline.pre)

    def _step(self) -> Step:
        pre, swinging = self.baseline.pre, self.phase is Phase.SWINGING
        post = self._window.post(self.deadline_s - self._timing.window_s if swinging else -math.inf)
        if not swinging or not self._decider.plausible(post).all():
            return Step(self.onset_s, pre, post, swinging)
        # No agent acts before the end of the first window.
        settled = self._window.settled(pre, self.onset_s, self.deadline_s - self._timing.swing_s)
        return Step(self.onset_s, pre, post if settled is None else settled, swinging, settled is None)
