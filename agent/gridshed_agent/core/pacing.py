"""When the next round of a correction is due, and what the rounds so far have taught."""

from collections.abc import Mapping
from dataclasses import dataclass

from gridshed_agent.core.limits import TREND_S
from gridshed_agent.core.rounds import CorrectionPlan

_VISIBLE = 0.004  # a fall of a limit's level that is no noise
# A round that brings less than this share of the relief expected from its shed has had no useful effect.
_USEFUL_SHARE, _USELESS_ROUNDS = 0.15, 2
_MOST_GAIN = (1.0, 1.5, 3.0)  # in the first round, the second, and all later ones
_MOST_POSTPONED = 3  # rounds, by peers


@dataclass(frozen=True)
class Expectation:
    """Of one limit, at a round."""

    excess_mw: float
    relief_mw: float
    by_shed_mw: float  # the part of it that sheds were to bring


class Pace:
    """For one spell of violation."""

    def __init__(self, since_s: float, plan: CorrectionPlan) -> None:
        self._plan = plan
        self.since_s = self._round_s = since_s
        self.due_s = since_s + plan.round_s
        self.rounds = 0
        self.gain = 1.0  # the relief to ask for, over that needed
        self.delivered = 1.0  # the share of the last round's relief that came
        self._useless = 0
        self._expected: Mapping[str, Expectation] = {}
        self._order: tuple[float, Mapping[str, float]] | None = None  # when, and the levels then
        self._patient = True

    @property
    def waiting(self) -> bool:
        """For the first effect of an order."""
        return self._order is not None

    @property
    def useless(self) -> bool:
        return self._useless >= _USELESS_ROUNDS

    def postpone(self, now_s: float) -> None:
        """Somebody has acted, and the readings so far no longer count."""
        latest_s = self._round_s + _MOST_POSTPONED * self._plan.round_s
        self.due_s = max(self.due_s, min(now_s + self._plan.round_s, latest_s))

    def await_order(self, now_s: float, levels: Mapping[str, float]) -> None:
        if self._patient and levels:
            self._order = now_s, levels

    def observe(self, now_s: float, levels: Mapping[str, float]) -> None:
        """Once an order has shown its effect promptly, or never, lateness is no longer a reason to wait."""
        if self._order is None:
            return
        ordered_s, before = self._order
        if any(not level - levels.get(name, 0.0) <= _VISIBLE for name, level in before.items()):
            self._order, self._patient = None, now_s - ordered_s > self._plan.round_s
            self.due_s = max(self.due_s, now_s + TREND_S * self._patient)
        elif now_s - ordered_s >= self._plan.patience_s:
            self._order, self._patient = None, False

    def review(self, excess_mw: Mapping[str, float]) -> None:
        """Before a round: compares the last one's effect with what was expected of it."""
        known = [(self._expected[name], mw) for name, mw in excess_mw.items() if name in self._expected]
        self._expected, self.gain, self.delivered = {}, 1.0, 1.0
        if not known:
            return
        last, now_mw = max(known, key=lambda pair: pair[1])
        came_mw = last.excess_mw - now_mw
        if last.relief_mw > 0:
            self.delivered = came_mw / last.relief_mw
            most = _MOST_GAIN[min(self.rounds, len(_MOST_GAIN) - 1)]
            self.gain = 1 / min(max(self.delivered, 1 / most), 1.0)
        if last.by_shed_mw > 0:
            self._useless = self._useless + 1 if came_mw < _USEFUL_SHARE * last.by_shed_mw else 0

    def spend(self, now_s: float, expected: Mapping[str, Expectation]) -> None:
        self._expected, self._round_s, self.due_s = expected, now_s, now_s + self._plan.round_s
        self.rounds += 1
