"""The event logic: snapshots and times in, events, rounds and a latched setpoint out.

Each part owns its state and its timers, and `Controller.step` calls them in order:

    Detector    the level, period and movement of each signal, and the step away from that level
    Predictor   the network's decision on that step
    LimitWatch  this bus's ratings and voltage band
    Corrector   feedback on the limits that stay violated
    Holding     the latch, and its restoration
"""

import math
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from gridshed_agent.core.correction import AFTER_EVENT_S, Corrector
from gridshed_agent.core.decision import Decider, Reason
from gridshed_agent.core.detection import Beginning, Detector, SiteSignals
from gridshed_agent.core.feeders import SiteLimits
from gridshed_agent.core.holding import Holding
from gridshed_agent.core.latch import Setpoint
from gridshed_agent.core.limits import LimitWatch
from gridshed_agent.core.missed import MISSED_STEP
from gridshed_agent.core.outage import Outage
from gridshed_agent.core.phases import IN_EVENT, Cause, Phase
from gridshed_agent.core.prediction import DOUBT_ALARM_S, UNSETTLED, Event, Predictor
from gridshed_agent.core.reports import Report
from gridshed_agent.core.restoration import Progress, Restoration, RestorePlan
from gridshed_agent.core.rounds import CorrectionPlan, Round, Why
from gridshed_agent.core.signals import Floats
from gridshed_agent.core.timing import Timing
from gridshed_agent.core.trained_range import RangeWatch

__all__ = ["DOUBT_ALARM_S", "UNSETTLED", "Controller", "Event", "Memory"]

_KEPT_ROUNDS = 64


@dataclass(frozen=True)
class Memory:
    """What a controller needs to carry on after a restart."""

    setpoint: Setpoint = Setpoint()  # noqa: RUF009 (frozen)
    events: int = 0
    blocked: bool = False
    outage: Outage | None = None
    restoration_stopped: bool = False
    prices: tuple[tuple[str, float], ...] = ()  # shared with peers, and already in the setpoint


class Controller:
    """Call `step` with each snapshot, and at `deadline_s` if none comes sooner. Time never runs back."""

    def __init__(
        self,
        decider: Decider,
        timing: Timing | None = None,
        memory: Memory | None = None,
        limits: SiteLimits | None = None,
        plan: RestorePlan | None = None,
        correction: CorrectionPlan | None = None,
        known: SiteSignals | None = None,
        periods_s: Mapping[str, float] | None = None,
    ) -> None:
        """`known` is for the replay of a record, which is too short to learn the site from.

        `periods_s` are those that the config states. They hold until the signals show others.
        """
        memory = memory or Memory()
        self.decider, self.timing, self.limits = decider, timing or Timing(), limits or SiteLimits()
        self.restoration = Restoration(
            plan or RestorePlan(), decider.card.bus, memory.setpoint.latched, memory.restoration_stopped
        )
        self.trained_range = RangeWatch(decider.card)
        self.watch = LimitWatch(decider)
        self.correction = Corrector(
            decider, self.watch, correction or CorrectionPlan(), self.limits, memory.prices
        )
        self.quiet = False  # the last snapshot found the agent armed, and showed no step
        self.rounds: deque[Round] = deque(maxlen=_KEPT_ROUNDS)  # until they are taken
        stated_s = [(periods_s or {}).get(name, 0.0) for name in decider.names]
        self._detector = Detector(decider, self.timing, memory.blocked, known, stated_s)
        self._predictor = Predictor(memory.events)
        self._holding = Holding(memory.setpoint, memory.outage, self.restoration)

    def step(self, now_s: float, snapshot: Floats, taken_s: Floats | None = None) -> Event | None:
        """Returns an event as it ends, whatever its decision. A round may change the setpoint without one.

        `snapshot` is in the order of `decider.names`, with NaN for a missing value, and is not kept.
        `taken_s` says when each value was read; without it, all were read at `now_s`.
        """
        detector, watch = self._detector, self.watch
        quiet = detector.absorb(now_s, snapshot, taken_s)
        if quiet and self._holding.outage and now_s >= self._holding.relief.due_s:
            violated = self.correction.violated(now_s)
            self._holding.measure_relief(now_s, self.decider, detector.baseline.pre, violated)
        if now_s >= self.restoration.due_s:
            self._restore_stage(now_s, quiet)
        sound = quiet or detector.inspect(now_s, snapshot, taken_s)
        if sound and now_s >= self.trained_range.due_s:
            self._check_range(now_s)
        if now_s >= (watch.quiet_due_s if quiet else watch.due_s):
            watch.look(now_s, snapshot, taken_s, sound)
        event = None if quiet else self._predict(now_s, snapshot, taken_s)
        if watch.followed or now_s >= self.correction.due_s:
            self._correct(now_s, snapshot, may_act=event is None)
        self.quiet = quiet and detector.armed
        return event

    @property
    def phase(self) -> Phase:
        return self._detector.phase

    @property
    def deadline_s(self) -> float:
        return self._detector.deadline_s

    @property
    def steady_since_s(self) -> float:
        """When the learning of the last state of rest began."""
        return self._detector.rest.accepted_since_s

    @property
    def since_rest(self) -> tuple[float, SiteSignals]:
        """The onset of the first event since the signals last rested, and what was known of the site then."""
        return self._detector.beginnings.since_rest

    @property
    def beginnings(self) -> tuple[Beginning, ...]:
        """Of the latest events, oldest first."""
        return tuple(self._detector.beginnings.latest)

    @property
    def learnt(self) -> SiteSignals:
        return self._detector.site.learnt

    @property
    def slowest_period_s(self) -> float:
        return self._detector.site.cadence.slowest_s

    @property
    def block_opened_s(self) -> float:
        return self._detector.baseline.block_opened_s

    @property
    def setpoint(self) -> Setpoint:
        return self._holding.setpoint

    @property
    def pending(self) -> Event | None:
        """Decided, and waiting for the end of the guard."""
        return self._predictor.decided if self._detector.phase is Phase.GUARDING else None

    @property
    def memory(self) -> Memory:
        """It holds a decision from the start of the guard, so that it can be stored before it is sent."""
        setpoint, outage = self.setpoint, self._holding.outage
        if pending := self.pending:
            setpoint, outage = pending.setpoint, self._holding.outage_after(pending, self.decider)
        blocked, stopped = self.phase is Phase.BLOCKED, self.restoration.progress is Progress.STOPPED
        prices = tuple(sorted(self.correction.exchange.prices.items()))
        return Memory(setpoint, self._predictor.events, blocked, outage, stopped, prices)

    def doubts(self, now_s: float) -> set[str]:
        """The reasons for alarm: bad data just now, or a recent event that could not be decided."""
        missed = MISSED_STEP, self._detector.missed.found_s + DOUBT_ALARM_S
        bad_data = self._detector.sight.bad_data_until
        raised = (*bad_data.items(), *self._predictor.doubt_until.items(), missed)
        return {reason for reason, until_s in raised if now_s < until_s}

    def hear(self, now_s: float, report: Report) -> None:
        """A peer's report, known to be genuine and recent. It takes effect at the next `step`."""
        self.correction.hear(now_s, report)

    def repeat(self, beginnings: Iterable[Beginning]) -> None:
        """For the replay of a record: its events begin when and from where they did."""
        self._detector.beginnings.to_repeat = deque(beginnings)

    def take_report(self) -> Report | None:
        """What to tell the peers after this `step`, if anything."""
        exchange = self.correction.exchange
        report, exchange.outgoing = exchange.outgoing, None
        return report

    def take_rounds(self) -> list[Round]:
        rounds = list(self.rounds)
        self.rounds.clear()
        return rounds

    def block(self) -> None:
        """Decide nothing more, and abandon an event or a restoration. A latched setpoint stays."""
        self.restoration.stop("blocked")
        self._detector.move(Cause.BLOCK)

    def arm(self) -> None:
        self._detector.move(Cause.ARM)

    def reset(self, now_s: float) -> None:
        """Release the setpoint, abandon an event in progress, and clear the alarm of a past one."""
        self._predictor.doubt_until.clear()
        self._detector.missed.clear()
        self.correction.reset(now_s)
        releases = self.setpoint.latched or self.phase in IN_EVENT
        self._holding.reset()
        if releases:
            self._detector.expect_own_step(now_s, Cause.RELEASE)

    def restore(self, now_s: float, force: bool = False) -> None:
        """Release the setpoint in stages, once the hold time is over."""
        self.restoration.command(now_s, force)

    def use(self, decider: Decider) -> bool:
        """Change to another model of the same signals and stay armed; refused during an event."""
        if self.phase in IN_EVENT:
            return False
        self.decider = decider
        self._detector.use(decider)
        self.trained_range.use(decider.card)
        self.watch.use(decider)
        self.correction.use(decider)
        return True

    def _restore_stage(self, now_s: float, quiet: bool) -> None:
        # No load comes back on to a grid that is known to be past a limit.
        present = self._detector.baseline.pre if quiet and not self.correction.violated(now_s) else None
        if self._holding.restore_stage(now_s, self.decider, present):
            self._detector.expect_own_step(now_s, Cause.RELEASE)

    def _check_range(self, now_s: float) -> None:
        baseline = self._detector.baseline
        if self._detector.phase not in IN_EVENT and not math.isnan(baseline.pre[0]):
            self.trained_range.look(now_s, baseline.pre, baseline.ready)

    def _predict(self, now_s: float, snapshot: Floats, taken_s: Floats | None) -> Event | None:
        detector = self._detector
        if detector.phase not in IN_EVENT:
            return None
        if step := detector.measure(now_s, snapshot, taken_s):
            decided = self._predictor.decide(step, self.decider, self.setpoint, self.limits)
            if decided.decision.reason is Reason.NO_EVENT and not step.swinging:
                detector.dismiss(now_s, step)
                return decided
            detector.guard()
        if (event := self.pending) is None or now_s < detector.deadline_s:
            return None
        self._holding.take_event(now_s, event, self.decider)
        self._predictor.end_event(now_s, event)
        self.correction.after_event(now_s, event)
        detector.end_event(now_s, event.decision.reason is Reason.ACT, event.swinging)
        return event

    def _correct(self, now_s: float, snapshot: Floats, may_act: bool) -> None:
        if (phase := self.phase) is Phase.BLOCKED:
            return
        holding, held = self._holding, self.setpoint
        if phase in IN_EVENT:
            # A step amid a correction is mostly the agents' own, and a swing takes seconds to decide.
            onset_s = self._detector.beginnings.onset_s
            may_act = phase is not Phase.GUARDING and self.correction.was_under_way(onset_s)
        if not (done := self.correction.step(now_s, snapshot, held, holding.before_stage(now_s), may_act)):
            return
        if done.why is Why.STAGE_UNDONE:
            holding.undo_stage(now_s)
        elif done.acted:
            seen = self.correction.event
            cause = seen if seen and now_s - seen.onset_s <= AFTER_EVENT_S else None
            if not done.setpoint.latched:
                event_id = cause.id if cause else self._predictor.next_id()
                done = replace(done, setpoint=replace(done.setpoint, event_id=event_id))
            holding.take_correction(now_s, done.setpoint, cause, self.decider)
        if (held.shed_mw, held.reserve_mw) != (done.setpoint.shed_mw, done.setpoint.reserve_mw):
            self._detector.expect_own_step(now_s, Cause.CORRECTED)
        self.rounds.append(done)
