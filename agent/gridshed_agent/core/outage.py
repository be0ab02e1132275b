"""What an agent remembers of the outage behind its latch, so as to tell later whether it is over.

A shed that works makes the grid look healthy, and far from the line even like the state before. So the
effect of the agents' actions is measured, and taken off the present state before that is judged.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from gridshed_agent.core.decision import Decider, Reason
from gridshed_agent.core.signals import Floats

# A step undoes the outage if it takes back this share of it, at no more than 45° from its direction.
# With load off, a line takes up less when it comes back than it dropped.
_UNDONE_SHARE, _UNDONE_COSINE = 1 / 3, 0.7
# Actions that are still arriving can look like that too. A step must then retrace the outage this closely.
_RETRACED_SHARE = 0.05


@dataclass(frozen=True)
class Outage:
    pre: Mapping[str, float]  # before the first event that is latched
    post: Mapping[str, float]  # after the last, had nobody acted
    relieved: Mapping[str, float] | None = None  # once all agents had acted
    share: float = 1.0  # of those actions that is still in force; all buses are taken to restore alike
    undone: bool = False  # a step has been seen that reverses it
    resumed: Mapping[str, float] | None = None  # the state without the actions, when more of them began

    def unaided(self, decider: Decider, present: Floats) -> Floats:
        """The present state without the agents' actions. Until those are measured, all change is theirs."""
        if not self.relieved:
            return decider.snapshot(self.resumed or self.post)
        unaided: Floats = present - self.share * (
            decider.snapshot(self.relieved) - decider.snapshot(self.post)
        )
        return unaided

    def still_shows(self, decider: Decider, present: Floats) -> bool:
        """Whether half of its step is left, or the model would shed. With a signal unknown, it does."""
        pre, step = decider.snapshot(self.pre), self._step(decider)
        # With the line back the actions do less than was measured, so this errs towards holding on.
        state = self.unaided(decider, present)
        decision = decider.decide(pre, state)
        is_gone = (state - pre) / decider.trigger @ step < step @ step / 2
        return not is_gone or (decision.reason is Reason.ACT and decision.shed_mw > 0)

    def after_relief(self, decider: Decider, present: Floats) -> "Outage":
        """The actions have arrived. Later change is the grid's own."""
        if self.resumed:
            present = present + decider.snapshot(self.post) - decider.snapshot(self.resumed)
        return replace(self, relieved=_by_name(decider, present), share=1.0, resumed=None)

    def before_relief(self, decider: Decider, present: Floats) -> "Outage":
        """More actions may follow, and all change from `present` on is theirs."""
        if not self.relieved:
            return self
        return replace(self, relieved=None, resumed=_by_name(decider, self.unaided(decider, present)))

    def after_step(self, decider: Decider, pre: Floats, post: Floats) -> "Outage":
        """An event that did not act may be the line coming back, or tripping again."""
        step, back = self._step(decider), (pre - post) / decider.trigger
        size = np.linalg.norm(step)
        least = size * max(_UNDONE_SHARE * size, _UNDONE_COSINE * np.linalg.norm(back))
        if self.relieved is None or not abs(back @ step) > least:
            return self
        return replace(self, undone=bool(back @ step > 0))

    def _step(self, decider: Decider) -> Floats:
        step: Floats = (decider.snapshot(self.post) - decider.snapshot(self.pre)) / decider.trigger
        return step


def retraces(decider: Decider, step: Floats, earlier: Floats) -> bool:
    """Whether a step takes every signal back by what an earlier one moved it."""
    left, size = (np.linalg.norm(change / decider.trigger) for change in (step + earlier, earlier))
    return bool(left < _RETRACED_SHARE * size)


def after_acting(earlier: Outage | None, decider: Decider, pre: Floats, post: Floats) -> Outage:
    if earlier is None or earlier.pre.keys() != set(decider.names):
        return Outage(_by_name(decider, pre), _by_name(decider, post))
    return Outage(earlier.pre, _by_name(decider, earlier.unaided(decider, pre) + post - pre))


def _by_name(decider: Decider, snapshot: Floats) -> dict[str, float]:
    return dict(zip(decider.names, snapshot.tolist(), strict=True))
