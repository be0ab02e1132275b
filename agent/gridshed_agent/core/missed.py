"""A step that came while the agent could not look: during a dropout, or before it was armed."""

import math

from gridshed_agent.core.movement import Triggers
from gridshed_agent.core.signals import Floats

MISSED_STEP = "missed_step"
# The signals may drift by this many triggers, and by as many again in each such span out of sight.
_DRIFT, _DRIFT_S = 5.0, 10.0
_DRIFT_UNARMED = 15.0  # the triggers do not follow the site's movement yet


class MissedStep:
    def __init__(self) -> None:
        self.found_s = -math.inf  # when the last one came to light
        self._lost: tuple[float, Floats, float, float] | None = None

    def lose_sight(self, at_s: float, state: Floats, was_armed: bool = True, by_agents: float = 0.0) -> None:
        """`by_agents` is how many triggers of change their actions may still bring."""
        self._lost = self._lost or (at_s, state, _DRIFT if was_armed else _DRIFT_UNARMED, by_agents)

    def regain_sight(self, now_s: float, state: Floats, triggers: Triggers) -> None:
        if self._lost:
            (lost_s, before, drift, by_agents), self._lost = self._lost, None
            if triggers.excess(state - before).max() > by_agents + drift * (1 + (now_s - lost_s) / _DRIFT_S):
                self.found_s = now_s

    def clear(self) -> None:
        self.found_s, self._lost = -math.inf, None
