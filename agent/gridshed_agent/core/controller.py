"""The event logic: snapshots and times in, events and a latched setpoint out."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gridshed_agent.core.baseline import Baseline
from gridshed_agent.core.decision import Decider, Decision, Reason
from gridshed_agent.core.feeders import SiteLimits
from gridshed_agent.core.latch import Setpoint, add_decision, keep_share
from gridshed_agent.core.outage import Outage, after_acting
from gridshed_agent.core.phases import IN_EVENT, TRANSITIONS, Cause, Phase
from gridshed_agent.core.restoration import Progress, Restoration, RestorePlan
from gridshed_agent.core.signals import Floats
from gridshed_agent.core.timing import Timing
from gridshed_agent.core.trained_range import RangeWatch
from gridshed_agent.core.window import Window

# An event that could not be decided stays an alarm for this long, unless it is reset.
DOUBT_ALARM_S = 900.0
UNSETTLED = "unsettled"


@dataclass(frozen=True)
class Event:
    id: int
    onset_s: float
    pre: Floats
    post: Floats
    decision: Decision
    held: Setpoint  # in force before this event
    setpoint: Setpoint  # in force after this event
    swinging: bool = False  # the window was not flat
    unsettled: bool = False  # and no fit explained it, so the reason is `unfamiliar`


@dataclass(frozen=True)
class Memory:
    """What a controller needs to carry on after a restart."""

    setpoint: Setpoint = Setpoint()  # noqa: RUF009 (frozen)
    events: int = 0
    blocked: bool = False
    outage: Outage | None = None
    restoration_stopped: bool = False


class Controller:
    """Call `step` with each snapshot, and at `deadline_s` if none comes sooner. Time never runs back."""

    def __init__(
        self,
        decider: Decider,
        timing: Timing | None = None,
        memory: Memory | None = None,
        limits: SiteLimits | None = None,
        plan: RestorePlan | None = None,
    ) -> None:
        memory = memory or Memory()
        self.decider, self.timing, self.limits = decider, timing or Timing(), limits or SiteLimits()
        self.phase = Phase.BLOCKED if memory.blocked else Phase.WAITING
        self.setpoint = memory.setpoint
        self.deadline_s = math.inf
        self.pending: Event | None = None  # decided, and waiting for the end of the guard
        self.steady_since_s = -math.inf  # when the learning of the state before last began
        self.restoration = Restoration(
            plan or RestorePlan(), decider.card.bus, memory.setpoint.latched, memory.restoration_stopped
        )
        self.trained_range = RangeWatch(decider.card)
        self.quiet = False  # the last snapshot found the agent armed, and showed no step
        self._events, self._outage = memory.events, memory.outage
        self._baseline = Baseline(decider, self.timing)
        self._window = Window(decider, math.inf)
        self._onset_s = self._sound_s = self._arm_from_s = -math.inf
        self._relieved_s = -math.inf if self._outage and not self._outage.relieved else math.inf
        self._steady_for_s = 0.0
        self._bad_data_until: dict[str, float] = {}
        self._doubt_until: dict[str, float] = {}
        self._armed = False  # whether the phase is ARMED, for the quiet path

    @property
    def memory(self) -> Memory:
        """It holds a decision from the start of the guard, so that it can be stored before it is sent."""
        setpoint, outage = self.setpoint, self._outage
        if self.pending:
            setpoint, outage = self.pending.setpoint, self._outage_after(self.pending)
        stopped = self.restoration.progress is Progress.STOPPED
        return Memory(setpoint, self._events, self.phase is Phase.BLOCKED, outage, stopped)

    @property
    def block_opened_s(self) -> float:
        return self._baseline.block_opened_s

    def doubts(self, now_s: float) -> set[str]:
        """The reasons for alarm: bad data just now, or a recent event that could not be decided."""
        raised = (*self._bad_data_until.items(), *self._doubt_until.items())
        return {reason for reason, until_s in raised if now_s < until_s}

    def step(self, now_s: float, snapshot: Floats, taken_s: Floats | None = None) -> Event | None:
        """Returns an event as it ends, whatever its decision.

        `snapshot` is in the order of `decider.names`, with NaN for a missing value, and is not kept.
        `taken_s` says when each value was read; without it, all were read at `now_s`.
        """
        recent = now_s - self._sound_s <= self.timing.dropout_s
        quiet = self._armed and recent and self._baseline.absorb(now_s, snapshot)
        if now_s >= self._relieved_s and quiet and self._outage:
            self._outage = self._outage.after_relief(self.decider, self._baseline.pre)
            self._relieved_s = math.inf
        if now_s >= self.restoration.due_s:
            self._restore_stage(now_s, quiet)
        self.quiet = quiet and self._armed
        if quiet:
            self._sound_s = now_s
            if now_s >= self.trained_range.due_s:
                self._check_range(now_s)
            return None
        sound = self._inspect(now_s, snapshot, taken_s)
        if not recent:
            self._move(Cause.DROPOUT)
        if sound and self.phase not in IN_EVENT:
            self._watch(now_s, snapshot, taken_s)
            if now_s >= self.trained_range.due_s and self.phase not in IN_EVENT:
                self._check_range(now_s)
        return self._follow_event(now_s, snapshot, taken_s) if self.phase in IN_EVENT else None

    def block(self) -> None:
        """Decide nothing more, and abandon an event or a restoration. A latched setpoint stays."""
        self.restoration.stop("blocked")
        self._move(Cause.BLOCK)

    def arm(self) -> None:
        self._move(Cause.ARM)

    def reset(self, now_s: float) -> None:
        """Release the setpoint, abandon an event in progress, and clear the alarm of a past one."""
        self._doubt_until.clear()
        if self.setpoint.latched or self.phase in IN_EVENT:
            self._release(now_s, Setpoint())

    def restore(self, now_s: float, force: bool = False) -> None:
        """Release the setpoint in stages, once the hold time is over."""
        self.restoration.command(now_s, force)

    def use(self, decider: Decider) -> bool:
        """Change to another model of the same signals and stay armed; refused during an event."""
        if self.phase in IN_EVENT:
            return False
        self.decider = decider
        self._baseline.use(decider)
        self.trained_range.use(decider.card)
        return True

    def _check_range(self, now_s: float) -> None:
        if not math.isnan(self._baseline.pre[0]):
            self.trained_range.look(now_s, self._baseline.pre, self._baseline.ready)

    def _restore_stage(self, now_s: float, quiet: bool) -> None:
        present = self._baseline.pre if quiet else None
        if (share := self.restoration.stage(now_s, self.decider, self._outage, present)) < 1:
            self._outage = self._outage and replace(self._outage, share=self._outage.share * share)
            self._release(now_s, keep_share(self.setpoint, share))

    def _release(self, now_s: float, setpoint: Setpoint) -> None:
        self.setpoint = setpoint
        if not setpoint.latched:
            self._outage = None
            self.restoration.end()
        self._move(Cause.RELEASE)
        # The load that comes back is a step too.
        self._relearn(now_s, self.timing.own_action_s)

    def _move(self, cause: Cause, deadline_s: float = math.inf) -> None:
        if phase := TRANSITIONS.get((self.phase, cause)):
            self.phase, self.deadline_s, self.pending = phase, deadline_s, None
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
            self.steady_since_s = now_s
            self._move(Cause.DATA)
        elif baseline.absorb(now_s, snapshot):
            if baseline.ready and now_s >= max(self._arm_from_s, self.steady_since_s + self._steady_for_s):
                self._steady_for_s = 0.0
                self._move(Cause.STEADY)
        elif (onset_s := baseline.onset(now_s, snapshot, taken_s)) is not None:
            if not self._armed:
                baseline.restart(now_s, snapshot)
                self.steady_since_s = now_s
            elif not baseline.follow_ramp(now_s, snapshot):
                self._onset_s = onset_s
                self._move(Cause.STEP, onset_s + self.timing.settle_s)

    def _follow_event(self, now_s: float, snapshot: Floats, taken_s: Floats | None) -> Event | None:
        """Deadlines count from the onset, not from when they are noticed, so that agents stay in step."""
        if self.phase is Phase.SETTLING and now_s >= self.deadline_s:
            self._window = Window(self.decider, self.deadline_s)
            self._move(Cause.SETTLED, self.deadline_s + self.timing.window_s)
        if self.phase is Phase.MEASURING and now_s >= self.deadline_s and self._swings():
            self._move(Cause.NOT_FLAT, self.deadline_s + self.timing.swing_s)
        if self.phase in (Phase.MEASURING, Phase.SWINGING):
            if now_s < self.deadline_s:
                self._window.add(now_s, snapshot, taken_s)
                return None
            event = self._decide()
            if event.decision.reason is Reason.NO_EVENT and not event.swinging:
                self._baseline.restart(now_s, event.post)
                self._move(Cause.NO_EVENT)
                return event
            self._move(Cause.DECIDED, self.deadline_s + self.timing.guard_s)
            self.pending = event
        if self.pending and now_s >= self.deadline_s:
            return self._carry_out(now_s, self.pending)
        return None

    def _swings(self) -> bool:
        if not self.timing.swing_s or not self.decider.plausible(self._window.post()).all():
            return False
        return not self._window.is_flat(self._baseline.pre)

    def _decide(self) -> Event:
        pre, held, swinging = self._baseline.pre, self.setpoint, self.phase is Phase.SWINGING
        post = self._window.post(self.deadline_s - self.timing.window_s if swinging else -math.inf)
        self._events += 1
        if swinging and self.decider.plausible(post).all():
            # No agent acts before the end of the first window.
            settled = self._window.settled(pre, self._onset_s, self.deadline_s - self.timing.swing_s)
            if settled is None:
                doubt = Decision(0.0, 0.0, 0.0, 0.0, Reason.UNFAMILIAR)
                return Event(
                    self._events, self._onset_s, pre, post, doubt, held, held, swinging, unsettled=True
                )
            post = settled
        decision = self.decider.decide(pre, post)
        event = Event(self._events, self._onset_s, pre, post, decision, held, held, swinging)
        if decision.reason is not Reason.ACT:
            return event
        raised = add_decision(held, event.id, decision, (pre, post), self.decider.card, self.limits)
        return replace(event, setpoint=raised)

    def _outage_after(self, event: Event) -> Outage | None:
        if event.decision.reason is Reason.ACT:
            return after_acting(self._outage, self.decider, event.pre, event.post)
        if self._outage and self.decider.plausible(event.post).all() and not event.unsettled:
            return self._outage.after_step(self.decider, event.pre, event.post)
        return self._outage

    def _carry_out(self, now_s: float, event: Event) -> Event:
        reason = event.decision.reason
        self.setpoint, self._outage = event.setpoint, self._outage_after(event)
        if reason is Reason.ACT:
            self.restoration.hold(event.onset_s)
            # By then the agents that waited out a swing have acted too.
            self._relieved_s = now_s + self.timing.swing_s * (not event.swinging) + self.timing.own_action_s
        elif reason.is_doubt:
            self._doubt_until[UNSETTLED if event.unsettled else reason] = now_s + DOUBT_ALARM_S
            if self.restoration.progress is Progress.RUNNING:
                self.restoration.stop("an event that could not be decided")
        self._move(Cause.GUARD_OVER)
        self._relearn(now_s, self.timing.own_action_s if reason is Reason.ACT else self.timing.action_s)
        # The crest of a slow swing looks steady for a moment, and must not become the state before.
        self._steady_for_s = self.timing.swing_s if event.swinging else 0.0
        return event
