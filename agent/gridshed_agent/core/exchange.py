"""What an agent has heard from its peers, the prices that they share, and the bound on each peer."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from gridshed_agent.core.factors import OfferTable
from gridshed_agent.core.pricing import Market, both_actions
from gridshed_agent.core.reports import MAX_PRICE, OpenLine, Report, Violation, limit_name
from gridshed_agent.core.rounds import CorrectionPlan
from gridshed_agent.core.signals import Floats

REPORT_LIFE_S = 3.5
_PRICE_LIFE_S = 60.0  # after the last report of its limit
_ACCOUNT_LIFE_S = 3600.0  # after the last rise
_MOST_LIMITS = 32  # that one peer may price
_CONFIRMED = 3.0  # the bound is this many times wider for a line that both of its ends report
_RESERVE_TO_SHED = 2.0  # units may move this many MW for each that the bound lets be shed
_OWN_MARGIN = 0.95  # of the bound, so that a sound agent is not refused
_TRIED_SHARES = np.geomspace(1, 1e-3, 64)


@dataclass
class _Account:
    """What one peer's prices have called for. Pairs are [reserve or shed, bus]."""

    shift: Floats
    most_mw: Floats  # the largest move so far
    limits: set[str] = field(default_factory=set)
    until_s: float = math.inf


class Exchange:
    """A limit's price is the highest that anybody has given it, so reports may come in any order."""

    def __init__(
        self, bus: int, table: OfferTable, plan: CorrectionPlan, prices: Iterable[tuple[str, float]]
    ) -> None:
        self._bus, self.table, self._plan = bus, table, plan
        self.prices = dict(prices)  # as far as they have been applied
        self.refused: set[int] = set()
        self.spent = False  # this bus's own prices have reached the bound
        self.news = False  # a report holds a higher price
        self.outgoing: Report | None = None
        self._reports: dict[int, tuple[float, Report]] = {}
        self._said: tuple[Violation, ...] = ()
        self._alive_s: dict[str, float] = {}
        self._accounts: dict[int, _Account] = {}
        self._sent_s = self._heard_s = -math.inf

    def is_peer(self, bus: int) -> bool:
        return bus != self._bus and bus in self.table.known

    def hear(self, now_s: float, report: Report) -> None:
        if not self.is_peer(report.bus):
            return
        self._heard_s = now_s
        if report.violations or report.open_lines:
            self._reports[report.bus] = now_s, report
        else:
            self._reports.pop(report.bus, None)
        for violation in report.violations:
            if (name := limit_name(report.bus, violation.branch)) in self.prices:
                self._alive_s[name] = now_s
            self.news |= self._rise(report.bus, violation) > 0

    def is_linked(self, now_s: float) -> bool:
        return now_s - self._heard_s <= REPORT_LIFE_S

    def violations(self, now_s: float) -> Iterator[tuple[int, Violation]]:
        """Each with the bus that reports it."""
        for bus, (heard_s, report) in self._reports.items():
            if now_s - heard_s <= REPORT_LIFE_S:
                yield from ((bus, violation) for violation in report.violations)

    def open_lines(self, now_s: float) -> dict[int, tuple[int, OpenLine]]:
        """By branch."""
        live = (report for at_s, report in self._reports.values() if now_s - at_s <= REPORT_LIFE_S)
        return {line.branch: (report.bus, line) for report in live for line in report.open_lines}

    def admit(self, now_s: float, bus: int, violation: Violation) -> float:
        """Takes over a peer's price, as far as that peer's bound allows. Returns the rise."""
        if (rise := self._rise(bus, violation)) <= 0:
            return 0.0
        admitted = self._charge(now_s, bus, violation, rise, self._plan.peer_share)
        if admitted < rise:
            self.refused.add(bus)
        else:
            self.refused.discard(bus)
        return admitted

    def raise_own(self, now_s: float, violation: Violation, rise: float) -> float:
        """Returns as much of the rise as the peers will admit."""
        raised = self._charge(now_s, self._bus, violation, rise, _OWN_MARGIN * self._plan.peer_share)
        self.spent = raised < rise
        return raised

    def _charge(self, now_s: float, bus: int, violation: Violation, rise: float, bound: float) -> float:
        name, table = limit_name(bus, violation.branch), self.table
        account = self._accounts.setdefault(bus, _Account(*np.zeros((2, 2, len(table.buses)))))
        account.until_s = now_s + _ACCOUNT_LIFE_S
        if len(account.limits) >= _MOST_LIMITS and name not in account.limits:
            return 0.0
        account.limits.add(name)
        shift = rise * both_actions(violation.relief.dense(table.numbers), violation.branch is not None)
        # No shed is taken back, so a price that lowers α must not make room for one that raises it again.
        shift[1] = np.maximum(shift[1], 0.0)
        allowed_mw = bound * sum(table.shed_mw) * (_CONFIRMED if self._is_confirmed(now_s, bus, name) else 1)
        for shares in (_TRIED_SHARES[:1], _TRIED_SHARES):  # nearly always, the whole rise fits
            actions = Market(table.array, account.shift).actions(shares[:, None, None] * shift)
            moved_mw = np.maximum(np.abs(actions), account.most_mw)
            fits = (moved_mw.sum(axis=2) <= (_RESERVE_TO_SHED * allowed_mw, allowed_mw)).all(axis=1)
            if fits.any():
                break
        else:
            return 0.0
        share = _TRIED_SHARES[best := fits.argmax()]
        account.shift, account.most_mw = account.shift + share * shift, moved_mw[best].copy()
        if (rise := float(share * rise)) > 0:
            self.prices[name], self._alive_s[name] = min(self.prices.get(name, 0.0) + rise, MAX_PRICE), now_s
        return rise

    def _is_confirmed(self, now_s: float, bus: int, name: str) -> bool:
        """Whether a second bus reports this limit, which one faulty peer cannot bring about."""
        own = ((self._bus, one) for one in self._said if now_s - self._sent_s <= REPORT_LIFE_S)
        reported = (*self.violations(now_s), *own)
        return any(other != bus and limit_name(other, one.branch) == name for other, one in reported)

    def is_raised(self, now_s: float, name: str) -> bool:
        """Whether a peer reports a price for this limit that is not yet applied."""
        reported = self.violations(now_s)
        return any(limit_name(bus, one.branch) == name and self._rise(bus, one) for bus, one in reported)

    def send(self, now_s: float, report: Report) -> None:
        self.outgoing, self._sent_s, self._said = report, now_s, report.violations
        for violation in report.violations:
            if (name := limit_name(self._bus, violation.branch)) in self.prices:
                self._alive_s[name] = now_s

    def expire(self, now_s: float) -> None:
        self._reports = {bus: x for bus, x in self._reports.items() if now_s - x[0] <= REPORT_LIFE_S}
        for name in list(self.prices):
            if now_s - self._alive_s.setdefault(name, now_s) > _PRICE_LIFE_S:
                del self.prices[name], self._alive_s[name]
        for bus in [bus for bus, account in self._accounts.items() if now_s > account.until_s]:
            del self._accounts[bus]
            self.refused.discard(bus)
            self.spent &= bus != self._bus

    def clear_accounts(self) -> None:
        self._accounts.clear()
        self.refused.clear()
        self.spent = False

    def _rise(self, bus: int, violation: Violation) -> float:
        rise = min(violation.price, self._plan.max_price) - self.prices.get(
            limit_name(bus, violation.branch), 0
        )
        return rise if rise > 1e-6 else 0.0
