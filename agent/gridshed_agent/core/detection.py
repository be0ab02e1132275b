"""Event detection: the phases of an event and their timers, from the step to the two snapshots.

While the signals rest, a step is a departure from the `Baseline`.
While they move, it is a jump in the `Trail`.
"""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridshed_agent.core.baseline import Baseline
from gridshed_agent.core.cadence import Cadence
from gridshed_agent.core.decision import Decider, Reason
from gridshed_agent.core.measuring import Measurement, Step
from gridshed_agent.core.missed import MissedStep
from gridshed_agent.core.movement import Movement, Triggers
from gridshed_agent.core.phases import IN_EVENT, TRANSITIONS, Cause, Phase
from gridshed_agent.core.signals import Floats
from gridshed_agent.core.timing import Timing
from gridshed_agent.core.trail import Jump, Trail

# After a step of this many triggers, the movement of the next half minute is not the site's usual one.
_LARGE, _AFTERMATH_S = 10.0, 30.0
_ROUGHEST = 30.0  # triggers in a moment; beyond that, few outages would stand out
_FIRST_TRAIL_S = 2.5
_STEADY_PERIODS = 1.5
_HARMLESS_SHARE = 0.5
_UNFELT, _FAR_BEYOND = 0.5, 20.0  # a step of the frequency alone leaves less than the first
_KEPT_BEGINNINGS = 16
_ROUNDING_S = 1e-5  # of the times in a record


@dataclass(frozen=True)
class SiteSignals:
    """What an agent has learnt of its site."""

    periods_s: Floats
    triggers: Triggers


@dataclass(frozen=True)
class Beginning:
    """How an event began. It rests on more of the past than a record holds."""

    at_s: float  # the step that confirmed it
    onset_s: float
    pre: Floats
    known: SiteSignals


class Detector:
    """Deadlines count from the onset, not from when they are noticed, so that agents stay in step."""

    def __init__(
        self,
        decider: Decider,
        timing: Timing,
        blocked: bool,
        known: SiteSignals | None = None,
        stated_s: Sequence[float] = (),
    ) -> None:
        self._decider, self._timing = decider, timing
        self.phase = Phase.BLOCKED if blocked else Phase.WAITING
        self.armed = False  # whether the phase is ARMED and the signals rest, for the quiet path
        self.deadline_s = math.inf
        self.baseline = Baseline(decider, timing)
        self.cadence = Cadence(decider.trigger, known.periods_s.tolist() if known else stated_s)
        self._movement = Movement(decider, known.triggers if known else None)
        self.baseline.set_triggers(self._movement.triggers)
        self._trail = Trail(decider)
        self.missed = MissedStep()
        self.bad_data_until: dict[str, float] = {}  # by reason
        self._measurement: Measurement | None = None
        self.onset_s = -math.inf  # of the latest event
        # Of the first event since the signals last rested: its onset, and what was known of the site.
        self.first_onset_s, self.known = -math.inf, self.learnt
        self.steady_since_s = -math.inf  # when the learning of the last state of rest began
        self._rest_since_s = self._sound_s = self._arm_from_s = self._decided_s = -math.inf
        self._may_rest_s = -math.inf  # by then, signals that rest have given a state before
        self._steady_for_s = 0.0
        self._by_agents = 0.0  # until `_arm_from_s`, a jump of up to this size is put down to them
        self._released_s = -math.inf  # the last reset or stage of restoration
        self._last_sound = self.baseline.pre  # the last such snapshot, while the signals do not rest
        self.beginnings: deque[Beginning] = deque(maxlen=_KEPT_BEGINNINGS)
        self._to_repeat: deque[Beginning] = deque()

    @property
    def learnt(self) -> SiteSignals:
        return SiteSignals(self.cadence.periods_s.copy(), self._movement.triggers)

    def use(self, decider: Decider) -> None:
        self._decider = decider
        self._movement.use(decider)
        self.baseline.use(decider)
        self.baseline.set_triggers(self._movement.triggers)

    def repeat(self, beginnings: Iterable[Beginning]) -> None:
        """For a replay: these events begin as they did, and no other begins before the last of them."""
        self._to_repeat = deque(beginnings)

    def absorb(self, now_s: float, snapshot: Floats, taken_s: Floats | None = None) -> bool:
        """Whether the agent is armed and the snapshot shows no step. If not, call `inspect` next."""
        recent = now_s - self._sound_s <= self._timing.dropout_s
        if (
            self.armed
            and recent
            and not (self._to_repeat and self._repeats(now_s))
            and self.baseline.absorb(now_s, snapshot)
        ):
            self._learn(now_s, snapshot, taken_s)
            return True
        return False

    def inspect(self, now_s: float, snapshot: Floats, taken_s: Floats | None) -> bool:
        """Learns the state before, or confirms a step from it. Returns whether the snapshot is sound."""
        if now_s - self._sound_s > self._timing.dropout_s:
            self._lose_sight()
            self.move(Cause.DROPOUT)
        if self._decider.plausible(snapshot).all():
            self._learn(now_s, snapshot, taken_s)
            looked = self._trail.add(now_s, snapshot)
            self._last_sound = snapshot.copy()
            if self._to_repeat and self._repeats(now_s):
                self._begin_as(self._to_repeat.popleft())
            elif self.phase not in IN_EVENT and not (looked and self._jumped(now_s)):
                self._watch(now_s, snapshot, self.cadence.renewed_s(now_s, taken_s), looked)
            return True
        if taken_s is not None:
            # A signal that has gone stale was out of sight from its last reading on.
            self._sound_s = min(self._sound_s, float(taken_s.min()) + self.cadence.slowest_s)
        reason = Reason.MISSING_SIGNAL if np.isnan(snapshot).any() else Reason.IMPLAUSIBLE_SIGNAL
        # The alarm outlasts the frame, so that a flickering signal gives one alarm.
        self.bad_data_until[reason] = now_s + self._timing.dropout_s / 2
        return False

    def measure(self, now_s: float, snapshot: Floats, taken_s: Floats | None) -> Step | None:
        """Returns the step as its window closes. Answer it with `dismiss` or `guard`."""
        if not (event := self._measurement) or self.phase is Phase.GUARDING:
            return None
        while now_s >= self.deadline_s:
            if self.phase is Phase.SETTLING:
                self.move(Cause.SETTLED, event.first_end_s)
            elif self.phase is Phase.MEASURING:
                step = event.first_step(self._trail)
                if event.size > _LARGE:
                    self._movement.pause(now_s + _AFTERMATH_S)
                if step:
                    return self._judged(step)
                self.move(Cause.NOT_FLAT, event.late_end_s)
            elif step := event.late_step(self._trail, self.cadence.periods_s):
                return self._judged(step)
            else:
                self.move(Cause.JUMP, event.first_end_s)
        event.add(now_s, snapshot, self.cadence.renewed_s(now_s, taken_s))
        return None

    def dismiss(self, now_s: float, step: Step) -> None:
        self.baseline.restart(now_s, step.post)
        self.move(Cause.NO_EVENT)
        self._rest()

    def guard(self) -> None:
        self.move(Cause.DECIDED, self.deadline_s + self._timing.guard_s)

    def end_event(self, now_s: float, acted: bool, swinging: bool) -> None:
        """The agents' actions take back a part of the step, and are seldom larger than it."""
        if event := self._measurement:
            self._by_agents = event.size * (1.0 if acted else _HARMLESS_SHARE)
            self._decided_s = event.covered_s - 0.2
        self.move(Cause.GUARD_OVER)
        self._relearn(now_s, self._timing.own_action_s if acted else self._timing.action_s)
        # The crest of a slow swing looks steady for a moment, and must not become the state before.
        self._steady_for_s = self._timing.swing_s if swinging else 0.0

    def expect_own_step(self, now_s: float, cause: Cause) -> None:
        """The setpoint has changed by no decision, and what follows is no outage unless a line switches."""
        self.move(cause)
        self._by_agents, self._decided_s = math.inf, now_s
        self._released_s = now_s if cause is Cause.RELEASE else self._released_s
        self._relearn(now_s, self._timing.own_action_s)

    def move(self, cause: Cause, deadline_s: float = math.inf) -> None:
        if phase := TRANSITIONS.get((self.phase, cause)):
            self.phase, self.deadline_s, self.armed = phase, deadline_s, False
            if phase not in IN_EVENT:
                self._measurement = None
            if phase in (Phase.WAITING, Phase.BLOCKED):
                self._trail.end()

    def _lose_sight(self) -> None:
        if self.armed:
            self.missed.lose_sight(self._sound_s, self.baseline.pre)
        elif self.phase in (Phase.ARMED, Phase.RECOVERING):
            by_agents = self._by_agents if self.phase is Phase.RECOVERING else 0.0
            self.missed.lose_sight(self._sound_s, self._last_sound, by_agents=by_agents)

    def _judged(self, step: Step) -> Step:
        sound = self._decider.plausible(step.post).all()
        moved = step.swinging or self.cadence.shows_pauses
        if sound and self._movement.explains(step.onset_s, step.post - step.pre, moved):
            return replace(step, ambient=True, unsettled=False)
        return step

    def _learn(self, now_s: float, snapshot: Floats, taken_s: Floats | None) -> None:
        self._sound_s, baseline = now_s, self.baseline
        self.cadence.note(now_s, snapshot, taken_s)
        due = now_s >= self._movement.due_s and not (self._measurement or math.isnan(baseline.pre[0]))
        if due and self._movement.sample(now_s, snapshot - baseline.pre):
            baseline.set_triggers(self._movement.triggers)

    def _relearn(self, now_s: float, wait_s: float) -> None:
        self._arm_from_s = now_s + wait_s
        self._may_rest_s = now_s + self._timing.pre_gap_s + self._timing.pre_s / 2
        self.baseline.restart(now_s, np.full(len(self._decider.names), np.nan))
        if not self._trail.running and self.phase is Phase.RECOVERING:
            self._begin_trail(now_s)

    def _begin_trail(self, from_s: float) -> None:
        self._trail.begin(from_s, self._movement.triggers, self.cadence.slowest_s)

    def _rest(self) -> None:
        self.armed, self._steady_for_s, self.steady_since_s = True, 0.0, self._rest_since_s
        self._trail.end()

    def _watch(self, now_s: float, snapshot: Floats, taken_s: Floats | None, looked: bool) -> None:
        baseline = self.baseline
        if self.phase is Phase.WAITING or np.isnan(baseline.pre[0]):
            if self.phase is Phase.WAITING:
                self._begin_trail(now_s)
            baseline.restart(now_s, snapshot)
            self._rest_since_s = now_s
            self.move(Cause.DATA)
        elif baseline.absorb(now_s, snapshot):
            steady_s = max(self._steady_for_s, _STEADY_PERIODS * self.cadence.slowest_s)
            # A slow meter shows the load that comes back up to a period late.
            shown_s = self._released_s + self._timing.own_action_s + self.cadence.slowest_s
            due = baseline.ready and now_s >= max(self._arm_from_s, shown_s, self._rest_since_s + steady_s)
            if due and self.phase is not Phase.BLOCKED:
                self.missed.regain_sight(now_s, baseline.pre, baseline.triggers)
                self.move(Cause.STEADY)
                self._rest()
        elif (onset_s := baseline.onset(now_s, snapshot, taken_s)) is not None:
            if not self.armed:
                if self.phase is Phase.ARMING and onset_s - self._rest_since_s >= self._timing.settle_s:
                    self.missed.lose_sight(onset_s, baseline.pre, was_armed=False)
                baseline.restart(now_s, snapshot)
                self._rest_since_s = now_s
            elif not baseline.follow_ramp(now_s, snapshot):
                self.first_onset_s, self.known = onset_s, self.learnt
                self._begin(now_s, onset_s, baseline.pre)
        if looked and not self.armed and now_s >= max(self._arm_from_s, self._may_rest_s):
            self._arm_in_motion(now_s, snapshot)

    def _arm_in_motion(self, now_s: float, snapshot: Floats) -> None:
        ready = self.phase is Phase.RECOVERING or (
            self.phase is Phase.ARMING and self._trail.span_s >= _FIRST_TRAIL_S
        )
        if ready and self._trail.usual <= _ROUGHEST:
            self.missed.regain_sight(now_s, snapshot, self.baseline.triggers)
            self._decided_s = now_s if self.phase is Phase.ARMING else self._decided_s
            self.move(Cause.SMOOTH)

    def _jumped(self, now_s: float) -> bool:
        """Whether a jump in moving signals has begun an event."""
        if self.phase is Phase.ARMING:
            return False
        trail = self._trail
        for jump in trail.jumps(self._decided_s):
            expected = jump.at_s < self._arm_from_s + self.cadence.slowest_s + 0.1
            if not expected or self._is_outage(now_s, jump):
                self._begin(now_s, max(jump.at_s, now_s - self._timing.settle_s), trail.level_before(jump))
                return True
            self._arm_from_s = max(self._arm_from_s, jump.at_s + self._timing.action_s)
        self._decided_s = max(self._decided_s, now_s - trail.jump_s)
        return False

    def _is_outage(self, now_s: float, jump: Jump) -> bool:
        """Of a jump while the agents' actions are expected."""
        if self._trail.switches_a_line(jump):
            return True
        if self._decider.card.format_version > 1 or self._by_agents < _UNFELT:
            return jump.size > self._by_agents
        # Models of format 1 decide as they always did, but not in silence.
        if jump.size > _FAR_BEYOND * self._by_agents:
            self.missed.found_s = now_s
        return False

    def _repeats(self, now_s: float) -> bool:
        return now_s >= self._to_repeat[0].at_s - _ROUNDING_S and self.phase is not Phase.BLOCKED

    def _begin(self, now_s: float, onset_s: float, pre: Floats) -> None:
        if not self._to_repeat:
            self._begin_as(Beginning(now_s, onset_s, pre, self.learnt))

    def _begin_as(self, beginning: Beginning) -> None:
        timing, onset_s, known = self._timing, beginning.onset_s, beginning.known
        self.beginnings.append(beginning)
        self.onset_s = onset_s
        self._movement.drop_latest()
        self.phase = Phase.ARMED  # a replay may have had too few rows to arm
        self.move(Cause.STEP, onset_s + timing.settle_s)
        event = Measurement(self._decider, timing, onset_s, beginning.pre, known.triggers, known.periods_s)
        self._measurement = event
        from_s = onset_s + max(timing.settle_s, 2 * event.period_s)
        self._trail.begin(from_s, known.triggers, float(known.periods_s.max()))
