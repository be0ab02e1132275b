"""Event detection: the phases of an event, from the step to the two snapshots.

While the signals rest, a step is a departure from the `Baseline`.
While they move, it is a jump in the `Trail`.
"""

import math
from collections.abc import Sequence

from gridshed_agent.core._actions import ExpectedActions
from gridshed_agent.core._beginnings import Beginning, Beginnings
from gridshed_agent.core._rest import Rest
from gridshed_agent.core._sight import Sight
from gridshed_agent.core._site import SiteLearner, SiteSignals
from gridshed_agent.core.baseline import Baseline
from gridshed_agent.core.decision import Decider
from gridshed_agent.core.measuring import Measurement, Step
from gridshed_agent.core.missed import MissedStep
from gridshed_agent.core.phases import IN_EVENT, TRANSITIONS, Cause, Phase
from gridshed_agent.core.signals import Floats
from gridshed_agent.core.timing import Timing
from gridshed_agent.core.trail import Trail

__all__ = ["Beginning", "Detector", "SiteSignals"]

# After a step of this many triggers, the movement of the next half minute is not the site's usual one.
_LARGE, _AFTERMATH_S = 10.0, 30.0
_ROUGHEST = 30.0  # triggers in a moment; beyond that, few outages would stand out
_FIRST_TRAIL_S = 2.5


class Detector:
    """It holds the phase and its deadline. Every other timer belongs to one of its parts.

    A snapshot goes through `absorb`, and unless that finds it quiet, through `inspect` and `measure`.
    Deadlines count from the onset, not from when they are noticed, so that agents stay in step.
    """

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
        self.baseline, self._trail, self.missed = Baseline(decider, timing), Trail(decider), MissedStep()
        self.sight = Sight(timing.dropout_s, self.baseline.pre)
        self.site = SiteLearner(decider, self.baseline, known, stated_s)
        self.rest = Rest(self.baseline, timing)
        self._actions = ExpectedActions(self._trail, self.missed, timing)
        self.beginnings = Beginnings(self.site.learnt)
        self._measurement: Measurement | None = None

    def absorb(self, now_s: float, snapshot: Floats, taken_s: Floats | None = None) -> bool:
        """Whether the agent is armed and the snapshot shows no step. Most frames end here."""
        if (
            self.armed
            and now_s - self.sight.sound_s <= self._timing.dropout_s
            and not (self.beginnings.to_repeat and self.beginnings.repeat_is_due(now_s))
            and self.baseline.absorb(now_s, snapshot)
        ):
            self.sight.sound_s = now_s
            self.site.note(now_s, snapshot, taken_s, False)
            return True
        return False

    def inspect(self, now_s: float, snapshot: Floats, taken_s: Floats | None) -> bool:
        """Learns the state before, or confirms a step from it. Returns whether the snapshot is sound."""
        if self.sight.is_lost(now_s):
            self._lose_sight()
        if not self._decider.plausible(snapshot).all():
            self.sight.note_bad(now_s, snapshot, taken_s, self.site.cadence.slowest_s)
            return False
        self.sight.note_sound(now_s, snapshot)
        self.site.note(now_s, snapshot, taken_s, self._measurement is not None)
        in_trail = self._trail.add(now_s, snapshot)
        if self.beginnings.repeat_is_due(now_s) and self.phase is not Phase.BLOCKED:
            self._begin_as(self.beginnings.to_repeat.popleft())
        elif self.phase not in IN_EVENT and not (in_trail and self._begin_on_jump(now_s)):
            self._watch_baseline(now_s, snapshot, self.site.cadence.renewed_s(now_s, taken_s))
            if in_trail and not self.armed:
                self._arm_in_motion(now_s, snapshot)
        return True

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
                    self.site.movement.pause(now_s + _AFTERMATH_S)
                if step:
                    return self.site.judged(step)
                self.move(Cause.NOT_FLAT, event.late_end_s)
            elif step := event.late_step(self._trail, self.site.cadence.periods_s):
                return self.site.judged(step)
            else:
                self.move(Cause.JUMP, event.first_end_s)
        event.add(now_s, snapshot, self.site.cadence.renewed_s(now_s, taken_s))
        return None

    def dismiss(self, now_s: float, step: Step) -> None:
        self.baseline.restart(now_s, step.post)
        self._arm_at_rest(Cause.NO_EVENT)

    def guard(self) -> None:
        self.move(Cause.DECIDED, self.deadline_s + self._timing.guard_s)

    def end_event(self, now_s: float, acted: bool, swinging: bool) -> None:
        self._actions.after_event(now_s, self._measurement, acted)
        self.rest.end_event(now_s, swinging)
        self._recover(now_s, Cause.GUARD_OVER)

    def expect_own_step(self, now_s: float, cause: Cause) -> None:
        """The setpoint has changed by no decision, and what follows is no outage unless a line switches."""
        self._actions.after_own_step(now_s, released=cause is Cause.RELEASE)
        self.rest.forget(now_s)
        self._recover(now_s, cause)

    def use(self, decider: Decider) -> None:
        self._decider = decider
        self.site.use(decider)

    def move(self, cause: Cause, deadline_s: float = math.inf) -> None:
        if phase := TRANSITIONS.get((self.phase, cause)):
            self.phase, self.deadline_s, self.armed = phase, deadline_s, False
            if phase not in IN_EVENT:
                self._measurement = None
            if phase in (Phase.WAITING, Phase.BLOCKED):
                self._trail.end()

    def _lose_sight(self) -> None:
        if self.armed:
            self.missed.lose_sight(self.sight.sound_s, self.baseline.pre)
        elif self.phase in (Phase.ARMED, Phase.RECOVERING):
            by_agents = self._actions.size if self.phase is Phase.RECOVERING else 0.0
            self.missed.lose_sight(self.sight.sound_s, self.sight.last_sound, by_agents=by_agents)
        self.move(Cause.DROPOUT)

    def _begin_on_jump(self, now_s: float) -> bool:
        if self.phase is Phase.ARMING:
            return False
        period_s, version = self.site.cadence.slowest_s, self._decider.card.format_version
        if jump := self._actions.find_outage(now_s, period_s, version):
            self._begin(now_s, max(jump.at_s, now_s - self._timing.settle_s), self._trail.level_before(jump))
        return jump is not None

    def _watch_baseline(self, now_s: float, snapshot: Floats, taken_s: Floats | None) -> None:
        baseline, rest, period_s = self.baseline, self.rest, self.site.cadence.slowest_s
        if self.phase is Phase.WAITING or math.isnan(baseline.pre[0]):
            if self.phase is Phase.WAITING:
                self._begin_trail(now_s)
            rest.restart(now_s, snapshot)
            self.move(Cause.DATA)
        elif baseline.absorb(now_s, snapshot):
            steady = rest.has_lasted(now_s, period_s) and self._actions.have_shown(now_s, period_s)
            if steady and self.phase is not Phase.BLOCKED:
                self.missed.regain_sight(now_s, baseline.pre, baseline.triggers)
                self._arm_at_rest(Cause.STEADY)
        elif (onset_s := baseline.onset(now_s, snapshot, taken_s)) is not None:
            if not self.armed:
                if self.phase is Phase.ARMING and onset_s - rest.since_s >= self._timing.settle_s:
                    self.missed.lose_sight(onset_s, baseline.pre, was_armed=False)
                rest.restart(now_s, snapshot)
            elif not baseline.follow_ramp(now_s, snapshot):
                self.beginnings.since_rest = onset_s, self.site.learnt
                self._begin(now_s, onset_s, baseline.pre)

    def _arm_at_rest(self, cause: Cause) -> None:
        self.move(cause)
        self.armed = True
        self.rest.accept()
        self._trail.end()

    def _arm_in_motion(self, now_s: float, snapshot: Floats) -> None:
        arming = self.phase is Phase.ARMING
        ready = self.phase is Phase.RECOVERING or (arming and self._trail.span_s >= _FIRST_TRAIL_S)
        if ready and now_s >= max(self._actions.until_s, self.rest.due_s) and self._trail.usual <= _ROUGHEST:
            self.missed.regain_sight(now_s, snapshot, self.baseline.triggers)
            if arming:
                self._actions.ignore_jumps_before(now_s)
            self.move(Cause.SMOOTH)

    def _recover(self, now_s: float, cause: Cause) -> None:
        self.move(cause)
        if self.phase is Phase.RECOVERING and not self._trail.running:
            self._begin_trail(now_s)

    def _begin_trail(self, from_s: float) -> None:
        self._trail.begin(from_s, self.site.movement.triggers, self.site.cadence.slowest_s)

    def _begin(self, now_s: float, onset_s: float, pre: Floats) -> None:
        if not self.beginnings.to_repeat:
            self._begin_as(Beginning(now_s, onset_s, pre, self.site.learnt))

    def _begin_as(self, beginning: Beginning) -> None:
        timing, onset_s, known = self._timing, beginning.onset_s, beginning.known
        self.beginnings.latest.append(beginning)
        self.site.movement.drop_latest()
        self.phase = Phase.ARMED  # a replay may have had too few rows to arm
        self.move(Cause.STEP, onset_s + timing.settle_s)
        event = Measurement(self._decider, timing, onset_s, beginning.pre, known.triggers, known.periods_s)
        self._measurement = event
        from_s = onset_s + max(timing.settle_s, 2 * event.period_s)
        self._trail.begin(from_s, known.triggers, float(known.periods_s.max()))
