"""What a bus tells its peers, and when. At rest it tells them nothing."""

import math
from collections.abc import Mapping
from dataclasses import replace

from gridshed_agent.core.exchange import Exchange
from gridshed_agent.core.reports import MAX_ENTRIES, Report, Violation
from gridshed_agent.core.signals import Floats
from gridshed_agent.core.violations import Surroundings

_REPEAT_S, _SHORTEST_PAUSE_S = 1.0, 0.2
_REPEAT_PRICE_S = 10.0  # after the violation has gone, for peers that missed it
ANSWERS_FROM = 0.2  # a bus with this sensitivity tells a peer that it is heard, as do the peer's neighbours


class Reporter:
    def __init__(self, bus: int, exchange: Exchange, target: float) -> None:
        self._bus, self._exchange, self._target = bus, exchange, target
        self.urgent = False  # there is news that should not wait for the next repeat
        self._told: dict[str, tuple[float, Violation]] = {}  # with the time until which to repeat it
        self._reported_s = -math.inf

    @property
    def has_violations(self) -> bool:
        return bool(self._told)

    def is_due(self, now_s: float) -> bool:
        return now_s - self._reported_s >= (_SHORTEST_PAUSE_S if self.urgent else _REPEAT_S)

    def report(
        self, now_s: float, own: Mapping[str, Violation], grid: Surroundings, snapshot: Floats
    ) -> None:
        self._reported_s = now_s
        self._told = {
            name: (
                until_s,
                replace(one, reading=min(one.reading, self._target), excess_mw=0.0, waiting=False),
            )
            for name, (until_s, one) in self._told.items()
            if now_s < until_s and one.price
        } | {name: (now_s + _REPEAT_PRICE_S, one) for name, one in own.items()}
        violations = sorted((one for _, one in self._told.values()), key=lambda one: -one.excess_mw)
        heard = list(self._exchange.violations(now_s))
        if not violations and not heard:
            return
        opened = [line for _, line in grid.open_lines(snapshot).values()]
        answers = any(
            bus in grid.far_bus.values() or abs(one.relief.at(self._bus)) >= ANSWERS_FROM
            for bus, one in heard
        )
        if violations or opened or answers:
            report = Report(self._bus, tuple(violations[:MAX_ENTRIES]), tuple(opened[:MAX_ENTRIES]))
            self._exchange.send(now_s, report)
            self.urgent = False
