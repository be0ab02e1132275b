"""Correction by feedback: which violations call for a round, and when. `Ascent` works out what it does."""

import math
from collections.abc import Iterable
from dataclasses import replace

from gridshed_agent.core.ascent import LEAST_MW, Ascent, Rise
from gridshed_agent.core.decision import Decider, Reason
from gridshed_agent.core.exchange import REPORT_LIFE_S, Exchange
from gridshed_agent.core.factors import OfferTable
from gridshed_agent.core.feeders import SiteLimits
from gridshed_agent.core.latch import Setpoint
from gridshed_agent.core.limits import ALARM_LEVEL, Limit, LimitWatch
from gridshed_agent.core.pacing import Pace
from gridshed_agent.core.prediction import Event
from gridshed_agent.core.reporting import Reporter
from gridshed_agent.core.reports import Report, Violation
from gridshed_agent.core.rounds import CorrectionPlan, PricedLimit, Round, Why
from gridshed_agent.core.signals import FREQ, Floats
from gridshed_agent.core.violations import Surroundings

ACT_LEVEL = 0.997  # a little under the limit, for the meter's error
AFTER_EVENT_S = 60.0  # a violation that begins this soon after an event is put down to it
_THINK_EVERY_S, _IDLE_EVERY_S = 0.25, 5.0
# A round that is due this soon is held at once when a peer holds its own, so that both use the same readings.
_SAME_ROUND_S = 1.5
# A limit that jumps up this soon after its price rose was made worse by the sheds. They are priced by their
# MW, but they also set Mvar free, and a line that carries mostly Mvar may gain more than it loses.
_OWN_DOING_S = 2.0
_NO_GRID = OfferTable((0,), *[(0.0,)] * 6)


def _ordered(event: Event) -> bool:
    held, now = event.held, event.setpoint
    return now.shed_mw - held.shed_mw + abs(now.reserve_mw - held.reserve_mw) >= LEAST_MW


class Corrector:
    """Call `step` from `due_s` on, and whenever the watch follows a limit.

    A round's setpoint has no event id if it is the first to latch.
    """

    def __init__(
        self,
        decider: Decider,
        watch: LimitWatch,
        plan: CorrectionPlan,
        limits: SiteLimits,
        prices: Iterable[tuple[str, float]] = (),
    ) -> None:
        self.plan, self._watch, self._bus = plan, watch, decider.card.bus
        self.exchange = Exchange(self._bus, decider.card.offers or _NO_GRID, plan, prices)
        self.due_s = -math.inf if self.exchange.prices else math.inf
        self.event: Event | None = None  # the latest that showed a step
        self._ascent = Ascent(self.exchange, limits, plan.max_price)
        self._pace: Pace | None = None
        self._why: Why | None = None
        self._reporter = Reporter(self._bus, self.exchange, plan.target)
        self._thought_s = self._event_s = self._reset_s = -math.inf
        self._first_seen_s, self._last_seen_s = math.inf, -math.inf  # of the present run of violations
        self._after_event = False
        self._priced: tuple[float, str | None] = -math.inf, None  # the last round, and its largest rise
        self.use(decider)

    def use(self, decider: Decider) -> None:
        self._decider, table = decider, decider.card.offers or _NO_GRID
        self.mode = self.plan.mode if decider.card.offers else "off"
        self._grid = Surroundings(decider, table)
        self._needed = [name != FREQ for name in decider.names]
        if table.buses != self.exchange.table.buses:
            self.exchange.clear_accounts()
        self.exchange.table = table
        self._ascent.use(decider.card, self._grid.far_bus)

    @property
    def prices(self) -> dict[str, float]:
        return self._ascent.prices

    @property
    def refused(self) -> set[int]:
        """The peers whose prices have passed their bound."""
        return self.exchange.refused

    @property
    def has_business(self) -> bool:
        """Whether a round or a report may come with no further news."""
        return bool(self._pace or self._why or self._reporter.has_violations or self.exchange.news)

    def hear(self, now_s: float, report: Report) -> None:
        if self.mode == "peers":
            self.exchange.hear(now_s, report)
            if report.violations and self.exchange.is_peer(report.bus):
                # Peers report only what follows an event, which may have been too far off to show here.
                self._event_s = now_s
                self._violation_seen(now_s)
                self.due_s = min(
                    self.due_s, now_s if self.exchange.news else self._thought_s + _THINK_EVERY_S
                )

    def violated(self, now_s: float) -> bool:
        """Whether a limit of this bus, or one that a peer reports, is violated now."""
        return self._watch.overload or self._watch.voltage or any(self._peers_violated(now_s))

    def was_under_way(self, at_s: float) -> bool:
        """Whether a violation, here or at a peer, was known well before that time."""
        return self._first_seen_s + _SAME_ROUND_S < at_s < self._last_seen_s + REPORT_LIFE_S

    def after_event(self, now_s: float, event: Event) -> None:
        if event.decision.reason is Reason.NO_EVENT:
            return
        self.event, self._event_s, pace = event, now_s, self._pace
        acted = event.decision.reason is Reason.ACT
        if pace and (acted or (event.swinging and event.onset_s < pace.since_s + _SAME_ROUND_S)):
            # The time from the onset to a clean step's setpoint counts as part of the round.
            pace.postpone(now_s - 1.0)
        if pace and _ordered(event):
            pace.await_order(now_s, self._levels(now_s))

    def reset(self, now_s: float) -> None:
        """A violation that is there already is corrected again only after another event."""
        self._reset_s, self._event_s, self._after_event, self.event = now_s, -math.inf, False, None
        self._pace = None
        self._ascent.drop_own_prices()
        self._ascent.forget_alpha()
        self.exchange.clear_accounts()

    def step(
        self, now_s: float, snapshot: Floats, held: Setpoint, before_stage: Setpoint | None, may_act: bool
    ) -> Round | None:
        """`before_stage` is the setpoint before a recent stage of restoration."""
        if self.mode == "off" or (now_s < self.due_s and now_s < self._thought_s + _THINK_EVERY_S):
            return None
        self._thought_s = now_s
        self._follow_violation(now_s, held)
        done = None
        if self._decider.plausible(snapshot)[self._needed].all():
            if may_act:
                done = self._undo_stage(now_s, snapshot, held, before_stage) or self._round(
                    now_s, snapshot, held
                )
            if self.mode == "peers":
                self._report(now_s, snapshot)
        elif self._pace and now_s >= self._pace.due_s:
            done = self._note(now_s, Why.UNSOUND, held)
        self._tidy(now_s)
        return done

    def _violation_seen(self, now_s: float) -> None:
        if now_s - self._last_seen_s > REPORT_LIFE_S:
            self._first_seen_s = now_s
        self._last_seen_s = now_s

    def _followed(self) -> list[Limit]:
        return [limit for limit in self._watch.followed if self._grid.can_price(limit)]

    def _levels(self, now_s: float) -> dict[str, float]:
        levels = ((limit, limit.sound_level(now_s)) for limit in self._followed())
        return {limit.name: limit.level if math.isnan(level) else level for limit, level in levels}

    def _peers_violated(self, now_s: float) -> Iterable[tuple[int, Violation]]:
        for bus, violation in self.exchange.violations(now_s):
            if violation.reading > ACT_LEVEL if violation.branch else violation.excess_mw > 0:
                yield bus, violation

    def _follow_violation(self, now_s: float, held: Setpoint) -> None:
        if not (followed := self._followed()):
            self._pace, self._after_event = None, False
            self._ascent.drop_own_prices()
            return
        if self._after_event:
            self._violation_seen(now_s)
        since_s = max(limit.since_s for limit in followed)
        jumped_s = max((limit.since_s for limit in followed if limit.sudden), default=-math.inf)
        priced_s, priced = self._priced
        for limit in followed:
            if self._pace and limit.name == priced and 0 < limit.since_s - priced_s <= _OWN_DOING_S:
                self._pace.stop(limit.since_s)
        if self._pace is None or (self._pace.useless and jumped_s > self._pace.stopped_s):
            self._pace, self._reporter.urgent = Pace(since_s, self.plan), True
            if self.event and _ordered(self.event) and self.event.onset_s >= since_s - _SAME_ROUND_S:
                self._pace.await_order(now_s, self._levels(now_s))
        self._pace.postpone(jumped_s)
        self._pace.observe(now_s, self._levels(now_s))
        self._after_event |= (
            self.plan.without_event
            or held.latched
            or jumped_s > self._reset_s
            or now_s - self._event_s <= AFTER_EVENT_S
        )

    def _own_violations(self, now_s: float, snapshot: Floats) -> dict[str, Violation]:
        """Those that sound readings show, each with its price."""
        violations, opened = {}, None
        for limit in self._followed():
            if not math.isnan(level := limit.sound_level(now_s)):
                opened = opened or self.exchange.open_lines(now_s) | self._grid.open_lines(snapshot)
                levels = level, limit.final_level(now_s, self.plan.unit_lag_s), self.plan.target
                violation = self._grid.violation(limit, levels, snapshot, opened)
                violations[limit.name] = replace(violation, price=self.exchange.prices.get(limit.name, 0.0))
        return violations

    def _undo_stage(
        self, now_s: float, snapshot: Floats, held: Setpoint, before: Setpoint | None
    ) -> Round | None:
        if before is None:
            return None
        over = [x.name for x in self._followed() if x.alarm and x.sound_level(now_s) > ACT_LEVEL]
        own = self._own_violations(now_s, snapshot) if over else {}
        shed_mw, reserve_mw = before.shed_mw - held.shed_mw, before.reserve_mw - held.reserve_mw
        blamed = [
            Rise(bus, violation, 0.0)
            for bus, violation in (*((self._bus, own[name]) for name in over), *self._peers_violated(now_s))
            if violation.relief.at(self._bus) * (shed_mw + reserve_mw * bool(violation.branch)) > 0
        ]
        if not blamed:
            return None
        if self._pace:
            self._pace.postpone(now_s)
            self._pace.await_order(now_s, self._levels(now_s))
        self._why = Why.STAGE_UNDONE
        return Round(now_s, Why.STAGE_UNDONE, tuple(x.priced(self._bus) for x in blamed), held, before)

    def _round(self, now_s: float, snapshot: Floats, held: Setpoint) -> Round | None:
        pace, why, rises = self._pace, None, list[Rise]()
        if pace and now_s >= pace.due_s - _SAME_ROUND_S * self.exchange.news:
            if not (why := self._reason_not_to(now_s, pace)):
                why, rises = self._raise_prices(now_s, pace, snapshot, held)
        elif not pace and self._why:
            why = Why.SECURE
        if heard := self._ascent.admit_prices(now_s):
            why, rises = why if rises else Why.PEER, rises + heard
            if pace:
                pace.postpone(now_s)
        if why is None or not rises:
            return self._note(now_s, why, held) if why else None
        self._why = why if pace else None
        self._priced = now_s, max(rises, key=lambda rise: rise.by).priced(self._bus).limit
        moved = self._ascent.apply(rises, held, snapshot)
        return Round(now_s, why, tuple(x.priced(self._bus) for x in rises), held, moved)

    def _reason_not_to(self, now_s: float, pace: Pace) -> Why | None:
        followed = self._followed()
        over = [limit for limit in followed if limit.sound_level(now_s) > ACT_LEVEL]
        if not over:
            denied = any(x.level > 1 and x.alarm and not x.sound_level(now_s) > ALARM_LEVEL for x in followed)
            return Why.UNSOUND if denied else Why.SECURE
        if not self._after_event:
            return Why.NO_EVENT
        if pace.useless:
            return Why.NO_EFFECT
        # A peer cannot make this bus wait for longer than it would by itself.
        peer_waits = now_s < pace.due_s + self.plan.patience_s and any(
            violation.waiting for _, violation in self.exchange.violations(now_s)
        )
        on_its_way = all(limit.final_level(now_s, self.plan.unit_lag_s) <= ACT_LEVEL for limit in over)
        return Why.WAITING if pace.waiting or peer_waits or on_its_way else None

    def _raise_prices(
        self, now_s: float, pace: Pace, snapshot: Floats, held: Setpoint
    ) -> tuple[Why, list[Rise]]:
        own = self._own_violations(now_s, snapshot)
        why, rises = self._ascent.raise_prices(now_s, own, pace, snapshot, held)
        if rises:
            pace.await_order(now_s, self._levels(now_s))
            self._reporter.urgent = True
        return why, rises

    def _note(self, now_s: float, why: Why, held: Setpoint) -> Round | None:
        """A round that changes nothing is recorded only if its reason is new."""
        if why is (self._why or Why.SECURE):
            return None
        self._why, prices = None if why is Why.SECURE else why, self.prices
        limits = tuple(
            PricedLimit(x.name, self._bus, x.reading(x.level), 0.0, 0.0, *[prices.get(x.name, 0.0)] * 2)
            for x in self._followed()
            if not math.isnan(x.level)
        )
        return Round(now_s, why, limits, held, held)

    def _report(self, now_s: float, snapshot: Floats) -> None:
        if not self._reporter.is_due(now_s):
            return
        own = self._own_violations(now_s, snapshot) if self._after_event else {}
        near = {limit.name for limit in self._followed() if limit.sound_level(now_s) > ALARM_LEVEL}
        waiting = bool(self._pace and self._pace.waiting)
        told = {name: replace(x, waiting=waiting) for name, x in own.items() if x.price or name in near}
        self._reporter.report(now_s, told, self._grid, snapshot)

    def _tidy(self, now_s: float) -> None:
        exchange = self.exchange
        exchange.expire(now_s)
        if (
            self._pace
            or self._why
            or self._reporter.has_violations
            or (exchange.news and exchange.is_linked(now_s))
        ):
            self.due_s = now_s + _THINK_EVERY_S
        elif exchange.prices or exchange.refused:
            self.due_s = now_s + _IDLE_EVERY_S
        else:
            self.due_s = math.inf
            self._ascent.forget_alpha()
