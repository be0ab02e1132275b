"""When the next round of a correction is due, and what the rounds so far have taught."""

from collections.abc import Mapping
from dataclasses import dataclass

from gridshed_agent.core.limits import TREND_S
from gridshed_agent.core.rounds import CorrectionPlan

_VISIBLE = 0.004  # a fall of a limit's level that is no noise
# A round that brings less than this share of the relief expected from its shed has had no useful effect.
_USEFUL_SHARE, _USELESS_ROUNDS = 0.15, 2
# The least trust that one round leaves. Units may have no room at all, while loads are rarely far off.
_LEAST_IN_RESERVE, _LEAST_IN_SHED = 0.2, 0.6
_RESERVE_FLOOR, _SHED_FLOOR = 0.02, 0.25
_MOST_POSTPONED = 3  # rounds, by peers


@dataclass(frozen=True)
class Expectation:
    """Of one limit, at a round."""

    excess_mw: float
    relief_mw: float
    by_shed_mw: float  # the part of it that sheds were to bring
    judged: bool  # whether that part is large enough to tell if shedding helps


@dataclass(frozen=True)
class Trust:
    """The share of the offered relief that is expected to come."""

    reserve: float = 1.0
    shed: float = 1.0


class Pace:
    """For one spell of violation."""

    def __init__(self, since_s: float, plan: CorrectionPlan) -> None:
        self._plan = plan
        self.since_s = self._round_s = since_s
        self.due_s = since_s + plan.round_s
        self.trust = Trust()
        self.counts_on_far_ends = True  # to correct the same lines, where no peer is in reach
        self.delivered = 1.0  # the share of the last round's relief that came
        self._useless = 0
        self._expected: Mapping[str, Expectation] = {}
        self._order: tuple[float, Mapping[str, float]] | None = None  # when, and the levels then
        self._patient, self._filling, self._spacing_s = True, False, plan.round_s

    @property
    def waiting(self) -> bool:
        """For the first effect of an order, and after a late one for the readings that show its trend."""
        return self._order is not None or self._filling

    @property
    def useless(self) -> bool:
        return self._useless >= _USELESS_ROUNDS

    @property
    def stopped_s(self) -> float:
        """If the rounds were `useless`, when the last of them was held."""
        return self._round_s

    def stop(self, at_s: float) -> None:
        """A round has made its limit worse. Only a jump after that time starts the rounds again."""
        self._useless, self._round_s = _USELESS_ROUNDS, max(self._round_s, at_s)

    def postpone(self, now_s: float) -> None:
        """Somebody has acted, and the readings so far no longer count."""
        latest_s = self._round_s + _MOST_POSTPONED * self._spacing_s
        self.due_s = max(self.due_s, min(now_s + self._spacing_s, latest_s))

    def await_order(self, now_s: float, levels: Mapping[str, float]) -> None:
        if self._patient and levels:
            self._order = now_s, levels

    def observe(self, now_s: float, levels: Mapping[str, float]) -> None:
        """The first order shows how late the actuators are, and later rounds allow for that."""
        self._filling &= now_s < self.due_s
        if self._order is None:
            return
        ordered_s, before = self._order
        if any(not level - levels.get(name, 0.0) <= _VISIBLE for name, level in before.items()):
            self._order, self._patient = None, False
            if (late_s := now_s - ordered_s) + TREND_S > self._plan.round_s:
                self._spacing_s, self.due_s = late_s + TREND_S, max(self.due_s, now_s + TREND_S)
                self._filling = True
        elif now_s - ordered_s >= self._plan.patience_s:
            self._order, self._patient = None, False

    def review(self, excess_mw: Mapping[str, float]) -> None:
        """Before a round: compares the last one's effect with what was expected of it."""
        known = [(self._expected[name], mw) for name, mw in excess_mw.items() if name in self._expected]
        self._expected = {}
        if not known:
            return
        last, now_mw = max(known, key=lambda pair: pair[1])
        came_mw = last.excess_mw - now_mw
        if last.relief_mw > 0:
            self.delivered = came_mw / last.relief_mw
            self.trust = _revised(self.trust, last, came_mw)
        if last.judged:
            self._useless = self._useless + 1 if came_mw < _USEFUL_SHARE * last.by_shed_mw else 0

    def spend(self, now_s: float, expected: Mapping[str, Expectation]) -> None:
        self._expected, self._round_s, self.due_s = expected, now_s, now_s + self._spacing_s


def _revised(trust: Trust, last: Expectation, came_mw: float) -> Trust:
    """A shortfall is put down to the units first, and what they cannot account for to the sheds."""
    by_reserve_mw, reserve, shed = last.relief_mw - last.by_shed_mw, trust.reserve, trust.shed
    if by_reserve_mw > 0:
        reserve *= min(max((came_mw - last.by_shed_mw) / by_reserve_mw, _LEAST_IN_RESERVE), 1.0)
    if last.by_shed_mw > by_reserve_mw and last.by_shed_mw > 0:
        shed *= min(max(came_mw / last.by_shed_mw, _LEAST_IN_SHED), 1.0)
    return Trust(max(reserve, _RESERVE_FLOOR), max(shed, _SHED_FLOOR))
