"""The sites' breakers and units, between a setpoint and the grid. They keep no clock of their own."""

import math
from collections import deque
from collections.abc import Mapping

from gridshed_trainer.testbed.plant import Action

_ARRIVED_MW = 0.005


class Actuators:
    """A shed takes effect after a delay, and a unit follows its setpoint with a first-order lag."""

    def __init__(self, shed_delay_s: float = 0.0, unit_lag_s: float = 0.0) -> None:
        self.shed_delay_s, self.unit_lag_s = shed_delay_s, unit_lag_s
        self.ordered: dict[int, Action] = {}  # by bus
        self._done: dict[int, Action] = {}
        self._sheds: deque[tuple[float, int, float]] = deque()  # when, at which bus, and how much
        self._now_s = -math.inf

    def advance(self, now_s: float, orders: Mapping[int, Action]) -> dict[int, Action]:
        """Takes the orders that arrive now, and returns what has changed at the sites since the last call."""
        left = math.exp((self._now_s - now_s) / self.unit_lag_s) if self.unit_lag_s else 0.0
        followed = dict(self.ordered) if self.unit_lag_s else self.ordered
        self.ordered.update(orders)
        self._sheds += ((now_s + self.shed_delay_s, bus, order.shed_mw) for bus, order in orders.items())
        self._now_s, moved = now_s, dict(self._done)
        for bus, order in followed.items():
            done = moved.get(bus, Action())
            to_go_mw = (order.reserve_mw - done.reserve_mw) * left
            moved[bus] = done._replace(reserve_mw=order.reserve_mw - to_go_mw * (abs(to_go_mw) > _ARRIVED_MW))
        while self._sheds and self._sheds[0][0] <= now_s:
            _, bus, shed_mw = self._sheds.popleft()
            moved[bus] = moved.get(bus, Action())._replace(shed_mw=shed_mw)
        changes = {bus: action for bus, action in moved.items() if action != self._done.get(bus, Action())}
        self._done = moved
        return changes
