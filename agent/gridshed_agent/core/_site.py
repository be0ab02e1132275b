"""What an agent learns of its site while it runs: the periods of its meters, and its ambient movement."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from gridshed_agent.core.baseline import Baseline
from gridshed_agent.core.cadence import Cadence
from gridshed_agent.core.decision import Decider
from gridshed_agent.core.measuring import Step
from gridshed_agent.core.movement import Movement, Triggers
from gridshed_agent.core.signals import Floats


@dataclass(frozen=True)
class SiteSignals:
    """What an agent has learnt of its site."""

    periods_s: Floats
    triggers: Triggers


class SiteLearner:
    """It keeps the baseline's triggers up with the movement."""

    def __init__(
        self, decider: Decider, baseline: Baseline, known: SiteSignals | None, stated_s: Sequence[float]
    ) -> None:
        self._decider, self._baseline = decider, baseline
        self.cadence = Cadence(decider.trigger, known.periods_s.tolist() if known else stated_s)
        self.movement = Movement(decider, known.triggers if known else None)
        baseline.set_triggers(self.movement.triggers)

    @property
    def learnt(self) -> SiteSignals:
        return SiteSignals(self.cadence.periods_s.copy(), self.movement.triggers)

    def use(self, decider: Decider) -> None:
        self._decider = decider
        self.movement.use(decider)
        self._baseline.use(decider)
        self._baseline.set_triggers(self.movement.triggers)

    def note(self, now_s: float, snapshot: Floats, taken_s: Floats | None, in_event: bool) -> None:
        """Call it with every sound snapshot."""
        self.cadence.note(now_s, snapshot, taken_s)
        if now_s >= self.movement.due_s and not in_event:
            pre = self._baseline.pre
            if not math.isnan(pre[0]) and self.movement.sample(now_s, snapshot - pre):
                self._baseline.set_triggers(self.movement.triggers)

    def judged(self, step: Step) -> Step:
        """The step, marked as ambient if the site's movement explains it."""
        sound = self._decider.plausible(step.post).all()
        moved = step.swinging or self.cadence.shows_pauses
        if sound and self.movement.explains(step.onset_s, step.post - step.pre, moved):
            return replace(step, ambient=True, unsettled=False)
        return step
